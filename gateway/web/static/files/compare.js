// The dialog that compares two versions of a file, line by line.

import { get } from "../lib/api.js";
import { modal } from "../lib/dialogs.js";
import { diff } from "../lib/diff.js";
import { fill, h, menu } from "../lib/dom.js";
import { count, day, number, plain, size } from "../lib/format.js";
import { CHARSETS, legible } from "./preview.js";

const COMPARED = 2 ** 20;
const CONTEXT = 3;
const MAX_LINES = 5000;

export async function compare({ path, name, snapshot, versions }) {
  const sides = versions.filter(({ deleted }) => !deleted).map(({ version, modified }) =>
    ({ title: `Version ${version}, ${day(modified)}`, target: { path, version, snapshot } }));
  if (snapshot) sides.unshift({ title: "Today", target: { path } });
  const options = sides.map(({ title }, index) => [index, title]);
  const [from, to] = [menu("From", options, 1, show), menu("To", options, 0, show)];
  const charset = menu("Character set", CHARSETS, null, show);
  const verdict = h("p", { role: "status" });
  const sheet = h("div.sheet.changes", { tabindex: 0, role: "region", "aria-label": "Changes" });
  let requests = 0;

  async function show() {
    const mine = ++requests;
    const read = (side, charset) => get("text", { ...sides[side.value].target, charset, limit: COMPARED });
    try {
      const before = await read(from, mine > 1 ? charset.value : null);
      const after = await read(to, before.charset);
      if (mine !== requests) return;
      charset.value = before.charset;
      const { edits, exact } = diff(...[before, after].map(({ text }) => (text ? text.replace(/\n$/, "").split("\n") : [])));
      fill(verdict, summarize(before, after, edits), !exact && " They differ too much to match line by line.");
      fill(sheet, [...diffRows(edits)]);
    } catch (error) {
      if (!error.status || error.status === 401) throw error;
      fill(verdict, error.message);
      fill(sheet);
    }
  }

  await show();
  const body = [h("div.tools.sides", from, h("span", { "aria-hidden": "true" }, "→"), to, charset), verdict, sheet];
  await modal({ title: `Changes in ${plain(name)}`, body, decline: "Close", style: "broad" });
}

function summarize(before, after, edits) {
  const [removed, added] = ["-", "+"].map((wanted) => edits.filter(([sign]) => sign === wanted).length);
  const partial = before.read < before.size || after.read < after.size;
  const scope = partial ? ` Only the first ${size(COMPARED)} of each was compared.` : "";
  if (removed || added) return `${count(removed, "line")} removed, and ${number(added)} added.${scope}`;
  if (before.digest !== after.digest) return `The lines read the same, but the bytes differ: in how lines end, perhaps.${scope}`;
  return partial ? `No difference was found.${scope}` : "They are identical.";
}

/** Yield a row for each changed line and its context, with its line numbers in both versions. */
function* diffRows(edits) {
  let [older, newer, passed, shown] = [0, 0, 0, 0];
  for (const [at, [sign, text]] of edits.entries()) {
    older += sign !== "+";
    newer += sign !== "-";
    if (edits.slice(Math.max(at - CONTEXT, 0), at + CONTEXT + 1).every(([near]) => near === " ")) {
      passed++;
      continue;
    }
    if (++shown > MAX_LINES) return yield h("div.gap", "There are more changes than can be shown.");
    if (passed) yield h("div.gap", count(passed, "unchanged line"));
    passed = 0;
    yield h({ " ": "div", "-": "del", "+": "ins" }[sign],
      h("i", sign !== "+" && String(older)), h("i", sign !== "-" && String(newer)), h("b", sign), h("span", legible(text)));
  }
  if (passed && shown) yield h("div.gap", count(passed, "unchanged line"));
}
