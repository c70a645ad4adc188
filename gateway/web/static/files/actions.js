// Download, move, copy, delete and restore a selection, which is `{path, names, snapshot}`: some names in one folder.

import { announceChange, get, lines, post, url } from "../lib/api.js";
import { ask, modal } from "../lib/dialogs.js";
import { h } from "../lib/dom.js";
import { count, join, leaf, moment, number, parent, plain, shellWord, size, tallyText } from "../lib/format.js";
import { notify, offeredUndo, problems, report, withProgress } from "../lib/notices.js";
import { chooseFolder } from "./folder_chooser.js";

const NO_UNDO = "There will be no Undo, because this store takes no automatic snapshots.";
const NO_ROOM = "There will be no Undo, because the store has no room for a snapshot.";
const UNDO = "A snapshot is taken first, so you can undo this.";
export const OLD_KEPT = "The versions that are there stay, unless their folder is set to keep only so many.";
const LAPSED = "This cannot be undone after all, because the store did not keep the snapshot.";
const CLASHES_ASKED = 5000;
const PATHS_IN_A_COMMAND = 200;

const selectionTitle = ({ names }) => (names.length === 1 ? plain(leaf(names[0])) : count(names.length, "item"));

/** Run a job on the gateway. Resolves to its last tally, with `stopped` saying why if it did not finish. */
function run(title, route, body, { total, first, cancellable } = {}) {
  return withProgress(title, async (show, signal) => {
    let tally = null;
    try {
      for await (const line of lines(route, { body, signal })) {
        if (!tally) first?.(line);
        tally = { ...tally, ...line };
        if (tally.files || tally.folders) show(tallyText(tally), tally.files + tally.folders, total);
      }
      return tally;
    } catch (error) {
      if (error.status === 401 || !(tally || signal.aborted)) throw error;
      return { ...tally, stopped: signal.aborted ? "It was cancelled." : error.message, cancelled: signal.aborted };
    }
  }, { cancellable });
}

/** Show the outcome of a job that changed files. An interrupted job may have done a little more than its tally says. */
function reportOutcome(verb, tally, { where = "", undo } = {}) {
  const done = tallyText(tally);
  const skipped = tally.skipped ? ` Skipped ${number(tally.skipped)}.` : "";
  const text = tally.stopped ? `Stopped part-way. ${tally.stopped}` : `${verb} ${done}${where}.${skipped}`;
  const fault = tally.lapsed || (Boolean(tally.stopped) && !tally.cancelled);
  report(tally.lapsed ? `${text} ${LAPSED}` : text, tally, { fault, undo });
  announceChange();
}

export async function download(selection) {
  const first = ({ ticket }) => h("a", { href: url("zip", { ticket }), download: true }).click();
  const tally = await run("Packing a zip", "zip", selection, { first, cancellable: false }).catch((error) => {
    if (error.status !== 413) throw error;
    return { stopped: "That is too many names for one zip. Select fewer, or download their whole folder." };
  });
  if (tally.stopped) notify(tally.stopped, { fault: true });
  else report(`Packed ${tallyText(tally)}${tally.failed ? `, and left out ${number(tally.failed)}` : ""}.`, tally);
}

/**
 * Resolves to a map from each name that is taken to the kind, size and date of what takes it. The `names` are to be
 * uploaded to `path`, or else are a selection there that is going `to` another folder.
 */
export async function clashes({ path, names, to }, signal) {
  const taken = new Map();
  const atOnce = to ? names.length : CLASHES_ASKED; // A selection's names may clash with each other.
  for (let start = 0; start < names.length; start += atOnce) {
    const body = { path, to, names: names.slice(start, start + atOnce) };
    for await (const there of lines("clashes", { body, signal })) taken.set(body.names[there.index], there);
  }
  return taken;
}

export function clashTitle(names, noun, where) {
  return names.length === 1 ? `${plain(leaf(names[0]))} is already ${where}` : `${count(names.length, noun)} are already ${where}`;
}

/** Ask for a destination, and move or copy the selection there. `verb` is "move" or "copy". */
export async function moveOrCopy(verb, selection) {
  const [Verb, doing, done] = verb === "move" ? ["Move", "Moving", "Moved"] : ["Copy", "Copying", "Copied"];
  const paths = selection.names.map((name) => join(selection.path, name));
  const to = await chooseFolder({ title: `${Verb} ${selectionTitle(selection)}`, confirm: `${Verb} here`, start: selection.path, barred: new Set(paths) });
  if (!to) return;
  const taken = [...(await withProgress("Looking for clashes", (_, signal) => clashes({ ...selection, to }, signal))).keys()];
  const leaves = selection.names.map(leaf);
  const repeated = new Set(leaves).size < leaves.length;
  const clash = !taken.length ? "refuse" : await modal({
    title: repeated ? `${count(taken.length, "item")} would find ${taken.length === 1 ? "its" : "their"} name taken` : clashTitle(taken, "name", "there"),
    body: h("p", `Keep both puts a number in the newcomer’s name. Merge adds a file as the newest version, and joins two folders in the same way. ${verb === "move" ? "Nothing will be replaced." : OLD_KEPT}`),
    answers: { skip: "Skip", version: "Merge", both: "Keep both" },
  });
  if (clash) reportOutcome(done, await run(doing, verb, { ...selection, to, clash }), { where: ` to ${to}` });
}

