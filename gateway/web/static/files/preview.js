// A preview of the start of a file, as text 80 columns wide or in hexadecimal.

import { get, request, url } from "../lib/api.js";
import { button, fill, h, menu } from "../lib/dom.js";
import { size, visible } from "../lib/format.js";

const HEX_SHOWN = 4 * 1024;

export const CHARSETS = [
  ["utf-8", "ASCII, UTF-8"],
  ["latin-1", "Latin-1"],
  ["lispm", "Lisp machine"],
  ["lispm-raw", "Lisp machine, raw"],
  ["ebcdic", "EBCDIC"],
];

/** Return the text with its control characters, other than tab and newline, made visible. */
export const legible = (text) => visible(text, /[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g);

export async function preview(target, signal) {
  const sheet = h("pre.sheet", { tabindex: 0, role: "region", "aria-label": "Preview" });
  const note = h("p.note");
  const charset = menu("Character set", CHARSETS, null, () => show("Text"));
  const tabs = ["Text", "Hex"].map((title) => button(title, () => show(title), "tab"));
  let start;
  let requests = 0;

  async function asText() {
    if (start.charset !== charset.value) start = await get("text", { ...target, charset: charset.value }, signal);
    return [legible(start.text), start.read];
  }

  async function asHex() {
    const response = await request(url("content", target), { headers: { Range: `bytes=0-${HEX_SHOWN - 1}` }, signal });
    return [hexDump(new Uint8Array(await response.arrayBuffer()), 16), HEX_SHOWN];
  }

  async function show(title) {
    const mine = ++requests;
    const [text, shown] = await (title === "Text" ? asText() : asHex());
    if (mine !== requests) return;
    fill(sheet, h("span", text));
    fill(note, start.size > shown && `The first ${size(shown)} of ${size(start.size)}.`);
    for (const tab of tabs) tab.setAttribute("aria-pressed", tab.textContent === title);
  }

  try {
    start = await get("text", target, signal);
    charset.value = start.charset;
    await show(start.binary ? "Hex" : "Text");
  } catch (error) {
    if (signal.aborted) throw error;
    return h("section", h("h3", "Preview"), h("p.refusal", error.message));
  }
  return h("section.preview", h("div.tabs", h("h3", "Preview"), charset, tabs), sheet, note);
}

export function hexDump(bytes, width) {
  const hex = (value, digits) => value.toString(16).padStart(digits, "0");
  const lines = [];
  for (let at = 0; at < bytes.length; at += width) {
    const row = [...bytes.subarray(at, at + width)];
    const characters = row.map((byte) => (byte > 31 && byte < 127 ? String.fromCharCode(byte) : "·"));
    lines.push(`${hex(at, 4)}  ${row.map((byte) => hex(byte, 2)).join(" ").padEnd(width * 3)} ${characters.join("")}`);
  }
  return lines.join("\n");
}
