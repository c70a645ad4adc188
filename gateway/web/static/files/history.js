// The History dialog, which chooses a snapshot to browse, and the banner shown while browsing one.

import { Refusal, get } from "../lib/api.js";
import { modal } from "../lib/dialogs.js";
import { h, icon } from "../lib/dom.js";
import { moment, name } from "../lib/format.js";

/** Show the dialog. `here(parameters)` returns the URL of the folder that is showing. */
export async function chooseSnapshot(current, here) {
  const { snapshots } = await get("past");
  const choice = (snapshot, ...text) => h("li", h("a", {
    href: here({ snapshot }), "aria-current": snapshot === current && "true", onclick: (event) => event.target.closest("dialog").close(),
  }, text));
  const body = snapshots.length ? [
    h("p", "A snapshot is the whole store as it was at one moment. Choose one to see this folder then."),
    h("ul.choices", choice(undefined, "Today"),
      snapshots.toReversed().map((each) => choice(each.name, moment(each.taken), h("small", name(each.name))))),
  ] : h("p", "There is no snapshot to look back to. An administrator can take one, or have them taken automatically.");
  await modal({ title: "History", body, decline: "Close" });
}

export async function snapshotBanner(snapshot, { today, signal }) {
  const found = (await get("past", {}, signal)).snapshots.find((each) => each.name === snapshot);
  if (!found) throw new Refusal(404, { error: `The snapshot ${snapshot} has been removed.` });
  return h("p.past.plaque", icon("history"),
    h("span", `As it was on ${moment(found.taken)} `, h("small", name(snapshot))), h("a", { href: today }, "Back to today"));
}