export async function remove(selection) {
  const counted = await run("Counting", "count", selection);
  if (counted.stopped) return counted.cancelled || notify(counted.stopped, { fault: true });
  if (!counted.files && !counted.folders) return report(`${selectionTitle(selection)} cannot be deleted.`, counted, { fault: true });
  const detail = [
    h("p.count", `${tallyText(counted)}, ${size(counted.size)}`),
    counted.older > 0 && `That includes ${count(counted.older, "older, deleted or transient version")}.`,
    counted.hidden > 0 && `${count(counted.hidden, "older version")} will be soft-deleted, and kept until expunged.`,
    counted.failed > 0 && `${number(counted.failed)} cannot be deleted, and will stay:`,
    counted.failed > 0 && problems(counted),
  ];
  const total = counted.files + counted.folders;
  const tally = await confirmWithUndo({ title: `Delete ${selectionTitle(selection)}?`, detail, confirm: "Delete" },
    (undo) => run("Deleting", "delete", { ...selection, undo }, { total }));
  if (tally) reportOutcome("Deleted", tally, { undo: undoAction(selection, tally) });
}

export async function expunge(path, entries) {
  const detail = ["They count against the quota until then."];
  const selection = { path, names: entries.filter((entry) => entry.deleted_versions).map((entry) => entry.name) };
  const tally = await confirmWithUndo({ title: "Expunge this folder’s deleted versions?", detail, confirm: "Expunge" },
    (undo) => run("Expunging", "purge", { ...selection, undo }));
  if (tally) reportOutcome("Expunged the deleted versions of", tally, { undo: undoAction(selection, tally) });
}

/** Confirm, saying whether there will be an Undo, and run `act`. If a promised snapshot fails, nothing is done and the user is asked again. */
async function confirmWithUndo({ detail, ...question }, act) {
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

/** Return a notice's Undo action and the equivalent shell command, or null if there is no snapshot. */
function undoAction(selection, { snapshot, lapsed }, exact = false) {
  if (!snapshot || lapsed) return null;
  const few = exact || selection.names.length <= PATHS_IN_A_COMMAND; // The whole folder, made exact, could lose other work.
  const paths = few ? selection.names.map((name) => join(selection.path, name)) : [selection.path];
  const undo = {
    request: { ...selection, snapshot, exact },
    act: () => runRestore(undo.request, undo),
    lead: few ? "Or run" : "Or, to put the whole folder back as it was, run",
    command: [`fsgate snapshot restore${exact ? " --exact" : ""}`, snapshot, ...paths.map((path) => shellWord(`store:${path}`))].join(" "),
  };
  return undo;
}

/** Offer again the Undo that was showing before the page was reloaded. */
export function resumeUndo() {
  const { text, request } = offeredUndo() ?? {};
  if (request) notify(text, { undo: undoAction(request, request, request.exact) });
}

/** Restore the selection from its snapshot. If this is an `undo` and it fails or is interrupted, offer it again. */
async function runRestore(selection, undo) {
  const tally = await run("Restoring", "restore", selection).catch((error) => {
    if (!undo || error.status === 401) throw error;
    return { stopped: error.message };
  });
  const { files, folders, failed, displaced, removed, reopened, stopped, kept_in: kept = [] } = tally;
  const text = [
    files || folders || failed ? `Restored ${tallyText(tally)}.` : !removed && "Nothing needed restoring.",
    displaced > 0 && `Kept ${count(displaced, "newer file")}, as an earlier version.`,
    removed > 0 && `Removed ${count(removed, "item")} that had come since.`,
    reopened > 0 && `Reopened ${count(reopened, "item")} that had been closed since. Share shows to whom.`,
    kept.length > 0 && `What that replaced is in the snapshot ${kept.join(", ")}.`,
  ].filter(Boolean).join(" ");
  const again = (stopped || failed > 0) && undo;
  report(stopped ? `The restore did not finish. ${stopped}` : text, tally,
    { fault: Boolean(stopped), undo: again || (selection.exact && undoAction(selection, { snapshot: kept[0] }, true)) });
  announceChange();
}

export async function restore(selection) {
  const exact = h("input", { type: "checkbox" });
  const detail = [
    "It goes back to the same place, and counts against the quota. A newer file that has taken a name stays, as the version before the restored one.",
    "Whatever this replaces or removes is first kept in a snapshot.",
    h("label.check", exact, "Make it exactly as it was, and remove whatever has come since"),
  ];
  if (await ask({ title: `Restore ${selectionTitle(selection)}?`, detail, confirm: "Restore" })) await runRestore({ ...selection, exact: exact.checked });
}

/** Bring back a name that has only soft-deleted versions. If a snapshot has a later version than those, offer it. */
export async function undelete(path) {
  const { hidden, later } = await get("deleted", { path });
  const words = ({ version, modified }) => `version ${version}, of ${moment(modified)}`;
  const choice = !later ? "hidden" : await modal({
    title: `Restore ${plain(leaf(path))}?`,
    body: h("p", `What was deleted is ${words(later)}, which the snapshot ${later.snapshot} still has. This folder has only ${words(hidden)}.`),
    answers: { hidden: `Version ${hidden.version}`, later: `Version ${later.version}` },
  });
  if (choice === "later") await runRestore({ path: parent(path), names: [leaf(path)], snapshot: later.snapshot });
  if (choice === "hidden") {
    await post("undelete", { path, version: hidden.version });
    notify(`Restored ${words(hidden)}.${later ? "" : " No snapshot has a later one."}`);
  }
  return Boolean(choice);
}
