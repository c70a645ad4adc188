// The History dialog, which chooses a snapshot to browse; the banner shown while browsing one; and news of evictions.

import { Refusal, get } from "../lib/api.js";
import { modal } from "../lib/dialogs.js";
import { h, icon } from "../lib/dom.js";
import { count, moment, name } from "../lib/format.js";
import { notify, offeredUndo, withdrawUndo } from "../lib/notices.js";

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

/** Show the dialog. `here(parameters)` returns the URL of the folder that is showing. */
export async function chooseSnapshot(current, here) {
  const { snapshots, evicted } = await get("past");
  const choice = (snapshot, ...text) => h("li", h("a", {
    href: here({ snapshot }), "aria-current": snapshot === current && "true", onclick: (event) => event.target.closest("dialog").close(),
  }, text));
  const body = snapshots.length ? [
    h("p", "A snapshot is the whole store as it was at one moment. Choose one to see this folder then."),
    h("ul.choices", choice(undefined, "Today"),
      snapshots.toReversed().map((each) => choice(each.name, moment(each.taken), h("small", name(each.name))))),
  ] : h("p", "There is no snapshot to look back to. An administrator can take one, or have them taken automatically.");
  await modal({ title: "History", body: [evicted.length > 0 && h("p.warning", evictionText(evicted)), body], decline: "Close" });
}

export async function snapshotBanner(snapshot, { today, signal }) {
  const found = (await get("past", {}, signal)).snapshots.find((each) => each.name === snapshot);
  if (!found) throw new Refusal(404, { error: `The snapshot ${snapshot} has been removed.` });
  return h("p.past.plaque", icon("history"),
    h("span", `As it was on ${moment(found.taken)} `, h("small", name(snapshot))), h("a", { href: today }, "Back to today"));
}
