// Uploading files and folders that are dropped on the page or picked in a dialog.

import { announceChange, post, put } from "../lib/api.js";
import { modal } from "../lib/dialogs.js";
import { button, h } from "../lib/dom.js";
import { count, join, number, size } from "../lib/format.js";
import { report, withProgress } from "../lib/notices.js";
import { OLD_KEPT, clashTitle, clashes } from "./actions.js";

const AT_ONCE = 3; // A browser opens six connections to a host, and the rest of the console needs some.

/** Call `send` with whatever is dropped on the page, until `signal` aborts. */
export function acceptDrops(send, signal) {
  const mark = (on) => document.body.classList.toggle("dropping", on);
  const onFiles = (type, act) => addEventListener(type, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    act(event);
  }, { signal });
  onFiles("dragenter", () => mark(true));
  onFiles("dragover", () => mark(true));
  onFiles("dragleave", (event) => event.relatedTarget || mark(false));
  onFiles("drop", (event) => {
    mark(false);
    const items = [...event.dataTransfer.items].filter((item) => item.kind === "file");
    send(walk(items.map((item) => item.webkitGetAsEntry() ?? item.getAsFile()), ""));
  });
}

/** Yield `{path, file}` for each file, and `{path}` for each folder ahead of its contents. */
async function* walk(sources, above) {
  for (const source of sources) {
    const path = above + source.name;
    if (source.isDirectory) {
      yield { path };
      const reader = source.createReader();
      const batch = () => new Promise((resolve, reject) => reader.readEntries(resolve, reject));
      for (let found; (found = await batch()).length; ) yield* walk(found, `${path}/`);
    } else {
      const file = source.isFile ? await new Promise((...settle) => source.file(...settle)) : source;
      yield { path, file };
    }
  }
}

/** Return a button that lets the user pick files, or a folder, and calls `send` with them. */
export function picker(label, send, { folder = false, style } = {}) {
  const onchange = () => {
    send([...withFolders(input.files)]);
    input.value = "";
  };
  const input = h("input", { type: "file", multiple: true, webkitdirectory: folder, hidden: true, onchange });
  return [button(label, () => input.click(), style), input];
}

function* withFolders(files) {
  const seen = new Set();
  for (const file of files) {
    const path = file.webkitRelativePath || file.name;
    for (const { index } of path.matchAll(/\//g)) {
      const folder = path.slice(0, index);
      if (!seen.has(folder)) yield { path: folder };
      seen.add(folder);
    }
    yield { path, file };
  }
}

/** Upload the items, after one question about all the names that are taken. A refusal does not stop the rest. */
export async function upload(directory, source) {
  const items = [];
  const taken = await withProgress("Preparing to upload", async (show, signal) => {
    for await (const item of source) {
      signal.throwIfAborted();
      if (items.push(item) % 50 === 0) show(count(items.length, "item"));
    }
    return clashes({ path: directory, names: items.map((item) => item.path) }, signal);
  });
  const files = items.filter((item) => item.file);
  const skipped = await askAboutClashes(files.filter((item) => taken.get(item.path)?.kind === "file"), taken);
  if (!skipped) return;
  const folders = items.filter((item) => !item.file && taken.get(item.path)?.kind !== "directory");
  const wanted = files.filter((item) => !skipped.has(item));
  const { sent, cancelled, ...tally } = await withProgress("Uploading", (show, signal) => send(directory, folders, wanted, taken, show, signal));
  const done = sent === wanted.length ? count(sent, "file") : `${number(sent)} of ${count(wanted.length, "file")}`;
  const missing = !cancelled && sent < wanted.length ? `; ${number(wanted.length - sent)} did not arrive` : "";
  report(`${cancelled ? "Cancelled after" : "Uploaded"} ${done}${missing}.${skipped.size ? ` Skipped ${number(skipped.size)}.` : ""}`, tally);
  announceChange();
}

/** Ask about files that already exist. Resolves to the set to skip, or to null if the user cancels the upload. */
async function askAboutClashes(clashing, taken) {
  if (!clashing.length) return new Set();
  const alike = clashing.filter(({ path, file }) =>
    taken.get(path).size === file.size && Math.abs(taken.get(path).modified * 1000 - file.lastModified) < 1);
  const [one, mixed] = [clashing.length === 1, alike.length > 0 && alike.length < clashing.length];
  const likeness = mixed ? `${number(clashing.length - alike.length)} of them ${clashing.length - alike.length === 1 ? "differs" : "differ"} in size or date.`
    : `${one ? "It has" : "Each has"} ${alike.length ? "the same size and date as" : "a different size or date from"} the one in the store.`;
  const answer = await modal({
    title: clashTitle(clashing.map((item) => item.path), "file", "here"),
    style: mixed ? "roomy" : "plain",
    body: [h("p", likeness), h("p", `An upload becomes the newest version under its name. ${OLD_KEPT}`)],
    answers: mixed ? { skip: "Skip all", add: "Add all", changed: "Add changed" }
      : { skip: one ? "Skip" : "Skip all", add: one ? "Add version" : "Add versions" },
  });
  return answer && new Set({ skip: clashing, changed: alike, add: [] }[answer]);
}

/** Group the files that could come to one name in the store, such as `Makefile` and `makefile`. They must go in turn. */
function rivals(files) {
  const groups = new Map();
  for (const item of files) {
    const key = item.path.toLowerCase().toUpperCase().normalize().replace(/~\d+/g, "");
    (groups.get(key) ?? groups.set(key, []).get(key)).push(item);
  }
  return groups;
}

async function send(directory, folders, files, taken, show, signal) {
  const tally = { sent: 0, failed: 0, problems: [] };
  const total = files.reduce((sum, { file }) => sum + file.size, 0);
  let bytes = 0;
  // Each file counts for a little beyond its size, so that the bar moves through small ones too.
  const progress = () => show(`${number(tally.sent)} of ${count(files.length, "file")}, ${size(bytes)} of ${size(total)}`,
    bytes + (tally.sent + tally.failed) * 2 ** 16, total + files.length * 2 ** 16);

  async function attempt(path, act) {
    try {
      await act();
      return true;
    } catch (error) {
      if (error.status === 401) throw error;
      if (!signal.aborted && ++tally.failed <= 100) tally.problems.push(`${path}: ${error.message}`);
      return false;
    }
  }

  async function sendFile({ path, file }) {
    let counted = 0;
    const reached = (loaded) => {
      bytes += loaded - counted;
      counted = loaded;
      progress();
    };
    await put(file, { path: join(directory, path), again: taken.get(path)?.kind === "file", modified: file.lastModified / 1000 }, reached, signal);
    tally.sent++;
    reached(file.size);
  }

  progress();
  const unmade = []; // What these hold is not sent, lest it go into a folder whose name differs in case.
  const due = ({ path }) => !signal.aborted && !unmade.some((folder) => path.startsWith(`${folder}/`));
  for (const item of folders) {
    const make = () => post("mkdir", { path: join(directory, item.path), exact_case: true });
    if (due(item) && !(await attempt(item.path, make))) unmade.push(item.path);
  }
  const queue = rivals(files).values();
  await Promise.all(Array.from({ length: AT_ONCE }, async () => {
    for (const group of queue) for (const item of group) if (due(item)) await attempt(item.path, () => sendFile(item));
  }));
  if (signal.reason?.status) throw signal.reason;
  return { ...tally, cancelled: signal.aborted };
}
