// Formatting of sizes, dates, paths and protocol names.

import { h } from "./dom.js";

export const WORLDS = {
  smfs: { year: 1971, title: "SMFS", origin: "Santa Barbara’s file system for the ARPANET" },
  "filestore-1977": { year: 1977, title: "Filestore", origin: "Edinburgh’s shared file server" },
  qfile: { year: 1979, title: "QFILE", origin: "The file protocol of ITS and MIT’s Chaosnet" },
  "filestore-1983": { year: 1983, title: "Filestore", origin: "Edinburgh’s, on the Ethernet" },
  nfile: { year: 1987, title: "NFILE", origin: "The Lisp machines’ file protocol" },
  "filestore-1988": { year: 1988, title: "Filestore", origin: "Edinburgh’s, with trees and versions" },
  sftp: { year: 2001, title: "SFTP", origin: "The door for today’s computers" },
};

export const byYear = (a, b) => (WORLDS[a.protocol]?.year ?? 9999) - (WORLDS[b.protocol]?.year ?? 9999);

/** Return a badge with a protocol's year and title, in its colour. A plug-in's badge has only its name. */
export function world(protocol) {
  const { year = "", title = protocol } = WORLDS[protocol] ?? {};
  return h("span.world", { "data-world": protocol, title: protocol }, h("b", String(year)), " ", title);
}

export const number = (value) => value.toLocaleString("en");

export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

export function size(bytes) {
  if (bytes < 1024) return `${bytes} B`;
  const power = Math.min(Math.floor(Math.log2(bytes) / 10), 5);
  const value = bytes / 1024 ** power;
  return `${Number(value.toFixed(value < 100 ? 1 : 0))} ${"KMGTP"[power - 1]}iB`;
}

const MONTH = new Intl.DateTimeFormat("en-US", { month: "short" });
const CLOCK = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });

export function day(seconds) {
  const date = new Date(seconds * 1000);
  return `${date.getDate()} ${MONTH.format(date)} ${date.getFullYear()}`;
}

export const clock = (seconds) => CLOCK.format(seconds * 1000);
export const moment = (seconds) => `${day(seconds)}, ${clock(seconds).slice(0, 5)}`;

/** Format a job's tally, such as "3 files and 1 folder". */
export function tallyText({ files, folders }) {
  return [files && count(files, "file"), folders && count(folders, "folder")].filter(Boolean).join(" and ") || "nothing";
}

export const leaf = (path) => path.slice(path.lastIndexOf("/") + 1);
export const join = (directory, name) => `${directory === "/" ? "" : directory}/${name}`;
export const parent = (path) => path.slice(0, path.lastIndexOf("/")) || "/";

/** Return an element for a name, with control characters made visible and its text direction isolated. */
export function name(text) {
  return h("bdi", plain(text));
}

/** Like `name`, but returns a string for use in a sentence. */
export const plain = (text) => visible(text, /[\0-\x1f\x7f\u202a-\u202e\u2066-\u2069]/g);

export function visible(text, hidden) {
  const picture = (code) => (code < 32 ? 0x2400 + code : code === 127 ? 0x2421 : 0xfffd);
  return text.replace(hidden, (character) => String.fromCharCode(picture(character.charCodeAt(0))));
}

/** Quote `text` as one shell word. Characters that are invisible, or would not survive pasting, are written in octal. */
export function shellWord(text) {
  if (/^[\w@%+=:,./-]+$/.test(text)) return text;
  const octal = (unseen) => [...new TextEncoder().encode(unseen)].map((octet) => `\\${octet.toString(8).padStart(3, "0")}`).join("");
  return `'${text.replaceAll("'", "'\\''").replace(/(?:(?! )[\p{C}\p{Z}])+/gu, (unseen) => `'$'${octal(unseen)}''`)}'`;
}
