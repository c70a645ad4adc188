// A directory: its entries, and the label of the one chosen.

import { get, place, post, url } from "./api.js";
import { ask, bar, button, fill, h, icon, notify } from "./dom.js";
import { count, day, join, name, size } from "./format.js";
import { label } from "./label.js";
import { acceptDrops, upload } from "./upload.js";

export async function showFiles(main, { account, parameters, signal }) {
  let directory = parameters.path ?? account.home;
  let chosen = parameters.show ?? null;
  let choices = 0;
  let shown = 0;
  let deleted = 0;
  const rows = h("tbody", { onkeydown: moveByArrow });
  const foot = h("div.foot");
  const aside = h("aside.label", { "aria-label": "Chosen file", tabindex: -1 });
  const page = h("div.browser");

  async function list(after) {
    const [listing, { usage }] = await Promise.all([
      get("list", { path: directory, after }, signal),
      get("account", {}, signal),
    ]);
    directory = listing.path;
    if (!after) {
      fill(rows);
      shown = deleted = 0;
    }
    shown += listing.entries.filter((entry) => !entry.deleted).length;
    deleted += listing.deleted;
    rows.append(...listing.entries.map((entry) => (entry.transient ? transientRow : entry.deleted ? deletedRow : row)(entry)));
    fill(foot,
      !rows.children.length && h("p.empty", "Nothing is here yet. Drop files on this page to add them."),
      listing.next && button("Show more", () => list(listing.next)),
      h("span.tally", count(shown, "item") + (listing.next ? " so far" : "")),
      deleted > 0 && button(`Expunge ${count(deleted, "deleted version")}`, expunge, "quiet"),
      quota(usage));
  }

  function row(entry) {
    const path = join(directory, entry.name);
    const folder = entry.kind === "directory";
    const show = (event) => {
      event.preventDefault();
      choose(entry.name).then(() => {
        aside.scrollTop = 0;
        aside.scrollIntoView({ block: "nearest" });
        aside.focus({ preventScroll: true });
      });
    };
    const href = place("files", folder ? { path } : { path: directory, show: entry.name });
    const link = h("a", folder ? { href } : { href, onclick: show }, icon(entry.kind), name(entry.name));
    const about = { type: "button", "aria-label": `About ${entry.name}`, onclick: show };
    return h("tr", { "data-name": entry.name, "aria-current": entry.name === chosen && "true" },
      h("td.name", link),
      h("td.number", entry.kind === "file" ? size(entry.size) : ""),
      h("td.wide.date", day(entry.modified)),
      h("td.wide", entry.owner),
      h("td.about", folder && h("button.quiet", about, icon("info"))));
  }

  function deletedRow(entry) {
    const restore = () => post("undelete", { path: join(directory, entry.name) }).then(() => changed(entry.name));
    return h("tr.deleted",
      h("td.name", h("s", icon(entry.kind), name(entry.name))),
      h("td.number", h("button.quiet", { "aria-label": `Restore ${entry.name}`, onclick: restore }, "Restore")),
      h("td.wide.date", day(entry.modified)), h("td.wide", entry.owner), h("td.about"));
  }

  function transientRow(entry) {
    const path = join(directory, entry.name);
    const action = (confirm, detail, grave) => {
      async function onclick() {
        if (!(await ask({ title: `${confirm} transient ${entry.name}?`, detail, confirm, grave }))) return;
        await post(confirm.toLowerCase(), { path });
        await changed(grave ? chosen : entry.name);
      }
      return h("button.quiet", { "aria-label": `${confirm} transient ${entry.name}`, onclick }, confirm);
    };
    const href = url("content", { path, transient: true });
    return h("tr.transient",
      h("td.name",
        h("a", { href, download: true, "aria-label": `Download transient ${entry.name}` }, icon("download"), name(entry.name)),
        h("p.note", "Transient: never properly closed."),
        h("div.tools",
          action("Keep", "It may be incomplete. It becomes the newest version under its name.", false),
          action("Discard", "This cannot be undone. Other versions under its name stay.", true))),
      h("td.number", size(entry.size)),
      h("td.wide.date", day(entry.modified)), h("td.wide", entry.owner), h("td.about"));
  }

  async function expunge() {
    const detail = "They count against the quota until then, and cannot be restored afterwards.";
    if (!(await ask({ title: "Expunge this folder’s deleted versions?", detail, confirm: "Expunge", grave: true }))) return;
    await post("expunge", { path: directory });
    await changed();
  }

  const rowOf = (wanted) => [...rows.children].find((tr) => tr.dataset.name === wanted);

  async function choose(wanted) {
    const choice = ++choices;
    const content = wanted && (await label(join(directory, wanted), { account, signal, changed, close }));
    if (choice !== choices || signal.aborted) return; // A later choice has overtaken this one.
    rowOf(chosen)?.removeAttribute("aria-current");
    rowOf((chosen = wanted))?.setAttribute("aria-current", "true");
    history.replaceState(null, "", place("files", { path: directory, show: chosen }));
    page.classList.toggle("labelled", Boolean(content));
    fill(aside, content);
  }

  async function close() {
    const link = rowOf(chosen)?.querySelector("a");
    await choose(null);
    link?.focus();
  }

  /** Show the directory afresh, with `wanted` chosen. */
  async function changed(wanted = chosen) {
    if (signal.aborted) return;
    await list();
    await choose(wanted);
    if (!main.contains(document.activeElement)) (chosen ? aside : main).focus({ preventScroll: true });
  }

  async function makeFolder() {
    const wanted = await ask({ title: "New folder", field: "Name", confirm: "Make folder" });
    if (wanted === null) return;
    await post("mkdir", { path: join(directory, wanted) });
    await changed();
  }

  const send = (items) => upload(directory, items).finally(changed);
  const picker = h("input", { type: "file", multiple: true, hidden: true });
  picker.addEventListener("change", () => {
    send([...picker.files].map((file) => ({ path: file.name, file })));
    picker.value = "";
  });
  acceptDrops(send, signal);
  aside.addEventListener("keydown", (event) => event.key === "Escape" && close());

  await list();
  await choose(chosen).catch((error) => {
    if (error.status !== 404) throw error;
    notify(error.message, { fault: true });
    return choose(null);
  });
  const titles = h("tr", h("th", "Name"), h("th.number", "Size"), h("th.wide", "Modified"),
    h("th.wide", "Owner"), h("td.about"));
  const tools = h("div.tools", button("New folder", makeFolder),
    button([icon("upload"), "Upload"], () => picker.click(), "primary"), picker);
  fill(main, fill(page,
    h("section.listing", h("div.heading", trail(directory), tools), h("table", h("thead", titles), rows), foot),
    aside));
}

function trail(path) {
  const names = path.split("/").filter(Boolean);
  const above = ["Store", ...names].slice(0, -1).map((text, depth) =>
    h("a", { href: place("files", { path: `/${names.slice(0, depth).join("/")}` }) }, name(text)));
  return h("div", h("nav.trail", { "aria-label": "Folders above" }, above), h("h1", name(names.at(-1) ?? "Store")));
}

function quota({ used, quota }) {
  if (quota === null) return h("span.quota", `You hold ${size(used)}`);
  return h("span.quota", `You hold ${size(used)} of ${size(quota)}`, bar(used, quota, "Your quota"));
}

function moveByArrow(event) {
  const row = event.target.closest("tr");
  const next = {
    ArrowDown: row.nextElementSibling,
    ArrowUp: row.previousElementSibling,
    Home: row.parentNode.firstElementChild,
    End: row.parentNode.lastElementChild,
  }[event.key];
  if (!next) return;
  event.preventDefault();
  next.querySelector("a, button").focus();
}
