// The History dialog, which chooses a snapshot to browse; the banner shown while browsing one; and news of evictions.

import { Refusal, get, lines } from "../lib/api.js";
import { modal } from "../lib/dialogs.js";
import { fill, h, icon } from "../lib/dom.js";
import { count, moment, name, number, plain } from "../lib/format.js";
import { notify, offeredUndo, withdrawUndo } from "../lib/notices.js";

const MOST_COMPARED = 2000;
const MOST_NAMED = 3;

let knownEvictions; // The names of those that had happened at the last look.

/** Describe some evictions, which are oldest first. */
export function evictionText(evicted) {
  const { name: last, time } = evicted.at(-1);
  const which = evicted.length > 1 ? `${count(evicted.length, "automatic snapshot")} gave way, the last being ${last},` : `the automatic snapshot ${last} gave way`;
  return `Room was short, so ${which} on ${moment(time)}.`;
}

/** Announce the snapshots that were evicted since the last call, and withdraw an Undo whose snapshot has gone. */
export async function checkSnapshots() {
  const needed = offeredUndo()?.request.snapshot;
  const { snapshots, evicted } = await get("past");
  const fresh = evicted.filter((each) => knownEvictions && !knownEvictions.has(each.name));
  knownEvictions = new Set(evicted.map((each) => each.name));
  const lapsed = needed && needed === offeredUndo()?.request.snapshot && !snapshots.some((each) => each.name === needed);
  const words = [lapsed && "The last change can no longer be undone: its snapshot has gone.", fresh.length > 0 && evictionText(fresh)].filter(Boolean);
  if (lapsed) withdrawUndo();
  if (words.length) notify(words.join(" "), { fault: true, kind: "eviction" });
}

/** Resolves to a map from each path below a folder to its version, size and date; or to null if there are too many. */
async function contents(path, snapshot, deep, signal) {
  const found = new Map();
  try {
    for await (const { entries } of lines("entries", { parameters: { path, snapshot, find: deep && "*" }, signal })) {
      for (const { within, name, kind, version, size, modified, deleted, transient } of entries) {
        if (!deleted && !transient) found.set(within ? `${within}/${name}` : name, deep && kind === "directory" ? kind : `${version} ${size} ${modified}`);
      }
      if (found.size > MOST_COMPARED) return null;
    }
  } catch (error) {
    if (![403, 404].includes(error.status)) throw error; // The folder was not there, or was closed.
  }
  return found;
}

/** Describe how one `contents` became another, or return "" if they are the same. */
function changeText(before, after) {
  const changes = [
    ...[...before].filter(([path, facts]) => after.get(path) !== facts).map(([path]) => `${plain(path)} ${after.has(path) ? "changed" : "removed"}`),
    ...[...after.keys()].filter((path) => !before.has(path)).map((path) => `${plain(path)} added`),
  ];
  return changes.slice(0, MOST_NAMED).join(", ") + (changes.length > MOST_NAMED ? `, and ${number(changes.length - MOST_NAMED)} more` : "");
}

/**
 * Note on each of `rows`, which are newest first, what changed in the folder before the next snapshot or today.
 * Resolves to a sentence about what was compared.
 */
async function markChanges(path, rows, signal) {
  let later = await contents(path, null, true, signal);
  const deep = Boolean(later);
  later ??= await contents(path, null, false, signal);
  if (!later) return "This folder is too large to compare.";
  for (const { snapshot, element, note } of rows) {
    const then = await contents(path, snapshot, deep, signal);
    const text = then && later ? changeText(then, later) : null;
    fill(note, text === null ? "Too large to compare" : text ? `After it: ${text}` : "No change after it");
    element.classList.toggle("same", text === "");
    later = then;
  }
  const changed = rows.filter(({ element }) => !element.classList.contains("same")).length;
  return `This folder changed after ${number(changed)} of ${count(rows.length, "snapshot")}.${deep ? "" : " Its subfolders were compared only by date."}`;
}

/** Show the dialog for the folder at `path`. `here(parameters)` returns that folder's URL. */
export async function chooseSnapshot(path, current, here) {
  const { snapshots, evicted } = await get("past");
  const choice = (snapshot, ...text) => h("li", h("a", {
    href: here({ snapshot }), "aria-current": snapshot === current && "true", onclick: (event) => event.target.closest("dialog").close(),
  }, text));
  const rows = snapshots.toReversed().map((each) => {
    const note = h("span.after");
    return { snapshot: each.name, note, element: choice(each.name, moment(each.taken), h("small", name(each.name)), note) };
  });
  const list = h("ul.choices.history", choice(undefined, "Today"), rows.map((row) => row.element));
  const summary = h("span", { role: "status" }, "Comparing…");
  const filter = h("input", { type: "checkbox", onchange: () => list.classList.toggle("changes-only", filter.checked) });
  const body = rows.length ? [
    h("p", "A snapshot is the whole store as it was at one moment. Choose one to see this folder then. ", summary),
    h("label.check", filter, "Only those after which it changed"),
    list,
  ] : h("p", "There is no snapshot to look back to. An administrator can take one, or have them taken automatically.");
  const comparing = new AbortController();
  if (rows.length) markChanges(path, rows, comparing.signal).catch((error) => error.message).then((text) => fill(summary, text));
  await modal({ title: "History", body: [evicted.length > 0 && h("p.warning", evictionText(evicted)), body], decline: "Close" });
  comparing.abort();
}

export async function snapshotBanner(snapshot, { today, signal }) {
  const found = (await get("past", {}, signal)).snapshots.find((each) => each.name === snapshot);
  if (!found) throw new Refusal(404, { error: `The snapshot ${snapshot} has been removed.` });
  return h("p.past.plaque", icon("history"),
    h("span", `As it was on ${moment(found.taken)} `, h("small", name(snapshot))), h("a", { href: today }, "Back to today"));
}
