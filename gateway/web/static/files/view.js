// The Files view: a folder's listing or search results, and the details of the chosen entry.

import { Refusal, folderRights, get, lines, place, post } from "../lib/api.js";
import { ask } from "../lib/dialogs.js";
import { bar, button, fill, h, icon } from "../lib/dom.js";
import { count, day, join, leaf, name, number, parent, plain, size } from "../lib/format.js";
import { notify } from "../lib/notices.js";
import { moveOrCopy, download, expunge, remove, restore, undelete } from "./actions.js";
import { details } from "./details.js";
import { chooseSnapshot, snapshotBanner } from "./history.js";
import { linkButton } from "./links.js";
import { collections } from "./published.js";
import { makeRows } from "./table.js";
import { acceptDrops, picker, upload } from "./upload.js";

const MAX_ROWS = 250_000; // Browsers limit a page's height.
const REDRAW_INTERVAL = 500;
const TYPING_PAUSE = 250;

export async function showFiles(main, { account, parameters, signal }) {
  const { snapshot } = parameters;
  const { visitor = false } = account;
  let { path: directory = account.home, show: chosen = null, find = "", sort = "name" } = parameters;
  let listing = new AbortController();
  let choices = 0;
  let scrolled = 0;
  let typing;
  let returnsTo = history.state?.list; // The list's address, while the details are a page of their own.
  const here = (more) => place("files", { path: directory, snapshot, sort: sort !== "name" && sort, ...more });
  let address = location.hash;
  const remember = () => {
    if (signal.aborted || location.hash !== address) return; // The user has gone elsewhere meanwhile.
    if (visitor && !address && !find && !chosen) return; // So that logging on from the front page leads home.
    history.replaceState(history.state, "", here({ find: find || null, show: chosen }));
    address = location.hash;
  };
  const selection = (names = rows.selection().map(({ key }) => key)) => ({ path: directory, names, snapshot });

  const folder = visitor ? { rights: [] } : await folderRights(directory, signal);
  const frozen = folder.read_only && `The store is read-only: ${folder.read_only}`;
  const mayAdd = folder.rights.includes("append");
  const mayRemove = (entries) => entries.some((entry) => entry.removable ?? folder.rights.includes("modify")); // A search says so of each result.

  const rows = makeRows({
    cells, sort, signal,
    onselect: showSelection,
    onsort(wanted) {
      sort = wanted;
      remember();
    },
    ondelete: (entries) => snapshot || !mayRemove(entries) || remove(selection(entries.map(({ key }) => key))),
  });
  const search = h("input", { type: "search", value: find, maxlength: 255, placeholder: "Search here and below", "aria-label": "Search names" });
  const tally = h("span.tally", { role: "status" });
  const finder = h("form.finder", { role: "search", onsubmit: searchNow },
    h("label", icon("search"), search), tally,
    !visitor && h("button.quiet", { type: "button", "aria-label": "History", onclick: () => chooseSnapshot(directory, snapshot, here) }, icon("history"), h("span", "History")));
  const selectedCount = h("b", { role: "status" });
  const [move, erase] = [button("Move", () => moveOrCopy("move", selection())), button("Delete", () => remove(selection()))];
  const selected = h("div.selection", { hidden: true, role: "toolbar", "aria-label": "Selection" },
    selectedCount,
    button("Download", () => download(selection())),
    snapshot ? mayAdd && button("Restore", () => restore(selection())) : !visitor && !folder.read_only && [move, button("Copy", () => moveOrCopy("copy", selection())), erase],
    h("button.quiet", { "aria-label": "Select none", onclick: rows.clear }, icon("close")));
  const foot = h("div.foot");
  const aside = h("aside.label", { "aria-label": "Chosen file", tabindex: -1 });
  const page = h(visitor ? "div.browser.visiting" : "div.browser");

  function showSelection(many) {
    const focused = selected.contains(document.activeElement);
    [finder.hidden, selected.hidden] = [many > 0, !many];
    move.hidden = erase.hidden = !mayRemove(rows.selection());
    fill(selectedCount, number(many), h("span.wide", " selected"));
    if (focused && !many) rows.focus();
  }

  /** Fetch the entries. Show them as they arrive and call `begun`; or with `stay`, keep the old rows until the end. */
  async function list({ stay = false, begun } = {}) {
    listing.abort();
    listing = new AbortController();
    const options = { parameters: { path: directory, find: find || null, snapshot }, signal: AbortSignal.any([signal, listing.signal]) };
    const front = visitor && directory === "/" && !find;
    let found = [];
    let [drawn, unsearched, stopped, closed] = [0, 0, false, false];
    try {
      for await (const line of lines("entries", options)) {
        directory = line.path;
        ({ unsearched, stopped } = line);
        for (const entry of line.entries) found.push(Object.assign(entry, { key: keyOf(entry) }));
        fill(tally, `${number(found.length)} so far…`);
        if (!stay && !front && Date.now() - drawn > REDRAW_INTERVAL) {
          rows.show(found);
          drawn = Date.now();
          if (unsearched === undefined) begun?.();
        }
        if (found.length > MAX_ROWS) break;
      }
    } catch (error) {
      if (error.name === "AbortError") throw error;
      fill(tally, "Incomplete");
      closed = error.status === 403 && Boolean(chosen); // A link may lead to an open file in a folder that is not.
      if (!closed && (error.status !== 404 || !snapshot)) throw error; // The folder may be newer than the snapshot.
    }
    if (front) found = (await collections(found, options.signal)).map((entry) => ({ ...entry, key: keyOf(entry) }));
    if (front && !parameters.path && found.length === 1 && found[0].kind === "directory") {
      directory = `/${found[0].key}`; // Land in the only collection.
      return list();
    }
    const now = visitor ? {} : await get("account", {}, options.signal);
    if (!now) throw new Refusal(401, { error: "You have logged off." });
    rows.show(found);
    showTotals(found, { unsearched, stopped, closed }, now.usage);
  }

  function showTotals(found, { unsearched, stopped, closed }, usage) {
    const live = found.filter((entry) => !entry.deleted).length;
    const deleted = found.reduce((sum, entry) => sum + (entry.deleted_versions ?? 0), 0);
    const nothing = closed ? "You may not list this folder."
      : find ? `No name ${stopped ? "that was searched" : "here or below"} matches that.`
      : visitor ? "Nothing is published here yet."
      : emptyText(folder, account, snapshot);
    fill(tally, found.length > MAX_ROWS ? `The first ${number(live)}` : find ? `${number(live)} found` : count(live, "item"));
    fill(foot,
      !found.length && h("p.empty", nothing),
      found.length > MAX_ROWS && h("span", "There are more than can be listed. Search for the ones you want."),
      frozen && h("span", frozen),
      stopped && h("span", "The search stopped early. Give more of the name, or search a folder further down."),
      unsearched > 0 && h("span", `${count(unsearched, "folder")} could not be searched.`),
      deleted > 0 && !snapshot && folder.rights.includes("modify") && button(`Expunge ${count(deleted, "deleted version")}`, () => expunge(directory, found), "quiet"),
      !snapshot && usage && quota(usage));
  }

  function cells(entry) {
    const path = join(directory, entry.key);
    const isFolder = entry.kind === "directory" && !entry.deleted;
    const show = (event) => {
      event.preventDefault();
      return open(entry.key);
    };
    const title = [icon(entry.kind), name(entry.name), entry.within && h("span.within", "in ", name(entry.within))];
    const link = { title: plain(entry.key), ...(isFolder ? { href: here({ path }) } : { href: here({ show: entry.key }), onclick: show }) };
    const bringBack = () => (snapshot ? restore(selection([entry.key])) : undelete(path).then((done) => done && changed(path)));
    const about = { type: "button", "aria-label": `About ${entry.name}`, onclick: show };
    return [
      h("td.name", entry.deleted ? h("s", title) : h("a", link, title, entry.transient && h("span.tag", "transient"))),
      h("td.size", entry.deleted
        ? mayRemove([entry]) && h("button.quiet", { "aria-label": `Restore ${entry.name}`, onclick: bringBack }, "Restore")
        : entry.kind === "file" && size(entry.size)),
      h("td.modified", day(entry.modified)),
      h("td.owner", entry.owner),
      h("td.about", isFolder && h("button.quiet", about, icon("info"))),
    ];
  }

  const covered = () => !rows.table.offsetParent;

  /** Show an entry's details. On a narrow screen they replace the list, so they become a page from which Back returns to it. */
  async function open(key) {
    if (!covered()) scrolled = scrollY;
    const list = here({ find: find || null });
    await choose(key);
    if (covered() && !history.state?.list && !signal.aborted) {
      history.replaceState(null, "", list);
      history.pushState({ list }, "", address);
    }
    if (covered()) scrollTo(0, 0);
    returnsTo = history.state?.list;
    aside.scrollTop = 0;
    aside.focus({ preventScroll: true });
  }

  async function choose(key) {
    const choice = ++choices;
    const target = key && { path: join(directory, key.replace(/\/$/, "")), transient: key.endsWith("/"), snapshot };
    const content = key && (await details(target, { account, signal, changed, close }));
    if (choice !== choices || signal.aborted) return; // A later choice has overtaken this one.
    const wasCovered = page.isConnected && covered();
    chosen = key;
    remember();
    page.classList.toggle("labelled", Boolean(content));
    fill(aside, content);
    rows.mark(key);
    if (!key && history.state?.list) history.back(); // The entry has gone, and its page with it.
    if (wasCovered && !covered()) scrollTo(0, scrolled);
  }

  async function close() {
    if (history.state?.list) return history.back();
    const key = chosen;
    await choose(null);
    rows.focus(key);
  }

  /** Reload the folder. If `path` is given and is in this listing, choose that entry. */
  async function changed(path) {
    if (signal.aborted) return;
    const above = join(directory, "");
    const key = path === undefined ? chosen : path?.startsWith(above) && (find || parent(path) === directory) ? path.slice(above.length) : null;
    await Promise.all([list({ stay: true }), choose(key).catch((error) => (error.status === 404 ? choose(null) : Promise.reject(error)))]);
    if (document.activeElement === document.body) (chosen ? aside : main).focus({ preventScroll: true });
  }

  function searchNow(event) {
    event?.preventDefault();
    clearTimeout(typing);
    if (signal.aborted || search.value === find) return;
    find = search.value;
    remember();
    fill(tally, "Searching…");
    fill(foot);
    scrollTo(0, 0);
    return list();
  }

  search.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(searchNow, TYPING_PAUSE);
  });
  search.addEventListener("keydown", (event) => {
    if (event.key !== "ArrowDown") return;
    event.preventDefault();
    rows.focus(null);
  });
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.closest("dialog, select, input:not([type=checkbox])") || finder.hidden) return;
    event.preventDefault();
    search.select();
  }, { signal });
  addEventListener("viewchange", (event) => {
    if (location.hash !== returnsTo) return;
    event.preventDefault(); // The list is still here, with its place and selection.
    [address, returnsTo] = [returnsTo, null];
    close();
  }, { signal });
  let stale = false;
  addEventListener("fileschange", () => (page.isConnected ? changed() : (stale = true)), { signal });
  aside.addEventListener("keydown", (event) => event.key === "Escape" && close());
  const barred = snapshot ? "The past cannot be changed. Go back to today to upload." : frozen || (!mayAdd && "You may not add to this folder.");
  const send = (items) => (barred ? notify(barred, { fault: true }) : upload(directory, items));
  if (!visitor) acceptDrops(send, signal);

  const makeFolder = () => ask({
    title: "New folder", field: "Name", confirm: "Make folder", act: (wanted) => post("mkdir", { path: join(directory, wanted) }),
  }).then((made) => made && changed());
  const banner = snapshot && (await snapshotBanner(snapshot, { today: here({ snapshot: null }), signal }));
  let listed;
  await new Promise((begun, failed) => (listed = list({ begun })).then(begun, failed));
  await choose(chosen).catch((error) => {
    if (error.status !== 404) throw error;
    notify(error.message, { fault: true });
    return choose(null);
  });
  signal.throwIfAborted();
  const whole = () => ({ path: parent(directory), names: [leaf(directory)], snapshot });
  const tools = visitor ? directory !== "/" && button([icon("download"), "Download as zip"], () => download(whole()))
    : snapshot ? directory !== "/" && button("Restore this folder", () => restore(whole())) : [
    button("New folder", makeFolder),
    picker("Upload folder", send, { folder: true }),
    picker([icon("upload"), "Upload"], send, { style: "primary" }),
  ];
  fill(main, fill(page,
    h("section.listing", h("div.heading", breadcrumbs(directory, here, visitor ? "Published" : "Store"),
      h("div.tools", linkButton({ path: directory, kind: "directory" }, snapshot), (mayAdd || visitor) && tools)), banner,
      h("div.strip", finder, selected), rows.table, foot),
    aside));
  rows.draw();
  listed.then(() => stale && changed()); // An error in the rest of a long list becomes a notice.
}

