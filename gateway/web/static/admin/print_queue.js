// The Print queue view: the Edinburgh spooler's jobs.

import { post, watch } from "../lib/api.js";
import { ask } from "../lib/dialogs.js";
import { figures, fill, h, heading, table } from "../lib/dom.js";
import { moment, name, number, plain, size } from "../lib/format.js";

const COLUMNS = [
  ["File", ".code", (job) => [name(job.name), " ", job.printing && h("span.tag", "printing")]],
  ["From", "", (job) => job.owner || h("i", "not logged on")],
  ["Size", ".number", (job) => size(job.size)],
  ["Queued", ".wide.number", (job) => moment(job.queued)],
];

export async function showQueue(main, { signal }) {
  const body = h("div");
  const cancel = (job) => ask({
    title: `Cancel ${plain(job.name)}?`, detail: "It is deleted from the queue, and is not printed.", confirm: "Cancel job", decline: "Keep", grave: true,
    act: () => post("queue/cancel", { name: job.name }),
  }).then(refresh);
  const acts = ["", ".number.acts", (job) => h("button.quiet", { "aria-label": `Cancel ${job.name}`, onclick: () => cancel(job) }, "Cancel")];
  const refresh = await watch("queue", {}, signal, ({ state, fault, jobs }) => fill(body,
    figures([
      ["Printer", state[0].toUpperCase() + state.slice(1)],
      ["Files", number(jobs.length)],
      ["To print", size(jobs.reduce((sum, job) => sum + job.size, 0))],
    ]),
    fault && h("p.warning", fault),
    table([...COLUMNS, acts], jobs, "Nothing is waiting to be printed.")));
  fill(main, heading("Print queue", "What Edinburgh clients have sent to the line printer, next first."), body);
}
