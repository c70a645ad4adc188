// Everything about one entry, laid out like the label beside an exhibit.

import { get, place, post, url } from "./api.js";
import { ask, button, h, icon, notify } from "./dom.js";
import { byYear, count, join, moment, name, number, parent, size, world } from "./format.js";
import { preview } from "./preview.js";

const KINDS = { file: "File", directory: "Folder", link: "Link", external: "External redirector" };
const CLASSES = { owner: "Owner", password: "Password", world: "World" };
const RIGHTS = ["read", "modify", "append", "exchange", "link", "obey", "control"];

/** `changed(name)` shows the directory afresh with that entry chosen, and `close()` puts the label away. */
export async function label(path, { account, signal, changed, close }) {
  const entry = await get("entry", { path }, signal);
  const file = entry.kind === "file";
  const readable = file && entry.rights.includes("read");
  return [
    h("header",
      h("p.eyebrow", KINDS[entry.kind], file && ` · ${size(entry.size)} · version ${entry.version}`),
      h("h2", name(entry.name)),
      h("button.quiet.close", { "aria-label": "Close", onclick: close }, icon("close"))),
    h("div.tools",
      readable && h("a.button", { href: url("content", { path }), download: true }, icon("download"), "Download"),
      entry.leads_to && h("a.button", { href: follow(entry.leads_to) }, "Follow"),
      button("Rename", () => rename(entry, changed)),
      button("Delete", () => remove(entry, changed)),
      file && account.admin && h("a.button", { href: place("disk", { path }) }, "On disk")),
    entry.names.length > 0 && names(entry.names),
    readable && entry.size > 0 && (await preview(entry, signal)),
    section("Record", record(entry)),
    file && section("Versions", versions(entry, changed)),
    section("Permissions", permissions(entry, changed)),
  ];
}

const section = (title, content) => h("section", h("h3", title), content);

function follow({ path, kind }) {
  const show = path.slice(path.lastIndexOf("/") + 1);
  return place("files", kind === "directory" ? { path } : { path: parent(path), show });
}

function names(known) {
  const rows = known.toSorted(byYear).map((known) => h("div",
    h("dt", world(known.protocol)),
    known.name === null ? h("dd.unseen", "out of its sight") : h("dd", name(known.name))));
  return h("section.plaque.names", h("h3", "Its name in every world"), h("dl", rows));
}

function record(entry) {
  const data = { characters: "Characters", binary: `Binary, in ${entry.byte_size}-bit bytes` };
  const length = entry.bits % 8 ? count(entry.bits, "bit") : count(entry.size, "octet");
  const facts = {
    "Points to": entry.target,
    Length: entry.kind === "file" && `${length}, in ${count(entry.extents, "extent")}`,
    Data: data[entry.data_kind],
    Owner: entry.owner,
    Author: entry.author,
    Created: moment(entry.created),
    Modified: moment(entry.modified),
  };
  const known = Object.entries(facts).filter(([, value]) => value);
  return h("dl.record", known.map(([term, value]) => [h("dt", term), h("dd", name(value))]));
}

function versions({ path, versions }, changed) {
  const act = (route, version) => () => post(route, { path, version }).then(() => changed());
  return h("table.versions", h("tbody", versions.map(({ version, deleted, ...facts }) => h("tr",
    h("th", { scope: "row" }, number(version)),
    h("td", deleted ? h("s", moment(facts.modified)) : moment(facts.modified)),
    h("td.number", size(facts.size)),
    h("td.number", deleted
      ? button("Restore", act("undelete", version), "quiet")
      : h("a", { href: url("content", { path, version }), download: true, "aria-label": `Download version ${version}` },
        icon("download")))))));
}

function permissions(entry, changed) {
  const editable = entry.rights.includes("control");
  const boxes = (title, rights, key) => h("tr",
    h("th", { scope: "row" }, title),
    RIGHTS.map((right) => h("td", h("input", {
      type: "checkbox", name: key, value: right, "aria-label": `${title}: ${right}`,
      checked: rights.includes(right) || (key === "owner" && right === "control"),
      disabled: !editable || !key || (key === "owner" && right === "control"),
    }))));
  const save = h("button.primary", { hidden: true }, "Save permissions");

  async function onsubmit(event) {
    event.preventDefault();
    const form = new FormData(event.target);
    const chosen = Object.keys(CLASSES).map((key) => [key, form.getAll(key)]);
    await post("permit", { path: entry.path, ...Object.fromEntries(chosen) });
    notify("Permissions saved, in every world.");
    await changed();
  }

  return h("form", { onsubmit, onchange: () => (save.hidden = false) },
    h("table.rights",
      h("thead", h("tr", h("td"), RIGHTS.map((right) => h("th", { scope: "col" }, h("span", right))))),
      h("tbody",
        Object.entries(CLASSES).map(([key, title]) => boxes(title, entry.access[key], key)),
        entry.grants.map(({ name, rights }) => boxes(rights.includes("deny") ? `Denied ${name}` : name, rights)))),
    h("p.note", "Password is whoever quotes the owner’s directory password. World includes clients that never log on."),
    save);
}

async function rename(entry, changed) {
  const detail = "Give a new name, or a path from / to move it.";
  const wanted = await ask({ title: "Rename", detail, field: "Name", value: entry.name, confirm: "Rename" });
  if (wanted === null || wanted === entry.name) return;
  const to = wanted.startsWith("/") ? wanted : join(parent(entry.path), wanted);
  await post("rename", { path: entry.path, to });
  await changed(wanted.includes("/") ? null : wanted);
}

async function remove(entry, changed) {
  const older = entry.versions.filter(({ deleted }) => !deleted).length > 1;
  const detail = older
    ? `Version ${entry.version} goes for good. The older ones are soft-deleted, and kept until they are expunged.`
    : "This cannot be undone.";
  if (!(await ask({ title: `Delete ${entry.name}?`, detail, confirm: "Delete", grave: true }))) return;
  await post("remove", { path: entry.path });
  await changed(null);
}
