// The Print queue view: the Edinburgh spooler's jobs.

import { watch } from "../lib/api.js";
import { figures, fill, h, heading, table } from "../lib/dom.js";
import { moment, name, number, size } from "../lib/format.js";

const COLUMNS = [
  ["File", ".code", (job) => [name(job.name), " ", job.printing && h("span.tag", "printing")]],
  ["From", "", (job) => job.owner || h("i", "not logged on")],
  ["Size", ".number", (job) => size(job.size)],
  ["Queued", ".wide.number", (job) => moment(job.queued)],
];

export async function showQueue(main, { signal }) {
  const body = h("div");
  await watch("queue", {}, signal, ({ state, fault, jobs }) => fill(body,
    figures([
      ["Printer", state[0].toUpperCase() + state.slice(1)],
      ["Files", number(jobs.length)],
      ["To print", size(jobs.reduce((sum, job) => sum + job.size, 0))],
    ]),
    fault && h("p.warning", fault),
    table(COLUMNS, jobs, "Nothing is waiting to be printed.")));
  fill(main, heading("Print queue", "What Edinburgh clients have sent to the line printer, next first."), body);
}
