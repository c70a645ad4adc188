// The start of a file, as text or in hexadecimal.

import { request, url } from "./api.js";
import { button, fill, h } from "./dom.js";
import { size, visible } from "./format.js";

const TEXT_SHOWN = 32 * 1024;
const HEX_SHOWN = 2 * 1024;

export async function preview(entry, signal) {
  const section = h("section.preview");
  let bytes;
  try {
    const headers = { Range: `bytes=0-${TEXT_SHOWN - 1}` };
    const response = await request(url("content", { path: entry.path }), { headers, signal });
    bytes = new Uint8Array(await response.arrayBuffer());
  } catch (error) {
    if (signal.aborted) throw error;
    return fill(section, h("h3", "Preview"), h("p.refusal", error.message));
  }
  const sheet = h("pre", { tabindex: 0, role: "region", "aria-label": "Preview" });
  const note = h("p.note");
  const tabs = { Text: [asText, TEXT_SHOWN], Hex: [(some) => hexDump(some, 8), HEX_SHOWN] };
  const buttons = Object.keys(tabs).map((title) => button(title, () => show(title), "tab"));

  function show(title) {
    const [render, limit] = tabs[title];
    fill(sheet, render(bytes.subarray(0, limit)));
    fill(note, entry.size > limit && `The first ${size(limit)} of ${size(entry.size)}.`);
    for (const tab of buttons) tab.setAttribute("aria-pressed", tab.textContent === title);
  }

  show(bytes.includes(0) ? "Hex" : "Text");
  return fill(section, h("div.tabs", h("h3", "Preview"), buttons), sheet, note);
}

function asText(bytes) {
  let text;
  try {
    text = new TextDecoder("utf-8", { fatal: true }).decode(bytes, { stream: true });
  } catch {
    text = new TextDecoder("latin1").decode(bytes);
  }
  return visible(text.replaceAll("\r\n", "\n"), /[\0-\x08\x0b-\x1f\x7f]/g);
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
