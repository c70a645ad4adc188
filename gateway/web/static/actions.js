// What can be done with a selection, which is `{path, names, snapshot}`: some names in one folder.

import { announceChange, get, lines, url } from "./api.js";
import { ask, modal } from "./dialogs.js";
import { h } from "./dom.js";
import { chooseFolder } from "./folders.js";
import { count, join, leaf, number, parent, plain, size, things } from "./format.js";
import { notify, problems, report, underWay } from "./notices.js";

const NO_UNDO = "There will be no Undo, because this store takes no automatic snapshots.";
const NO_ROOM = "There will be no Undo, because the store has no room for a snapshot.";
const UNDO = "A snapshot is taken first, so you can undo this.";
const CLASHES_ASKED = 5000;

const called = ({ names }) => (names.length === 1 ? plain(leaf(names[0])) : count(names.length, "item"));

/** Run a job on the gateway. Resolves to its last tally, with `stopped` saying why if it did not finish. */
function run(title, route, body, { total, first, cancellable } = {}) {
  return underWay(title, async (show, signal) => {
    let tally = null;
    try {
      for await (const line of lines(route, { body, signal })) {
        if (!tally) first?.(line);
        tally = { ...tally, ...line };
        if (tally.files || tally.folders) show(things(tally), tally.files + tally.folders, total);
      }
      return tally;
    } catch (error) {
      if (error.status === 401 || !(tally || signal.aborted)) throw error;
      return { ...tally, stopped: signal.aborted ? "It was cancelled." : error.message, cancelled: signal.aborted };
    }
  }, { cancellable });
}

/** Report a job that changed files. One that was cut short may have got a little further than it said. */
function conclude(verb, tally, { where = "", undo } = {}) {
  const done = things(tally);
  const skipped = tally.skipped ? ` Skipped ${number(tally.skipped)}.` : "";
  const text = tally.stopped ? `Stopped part-way. ${tally.stopped}` : `${verb} ${done}${where}.${skipped}`;
  const kept = undo ? ` Snapshot: ${tally.snapshot}.` : "";
  report(text + kept, tally, { fault: Boolean(tally.stopped) && !tally.cancelled, undo });
  announceChange();
}

export async function download(selection) {
  const first = ({ ticket }) => h("a", { href: url("zip", { ticket }), download: true }).click();
  const tally = await run("Packing a zip", "zip", selection, { first, cancellable: false });
  if (tally.stopped) notify(tally.stopped, { fault: true });
  else report(`Packed ${things(tally)}${tally.failed ? `, and left out ${number(tally.failed)}` : ""}.`, tally);
}

/** Those of `names` that are taken in the folder at `path`, each with what is there. */
export async function clashes(path, names, signal) {
  const taken = new Map();
  for (let start = 0; start < names.length; start += CLASHES_ASKED) {
    const body = { path, names: names.slice(start, start + CLASHES_ASKED) };
    for await (const there of lines("clashes", { body, signal })) taken.set(body.names[there.index], there);
  }
  return taken;
}

export function clashTitle(names, noun, where) {
  return names.length === 1 ? `${plain(leaf(names[0]))} is already ${where}` : `${count(names.length, noun)} are already ${where}`;
}

/** `verb` is "move" or "copy". */
export async function arrange(verb, selection) {
  const [Verb, doing, done] = verb === "move" ? ["Move", "Moving", "Moved"] : ["Copy", "Copying", "Copied"];
  const paths = selection.names.map((name) => join(selection.path, name));
  const to = await chooseFolder({ title: `${Verb} ${called(selection)}`, confirm: `${Verb} here`, start: selection.path, barred: new Set(paths) });
  if (!to) return;
  const arriving = paths.filter((path) => parent(path) !== to).map(leaf);
  const taken = [...(await underWay("Looking for clashes", (_, signal) => clashes(to, arriving, signal))).keys()];
  const clash = !taken.length ? "refuse" : await modal({
    title: clashTitle(taken, "name", "there"),
    body: h("p", "Nothing will be replaced. Keep both puts a number in the newcomer’s name. Merge adds a file as the newest version, and joins two folders in the same way."),
    answers: { skip: "Skip", version: "Merge", both: "Keep both" },
  });
  if (clash) conclude(done, await run(doing, verb, { ...selection, to, clash }), { where: ` to ${to}` });
}

export async function remove(selection) {
  const counted = await run("Counting", "count", selection);
  if (counted.stopped) return counted.cancelled || notify(counted.stopped, { fault: true });
  if (!counted.files && !counted.folders) return report(`${called(selection)} cannot be deleted.`, counted, { fault: true });
  const detail = [
    h("p.count", `${things(counted)}, ${size(counted.size)}`),
    counted.older > 0 && `That includes ${count(counted.older, "older, deleted or transient version")}.`,
    counted.hidden > 0 && `${count(counted.hidden, "older version")} will be soft-deleted, and kept until expunged.`,
    counted.failed > 0 && `${number(counted.failed)} cannot be deleted, and will stay:`,
    counted.failed > 0 && problems(counted),
  ];
  const total = counted.files + counted.folders;
  const tally = await undoably({ title: `Delete ${called(selection)}?`, detail, confirm: "Delete" },
    (undo) => run("Deleting", "delete", { ...selection, undo }, { total }));
  if (tally) conclude("Deleted", tally, { undo: undoing(selection, tally) });
}

export async function expunge(path, entries) {
  const detail = ["They count against the quota until then."];
  const selection = { path, names: entries.filter((entry) => entry.deleted_versions).map((entry) => entry.name) };
  const tally = await undoably({ title: "Expunge this folder’s deleted versions?", detail, confirm: "Expunge" },
    (undo) => run("Expunging", "purge", { ...selection, undo }));
  if (tally) conclude("Expunged the deleted versions of", tally, { undo: undoing(selection, tally) });
}

/** Say whether there will be an Undo, and ask. If that turns out to be untrue nothing is done, and it asks again. */
async function undoably({ detail, ...question }, act) {
  const confirm = (words) => ask({ ...question, detail: [...detail, words], grave: true });
  const { undo } = await get("account");
  if (!(await confirm(undo ? UNDO : h("p.refusal", NO_UNDO)))) return null;
  try {
    return await act(undo);
  } catch (error) {
    if (error.kind !== "NoUndo") throw error;
    return (await confirm(h("p.refusal", NO_ROOM))) ? act(false) : null;
  }
}

const undoing = (selection, { snapshot }) => snapshot && (() => putBack({ ...selection, snapshot }));

async function putBack(selection) {
  const tally = await run("Restoring", "restore", selection);
  const kept = tally.kept_in?.length ? `. What that replaced is in the snapshot ${tally.kept_in.join(", ")}` : "";
  const text = tally.files || tally.failed ? `Restored ${count(tally.files, "item")}${kept}.` : "Nothing needed restoring.";
  report(tally.stopped ? `Stopped part-way. ${tally.stopped}` : text, tally, { fault: Boolean(tally.stopped) });
  announceChange();
}

export async function restore(selection) {
  const detail = "It goes back to the same place, and counts against the quota. Nothing newer is removed, and whatever it replaces is first kept in a snapshot.";
  if (await ask({ title: `Restore ${called(selection)}?`, detail, confirm: "Restore" })) await putBack(selection);
}
