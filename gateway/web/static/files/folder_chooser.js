// The dialog that chooses a destination folder for a move or copy.

import { folderRights, lines, post } from "../lib/api.js";
import { ask, modal } from "../lib/dialogs.js";
import { button, fill, h, icon } from "../lib/dom.js";
import { join, name } from "../lib/format.js";

const MAX_FOLDERS = 2000;

/** Resolves to a path, or to null. `barred` holds the paths that are not offered. */
export async function chooseFolder({ title, confirm, start, barred }) {
  let path = start;
  let visit = new AbortController();
  const trail = h("nav.trail", { "aria-label": "Destination", tabindex: -1 });
  const choices = h("ul.choices.folders");
  const note = h("p.note", { hidden: true }, "You may not add to this folder. Choose another.");

  async function enter(wanted) {
    visit.abort();
    visit = new AbortController();
    const names = (path = wanted).split("/").filter(Boolean);
    fill(trail, ["Store", ...names].map((text, depth) => button(name(text), () => enter(`/${names.slice(0, depth).join("/")}`), "quiet")));
    fill(choices);
    trail.focus();
    try {
      const closed = !(await folderRights(wanted, visit.signal)).rights.includes("append");
      newFolder.disabled = trail.closest("form").querySelector("button.primary").disabled = closed;
      note.hidden = !closed;
      for await (const { entries } of lines("entries", { parameters: { path, folders: true }, signal: visit.signal })) {
        const offered = entries.filter((entry) => !barred.has(join(wanted, entry.name)));
        choices.append(...offered.map((entry) => h("li", button([icon("directory"), name(entry.name)], () => enter(join(wanted, entry.name))))));
        if (choices.children.length > MAX_FOLDERS) return choices.append(h("li.note", "There are more folders than can be offered."));
      }
      if (!choices.children.length) fill(choices, h("li.note", "There is no folder in this one."));
    } catch (error) {
      if (error.name === "AbortError" || error.status === 401) throw error;
      fill(choices, h("li.note", error.message));
    }
  }

  const makeFolder = () => ask({
    title: "New folder", field: "Name", confirm: "Make folder",
    act: (wanted) => post("mkdir", { path: join(path, wanted) }).then(() => made = join(path, wanted)),
  }).then((done) => done && enter(made));
  let made;
  const newFolder = button("New folder", makeFolder, "quiet");
  const answer = modal({ title, body: [trail, choices, note, newFolder], answers: { yes: confirm } });
  enter(start);
  const agreed = await answer;
  visit.abort();
  return agreed && path;
}
