// The Disk view: the store's health and devices, a map of the disk's extents, the scrub's status, and each owner's quota.

import { get, place, post, watch } from "../lib/api.js";
import { bar, button, figures, fill, h, heading, table } from "../lib/dom.js";
import { count, day, moment, name, number, size } from "../lib/format.js";

const QUOTAS = [
  ["Owner", ".tight", (owner) => owner.name],
  ["Quota", ".share", ({ name, used, quota }) => (quota === null ? h("i", "no limit") : bar(used, quota, name))],
  ["Holds", ".number", ({ used, quota }) => size(used) + (quota === null ? "" : ` of ${size(quota)}`)],
  ["Files and folders", ".wide.number", (owner) => number(owner.files)],
];

const MEMBERS = [
  ["Device", ".member", (device) => h("code", name(device.name))],
  ["State", ".tight", ({ state }) => h(state === "ok" ? "span.tag" : "span.tag.unwell", state)],
  ["Bad blocks", ".number", ({ bad }) => (bad ? h("b.unwell", number(bad)) : "0")],
  ["Healed", ".wide.number", ({ healed }) => number(healed)],
];

/** Return a sentence with its `commands` set as code. */
const withCode = (text) => text.split("`").map((part, at) => (at % 2 ? h("code", part) : part));

function health({ health, summary, advice, notices, devices }) {
  return [
    h(health === "ok" ? "div.health" : "div.health.unwell",
      h("p.summary", { role: "status" }, summary),
      notices.map((notice) => h("p", withCode(notice))),
      advice.length > 0 && [h("h3", "What to do"), h("ul", advice.map((step) => h("li", withCode(step))))]),
    table(MEMBERS, devices),
  ];
}

function backup({ succeeded, file, unconfirmed }) {
  return [
    h("h2", "Backup"),
    unconfirmed && h("p.warning", `A stream was sent ${moment(unconfirmed)}, but is not confirmed as stored.`),
    succeeded
      ? h("p", `Last succeeded ${moment(succeeded)}, to `, file ? h("code", name(file)) : "a confirmed stream", ".")
      : h("p", "None is known to have succeeded."),
  ];
}

export async function showDisk(main, { parameters: { path }, signal }) {
  const [body, quotas] = [h("div"), h("div")];
  await watch("disk", { highlight: path }, signal, (disk) => {
    fill(body,
      disk.path_error && h("p.warning", { role: "alert" }, `Nothing is highlighted. ${disk.path_error}`),
      health(disk),
      backup(disk.backup),
      h("h2", "Space"),
      figures([
        ["Capacity", size(disk.total)],
        ["In use", size(disk.total - disk.free)],
        ["Free extents", number(disk.free_extents)],
        ["Largest free", size(disk.largest_extent)],
      ]),
      diskMap(disk, !disk.path_error && path));
    fill(quotas, h("h2", "Quotas"), table(QUOTAS, disk.owners, "There are no accounts."));
  });
  const scrubbing = await scrub(signal);
  const field = h("input", { value: path, placeholder: "/path/of/a/file", "aria-label": "File to highlight" });
  const onsubmit = (event) => {
    event.preventDefault();
    location.hash = place("disk", { path: field.value || null });
  };
  const chooser = h("form.tools", { onsubmit }, field, h("button", "Highlight"));
  fill(main, heading("Disk", "How the store is, and where the files lie.", chooser), body, scrubbing, quotas);
}

async function scrub(signal) {
  const [facts, meter] = [h("div"), h("div")];
  const start = button("Scrub now", () => post("scrub").then(() => get("scrub", {}, signal)).then(show));

  function show({ period, progress, finished, due, healed, faults }) {
    const busy = progress !== null;
    start.ariaDisabled = busy;
    fill(meter, busy && bar(progress, 1, "Scrub"));
    fill(facts,
      faults > 0 && h("p.warning", `${count(faults, "place")} could not be read from any device. Run fsgate check to learn which files are hurt.`),
      figures([
        busy ? ["Under way", `${Math.floor(progress * 100)}%`] : ["Next", period === null ? "Not set" : due ? day(due) : "Soon"],
        ["Last finished", finished ? day(finished) : "Never"],
        ["Bad copies healed", number(healed)],
        ["Beyond healing", number(faults)],
      ]));
  }

  await watch("scrub", {}, signal, show);
  const purpose = h("p.policy", "The scrub reads everything in the background, and heals a bad copy from the mirror’s good one.");
  return h("div", h("h2", "Scrub"), h("div.scrub", purpose, start, meter), facts);
}

function diskMap({ cell, used, chosen, extents, total }, path) {
  const cells = used.map((share, at) => {
    const square = h(chosen[at] ? "i.chosen" : share ? "i.used" : "i");
    if (share) square.style.setProperty("--share", 0.35 + 0.65 * share);
    return square;
  });
  const span = cell * used.length;
  const scale = `Each square is ${size(cell)}.` + (span < total ? ` All is free beyond the first ${size(span)}.` : "");
  const key = (kind, ...text) => h("span", h(kind), text);
  return h("figure.plaque.extents",
    h("div.squares", { role: "img", "aria-label": "The disk’s extents" }, cells),
    h("figcaption",
      path && key("i.chosen", name(path), `, in ${count(extents, "extent")}`),
      key("i.used", "In use"), key("i", "Free"), h("span.scale", scale)));
}
