// Files and folders, dropped or picked, on their way into the store.

import { get, post, put } from "./api.js";
import { ask, bar, fill, h, notify } from "./dom.js";
import { count, join } from "./format.js";

/** Call `send` with whatever is dropped on the page, until `signal` aborts. */
export function acceptDrops(send, signal) {
  const mark = (on) => document.body.classList.toggle("dropping", on);
  const onFiles = (type, act) => addEventListener(type, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    act(event);
  }, { signal });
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

/** Upload each item in turn. One that is refused is reported, and does not stop the rest. */
export async function upload(directory, items) {
  const notice = h("div.notice.progress", { "aria-live": "off" });
  document.getElementById("notices").append(notice);
  let sent = 0;
  try {
    for await (const { path, file } of items) {
      const progress = (done) => fill(notice, h("span", `Uploading ${path}`), bar(done, file.size, path));
      try {
        if (file) sent += await sendFile(file, join(directory, path), progress);
        else await post("mkdir", { path: join(directory, path) });
      } catch (error) {
        if (error.status === 401) throw error;
        if (file || error.kind !== "AlreadyExists") notify(`${path}: ${error.message}`, { fault: true });
      }
    }
  } finally {
    notice.remove();
  }
  if (sent) notify(`Uploaded ${count(sent, "file")}.`);
}

async function sendFile(file, path, progress) {
  progress(0);
  const taken = await get("entry", { path }).then(() => true, () => false);
  const agreed = !taken || await ask({
    title: `${file.name} is already here`,
    detail: "The upload will become its newest version. The present one is kept.",
    confirm: "Add version",
    decline: "Skip",
  });
  if (!agreed) return 0;
  await put(file, { path, again: taken, modified: file.lastModified / 1000 }, progress);
  return 1;
}