/** Describe an empty listing. It has only the entries in which the account has some right, so another's folder may hold more. */
function emptyText({ owner = "", rights }, account, snapshot) {
  const drop = !snapshot && rights.includes("append") ? " Drop files on this page to add them." : "";
  if (!owner || owner === account.name || account.admin) return snapshot ? "Nothing was here then." : `Nothing is here yet.${drop}`;
  return `Nothing here ${snapshot ? "was" : "is"} open to you. The folder is ${plain(owner)}’s, who can share what is in it.${drop}`;
}

/** A transient file shares its name with the ordinary one, so its key ends in a slash. */
const keyOf = ({ within, name, transient }) => (within ? `${within}/` : "") + name + (transient ? "/" : "");

function breadcrumbs(path, here, root) {
  const names = path.split("/").filter(Boolean);
  const above = [root, ...names].slice(0, -1).map((text, depth) =>
    h("a", { href: here({ path: `/${names.slice(0, depth).join("/")}` }) }, name(text)));
  return h("div", h("nav.trail", { "aria-label": "Folders above" }, above), h("h1", name(names.at(-1) ?? root)));
}

function quota({ used, quota }) {
  if (quota === null) return h("span.quota", `You hold ${size(used)}`);
  return h("span.quota", `You hold ${size(used)} of ${size(quota)}`, bar(used, quota, "Your quota"));
}
