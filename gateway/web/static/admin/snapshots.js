// The Snapshots view: administrators take, browse and remove snapshots.

import { evictionText } from "../files/history.js";
import { get, place, post } from "../lib/api.js";
import { ask, field, input, modal } from "../lib/dialogs.js";
import { button, fill, h, heading, table } from "../lib/dom.js";
import { moment, name, size } from "../lib/format.js";
import { notify } from "../lib/notices.js";

export async function showSnapshots(main, { signal }) {
  const body = h("div");
  const columns = [
    ["Snapshot", ".who", (each) => [moment(each.taken), each.automatic && [" ", h("span.tag", each.account ? ["undo for ", name(each.account)] : "automatic")], h("div.address", name(each.name))]],
    ["Frees", ".number", (each) => size(each.frees)],
    ["", ".number.acts", (each) => [
      h("a.button", { href: place("files", { path: "/", snapshot: each.name }), "aria-label": `Browse ${each.name}` }, "Browse"),
      h("button.quiet", { "aria-label": `Remove ${each.name}`, onclick: () => remove(each) }, "Remove"),
    ]],
  ];

  async function refresh() {
    const [{ snapshots, schedule }, { evicted }] = await Promise.all([get("snapshots", {}, signal), get("past", {}, signal)]);
    fill(body, policy(schedule), evicted.length > 0 && h("p.warning", evictionText(evicted)),
      table(columns, snapshots.toReversed(), "There is no snapshot yet."));
    if (document.activeElement === document.body) main.focus();
  }

  async function take() {
    const wanted = input({});
    const act = async () => notify(`Took the snapshot ${(await post("snapshots/take", { name: wanted.value || null })).name}.`);
    const body = [
      h("p", "It copies no data, counts against no quota, and stays until it is removed."),
      field("Name", wanted, "Without one, it is named by the time."),
    ];
    if (await modal({ title: "Take a snapshot", body, answers: { yes: "Take" }, act })) await refresh();
  }

  async function remove({ name, frees }) {
    const detail = `This frees ${size(frees)}. Whatever only this snapshot holds is gone for good.`;
    if (await ask({ title: `Remove ${name}?`, detail, confirm: "Remove", grave: true, act: () => post("snapshots/remove", { name }) })) await refresh();
  }

  await refresh();
  fill(main, heading("Snapshots", "The whole store, as it was at one moment.", button("Take a snapshot", take, "primary")), body);
}

function policy(schedule) {
  if (!schedule) return h("p.warning", "None is taken automatically, so deleting has no Undo. To change that, set snapshots under store in the YAML.");
  const kept = Object.entries(schedule).filter(([, many]) => many).map(([period, many]) => `${many} ${period}`);
  const periodic = kept.length ? `The store keeps ${new Intl.ListFormat("en-GB").format(kept)}, and takes one` : "The store takes one";
  return h("p.policy", `${periodic} before the console deletes anything. Automatic ones give way when room is needed, starting with those of the account that needs it.`);
}
