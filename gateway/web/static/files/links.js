// The link to a file or folder that can be passed on, and the dialog that shows it.

import { place } from "../lib/api.js";
import { field, input, modal } from "../lib/dialogs.js";
import { button, h } from "../lib/dom.js";
import { leaf, parent, plain } from "../lib/format.js";
import { notify } from "../lib/notices.js";

/** Return the URL fragment that opens a folder, or shows any other entry in its folder. */
export function placeOf({ path, kind }, snapshot) {
  return place("files", kind === "directory" ? { path, snapshot } : { path: parent(path), show: leaf(path), snapshot });
}

/** Mail and chat programs take a star for emphasis, and leave final punctuation out of a link. */
const mailable = (fragment) => fragment.replace(/\*|[-._+]$/g, (mark) => (mark === "+" ? "%20" : `%${mark.charCodeAt(0).toString(16).toUpperCase()}`));

export const linkButton = (entry, snapshot) => button("Link", () => showLink(entry, snapshot));

async function showLink(entry, snapshot) {
  const address = input({ value: location.origin + location.pathname + mailable(placeOf(entry, snapshot)), readonly: true });
  const body = [h("p", "The link gives no access by itself. Whoever follows it sees only what they may read."), field("Address", address)];
  const answers = navigator.clipboard ? { copy: "Copy link" } : {}; // Only HTTPS and loopback have a clipboard.
  const answer = modal({ title: `Link to ${plain(leaf(entry.path)) || "the store"}`, body, answers, decline: "Close" });
  address.select();
  if (!(await answer)) return;
  await navigator.clipboard.writeText(address.value);
  notify("Copied the link.");
}
