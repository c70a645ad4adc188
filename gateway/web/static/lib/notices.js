// The notices at the foot of the page: running jobs, and the latest message of each kind.

import { modal } from "./dialogs.js";
import { bar, button, fill, h, icon } from "./dom.js";
import { number, plain } from "./format.js";

const FAULTS = "[data-kind=fault], [data-kind=outcome]";
const strip = document.getElementById("notices");
const jobs = new Set();

/** Return the `text` and `request` of the Undo that this tab is offering, or null. They outlast a reload. */
export const offeredUndo = () => JSON.parse(sessionStorage.getItem("undo"));

export function withdrawUndo() {
  sessionStorage.removeItem("undo");
  strip.querySelector("[data-kind=undo]")?.remove();
}

/**
 * Show a notice, in place of the last of its `kind`. An ordinary one expires, and a fault lasts until the view changes
 * or something that the user does afterwards succeeds.
 * One with `undo`, which is `{act, request, lead, command}`, lasts until it is used, replaced or dismissed.
 * `tally` has a job's `problems`. Returns the notice's element.
 */
export function notify(text, { fault = false, undo, tally, kind = undo ? "undo" : fault ? "fault" : "news" } = {}) {
  for (const old of strip.querySelectorAll(`[data-kind=${kind}]${kind === "eviction" ? "" : ", [data-kind=news]"}`)) old.remove();
  if (!fault) clearOldFaults();
  const dismiss = () => (undo ? withdrawUndo() : notice.remove());
  const onundo = () => {
    dismiss();
    return undo.act();
  };
  const notice = h(fault ? "div.notice.fault" : "div.notice", { role: fault && "alert", "data-kind": kind },
    h("span", plain(text)),
    tally?.failed > 1 && button("Details", () => modal({ title: "What went wrong", body: problems(tally), decline: "Close" })),
    undo && button("Undo", onundo),
    h("button.quiet", { "aria-label": "Dismiss", onclick: dismiss }, icon("close")),
    undo && h("small.command", `${undo.lead} `, h("code", undo.command)));
  strip.append(notice);
  if (kind === "news") setTimeout(() => notice.remove(), 6000);
  try {
    if (undo) sessionStorage.setItem("undo", JSON.stringify({ text, request: undo.request }));
  } catch {
    sessionStorage.removeItem("undo"); // The selection is too large to keep.
  }
  return notice;
}

export function problems({ failed, problems }) {
  const untold = failed - problems.length;
  return h("ul.problems", { tabindex: 0, "aria-label": "Problems" },
    problems.map((sentence) => h("li", plain(sentence))), untold > 0 && h("li", `There are ${number(untold)} more.`));
}

/** Show a notice of how a job ended, with its first problem if it had any. A fault in redrawing the view does not replace it. */
export function report(text, tally, { fault = false, undo } = {}) {
  const more = tally.failed > 1 ? ` ${number(tally.failed - 1)} more had trouble too.` : "";
  fault ||= tally.failed > 0;
  notify(tally.failed ? `${text} ${tally.problems[0]}${more}` : text, { fault, undo, tally, kind: fault && !undo ? "outcome" : undefined });
}

export function clearNotices() {
  for (const notice of strip.querySelectorAll(`${FAULTS}, [data-kind=stale], [data-kind=news]`)) notice.remove();
}

function clearOldFaults() {
  for (const notice of strip.querySelectorAll("[data-old]")) notice.remove();
}

// A fault is old once the user has gone on to something else, so one job's success never hides another's failure unseen.
for (const gesture of ["click", "submit", "drop"]) {
  addEventListener(gesture, () => strip.querySelectorAll(FAULTS).forEach((notice) => notice.toggleAttribute("data-old", true)), { capture: true });
}
addEventListener("actiondone", clearOldFaults);

/** Run `work(show, signal)` under a notice with Cancel. `show(text, part, whole)` updates its progress. */
export async function withProgress(title, work, { cancellable = true } = {}) {
  const job = new AbortController();
  const [words, meter] = [h("span", `${title}…`), h("div.meter")];
  const notice = h("div.notice.progress", { "aria-live": "off" }, words, meter, cancellable && button("Cancel", () => job.abort()));
  const show = (text, part, whole) => {
    fill(words, `${title}: ${text}`);
    if (whole) fill(meter, bar(part, whole, title));
  };
  strip.querySelector("[data-kind=news]")?.remove();
  strip.prepend(notice);
  if (cancellable) jobs.add(job);
  try {
    return await work(show, job.signal);
  } finally {
    jobs.delete(job);
    notice.remove();
  }
}

/** Cancel jobs and clear all notices when a logon ends, so that the next user sees none of them. */
export function endJobs() {
  for (const job of jobs) job.abort(Object.assign(new Error("The logon has ended."), { status: 401 }));
  withdrawUndo();
  fill(strip);
}

addEventListener("beforeunload", (event) => jobs.size && event.preventDefault());
