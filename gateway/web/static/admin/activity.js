// The Activity view: the audit log, newest first, filtered by user, path and event.

import { get, place } from "../lib/api.js";
import { input } from "../lib/dialogs.js";
import { button, fill, h, heading, menu, table } from "../lib/dom.js";
import { clock, day, name, number, world } from "../lib/format.js";

const PAGE = 100;
const EVENTS = ["logon", "logon-refused", "write", "mkdir", "link", "rename", "remove", "permit", "set", "restore", "repair", "init", "snapshot", "account", "lost"];

const text = (value) => name(String(value ?? ""));

const COLUMNS = [
  ["When", ".when", ({ seconds }) => [h("span", day(seconds)), " ", h("span", clock(seconds))]],
  ["Who", ".actor", ({ user, protocol, client }) => [
    user ? text(user) : h("i", "no account"), h("div.address", world(String(protocol ?? "")), " ", text(client))]],
  ["What", ".deed", (record) => [
    h("span.tag", text(record.event)), " ", text(record.path ?? record.name),
    record.to != null && [" → ", text(record.to)],
    h("div.address", text(remarks(record)))]],
];

function remarks({ version, detail, count }) {
  return [version && `version ${version}`, detail, count && `${number(Number(count))} in all`].filter(Boolean).join(", ");
}

/** Return the record on a line as an array of one, or of none if the line is torn or foreign. */
function parse(line) {
  try {
    const record = JSON.parse(line);
    const seconds = Date.parse(record.time) / 1000;
    const flat = Object.values(record).every((value) => value === null || typeof value !== "object");
    return flat && record.event && Number.isFinite(seconds) ? [{ ...record, seconds }] : [];
  } catch {
    return [];
  }
}

export async function showActivity(main, { parameters, signal }) {
  const [user, path, event] = ["user", "path", "event"].map((key) => parameters[key] || null);
  const filters = {
    user: input({ type: "search", value: user, placeholder: "User", "aria-label": "User" }),
    path: input({ type: "search", value: path, placeholder: "Part of a path", "aria-label": "Path" }),
    event: menu("Event", [["", "Every event"], ...EVENTS.map((each) => [each, each])], event, () => form.requestSubmit()),
  };
  const body = h("div.activity");
  const form = h("form.tools.activity-filters", { onsubmit }, Object.values(filters), h("button.plain", "Show"));
  let search;

  function onsubmit(submission) {
    submission.preventDefault();
    const wanted = Object.fromEntries(Object.entries(filters).map(([key, { value }]) => [key, value.trim() || null]));
    history.replaceState(null, "", place("activity", wanted));
    return start(wanted);
  }

  function start(wanted) {
    search?.abort();
    search = new AbortController();
    const records = [];
    const stop = AbortSignal.any([signal, search.signal]);
    let before, fault;

    async function show(many) {
      while (records.length < many && before !== 0) {
        const page = await get("activity", { ...wanted, before }, stop);
        records.push(...page.lines.flatMap(parse));
        ({ before, fault } = page);
      }
      const older = (before > 0 || records.length > many) && button("Show older", async () => {
        older.disabled = true;
        await show(many + PAGE).finally(() => (older.disabled = false));
      });
      const nothing = Object.values(wanted).some(Boolean) ? "Nothing in the log matches." : "The log is empty.";
      fill(body, Boolean(fault) && h("p.warning", fault), table(COLUMNS, records.slice(0, many), nothing), older);
    }
    return show(PAGE);
  }

  await start({ user, path, event });
  fill(main, heading("Activity", "Who logged on, and who changed what, newest first."), form, body);
}
