// The details panel for one entry: its actions, names, preview, attributes, versions and permissions.

import { folderRights, get, place, post, url, usable } from "../lib/api.js";
import { ask } from "../lib/dialogs.js";
import { button, h, icon } from "../lib/dom.js";
import { byYear, count, join, moment, name, number, parent, plain, size, world } from "../lib/format.js";
import { notify } from "../lib/notices.js";
import { moveOrCopy, download, remove, restore } from "./actions.js";
import { compare } from "./compare.js";
import { linkButton, placeOf } from "./links.js";
import { preview } from "./preview.js";
import { share } from "./share.js";

const KINDS = { file: "File", directory: "Folder", link: "Link", external: "External redirector" };
const CLASSES = { owner: "Owner", password: "Password", world: "World" };
const RIGHTS = ["read", "modify", "append", "exchange", "link", "obey", "control"];

/**
 * Resolves to the panel's content. `target` is `{path, transient, snapshot}`.
 * `changed(path)` reloads the folder with that entry chosen, and `close()` hides the panel.
 */
export async function details(target, { account, signal, changed, close }) {
  const entry = { ...(await get("entry", target, signal)), snapshot: target.snapshot };
  const { path, transient, snapshot } = entry;
  const file = entry.kind === "file";
  const readable = file && entry.rights.includes("read");
  const selection = { path: parent(path), names: [entry.name], snapshot };
  const folder = account.visitor ? { rights: [] } : await folderRights(parent(path), signal);
  entry.rights = usable(entry.rights, folder);
  const may = (...any) => any.some((right) => entry.rights.includes(right));
  const removable = folder.rights.includes("modify") && may("link", "control");
  const deletable = removable && may("link");
  const changes = transient ? [
    may("modify", "control") && button("Keep", () => keepOrDiscard(entry, "Keep", "It may be incomplete. It becomes the newest version under its name.", changed)),
    deletable && button("Discard", () => keepOrDiscard(entry, "Discard", "This cannot be undone. Other versions under its name stay.", changed)),
  ] : [
    removable && button("Rename", () => rename(entry, changed)),
    removable && button("Move", () => moveOrCopy("move", selection)),
    may("read") && !folder.read_only && button("Copy", () => moveOrCopy("copy", selection)),
    deletable && button("Delete", () => remove(selection)),
    file && account.admin && h("a.button", { href: place("disk", { path }) }, "On disk"),
  ];
  return [
    h("header",
      h("p.eyebrow", transient ? "Transient file" : KINDS[entry.kind], file && ` · ${size(entry.size)}`,
        file && !transient && ` · version ${entry.version}`, snapshot && " · as it was"),
      h("h2", name(entry.name)),
      h("button.quiet.close", { "aria-label": "Close", onclick: close }, icon("close"))),
    h("div.tools",
      !snapshot && !transient && entry.rights.includes("control") && ["file", "directory"].includes(entry.kind) && button("Share", () => share(path)),
      readable && h("a.button", { href: url("content", target), download: true }, icon("download"), "Download"),
      entry.kind === "directory" && (may("read") || account.visitor) && button([icon("download"), "Download as zip"], () => download(selection)),
      entry.leads_to && h("a.button", { href: placeOf(entry.leads_to, snapshot) }, "Follow"),
      !transient && linkButton(entry, snapshot),
      snapshot ? may("read") && folder.rights.includes("append") && button("Restore", () => restore(selection)) : !account.visitor && changes),
    transient && h("p.note", "A client wrote this and never properly closed it. It counts against the quota."),
    !transient && entry.names.length > 0 && names(entry, account),
    readable && entry.size > 0 && (await preview(target, signal)),
    section("Record", record(entry)),
    file && !transient && versions(entry, { readable, removable }, changed),
    !transient && !account.visitor && section("Permissions", permissions(entry, changed)),
  ];
}

const section = (title, content) => h("section", h("h3", title), content);

/** Say why a world has no name for the entry, and what would give it one. */
function unseenText(protocol, { kind }, { home }) {
  if (!["smfs", "filestore-1977", "filestore-1983"].includes(protocol)) return "It has no name there.";
  if (kind !== "file" && kind !== "link") return "None: it sees only files.";
  if (protocol === "smfs") return "None: it sees only files directly in the folder that its listener serves. Move or copy this there.";
  return `None: it sees only files directly in a home. Move or copy this to one, such as ${plain(home)}.`;
}

function names(entry, account) {
  const rows = entry.names.toSorted(byYear).map((known) => h("div",
    h("dt", world(known.protocol)),
    known.name === null ? h("dd.unseen", unseenText(known.protocol, entry, account)) : h("dd", name(known.name))));
  return h("section.plaque.names", h("h3", "Its name in every world"), h("dl", rows));
}

function record(entry) {
  const data = { characters: "Characters", binary: `Binary, in ${entry.byte_size}-bit bytes` };
  const length = entry.bits % 8 ? count(entry.bits, "bit") : count(entry.size, "octet");
  const facts = {
    "Points to": entry.target,
    Length: entry.kind === "file" && `${length}, in ${count(entry.extents, "extent")}`,
    Data: data[entry.data_kind],
    Converted: entry.conversion,
    Owner: entry.owner,
    Author: entry.author,
    Created: moment(entry.created),
    Modified: moment(entry.modified),
  };
  const known = Object.entries(facts).filter(([, value]) => value);
  return h("dl.record", known.map(([term, value]) => [h("dt", term), h("dd", name(value))]));
}

function versions(entry, { readable, removable }, changed) {
  const { path, snapshot } = entry;
  const undelete = (version) => () => post("undelete", { path, version }).then(() => changed());
  const comparable = readable && (snapshot || entry.versions.filter(({ deleted }) => !deleted).length > 1);
  const rows = entry.versions.map(({ version, deleted, ...facts }) => h("tr",
    h("th", { scope: "row" }, number(version)),
    h("td", deleted ? h("s", moment(facts.modified)) : moment(facts.modified)),
    h("td.number", size(facts.size)),
    h("td.number", deleted
      ? !snapshot && removable && button("Restore", undelete(version), "quiet")
      : readable && h("a", { href: url("content", { path, version, snapshot }), download: true, "aria-label": `Download version ${version}` },
        icon("download")))));
  return h("section",
    h("div.tabs", h("h3", "Versions"), comparable && button(snapshot ? "Compare with today" : "Compare", () => compare(entry), "tab")),
    h("table.versions", h("tbody", rows)));
}

function permissions(entry, changed) {
  const editable = entry.rights.includes("control") && !entry.snapshot;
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
    editable && entry.kind === "directory" && h("p.note", "These are for the folder alone. Share also covers what is in it."),
    save);
}

async function rename(entry, changed) {
  const detail = "Give a new name, or a path from / to move it.";
  let to;
  const act = (wanted) => {
    to = wanted.startsWith("/") ? wanted : join(parent(entry.path), wanted);
    return to === entry.path || post("rename", { path: entry.path, to });
  };
  if (await ask({ title: "Rename", detail, field: "Name", value: entry.name, confirm: "Rename", act })) await changed(to);
}

/** Keep or discard a transient file. */
async function keepOrDiscard({ path, name }, confirm, detail, changed) {
  const grave = confirm === "Discard";
  const act = () => post(confirm.toLowerCase(), { path });
  if (await ask({ title: `${confirm} transient ${plain(name)}?`, detail, confirm, grave, act })) await changed(grave ? null : path);
}
