// The Share dialog: who has access to a file or folder and why, and granting or taking it back.

import { announceChange, post } from "../lib/api.js";
import { field, modal } from "../lib/dialogs.js";
import { button, fill, h, menu } from "../lib/dom.js";
import { count, leaf, name, number, plain, shellWord } from "../lib/format.js";
import { notify } from "../lib/notices.js";

const LIST = new Intl.ListFormat("en-GB");
const LEVELS = [["read", "Read"], ["write", "Read, write, rename and delete"]];
const ROLES = { owner: "Has every right, as owner", supervisor: "Has every right, as supervisor", creator: "Has every right, as creator" };
const ORDER = ["owner", "supervisor", "granted", "creator", "password"];

const bare = (who) => who.slice(who.indexOf(":") + 1);
const title = (who) => ({ world: "Everyone", password: "Whoever quotes the owner’s directory password" })[who]
  ?? (who.startsWith("group:") ? `${bare(who)} (group)` : bare(who));

/** Return the command with which an administrator ends creators' rights in `path`. */
const creatorCure = (path) => `fsgate set -r --creator '' ${shellWord(`store:${path}`)}`;

export async function share(path) {
  const first = await post("share", { path, levels: {} });
  const choices = ["world", ...first.groups.filter((group) => !group.startsWith("group:$")), ...Object.keys(first.users)];
  const who = menu("With", [["", "Choose…"], ...choices.map((each) => [each, plain(title(each))])], "");
  const level = menu("They may", LEVELS, "read");
  const [list, status, refusal] = [h("ul.holders", { "aria-label": "Who has access" }), h("p.note", { role: "status" }), h("p.refusal", { role: "alert" })];
  const controls = h("fieldset.sharing", list, field("With", who), field("They may", level),
    button("Share", () => (who.value ? change(who.value, level.value) : fill(refusal, "Choose whom to share it with.")), "primary"));
  let changed = false;

  async function change(whom, to) {
    fill(refusal);
    fill(status, "Working…");
    controls.disabled = changed = true;
    try {
      show(await post("share", { path, levels: { [whom]: to } }));
      fill(status, `${to === "none" ? "Taken back from" : "Shared with"} ${plain(title(whom))}.`);
    } catch (error) {
      fill(status);
      if (!error.status || error.status === 401) throw error;
      fill(refusal, error.message);
    } finally {
      controls.disabled = false;
      who.focus();
    }
  }

  function show({ holders, users }) {
    const rows = merged(holders).toSorted((a, b) => ORDER.indexOf(a.why) - ORDER.indexOf(b.why));
    const total = rows.reduce((sum, row) => sum + (row.why === "owner" ? row.count : 0), 0);
    fill(list, rows.map((row) => h("li",
      h("div", h("b", name(title(row.who))), remarks(row, total, users, path).map((words) => words && h("small", words))),
      row.why === "granted" && !row.rights.includes("deny") && !bare(row.who).startsWith("#")
        && h("button.quiet", { type: "button", "aria-label": `Take back from ${title(row.who)}`, onclick: () => change(row.who, "none") }, "Take back"))));
  }

  show(first);
  const scope = h("p", "Sharing covers every version, and whatever is made here later. Administrators may have access too.");
  await modal({ title: `Share ${plain(leaf(path) || "the store")}`, body: [scope, controls, status, refusal], decline: "Done", style: "roomy" });
  if (changed) announceChange();
}

/** Say what users who have left a group still hold as creators, if anything, and how to end that. */
export async function reportCreators(users) {
  if (!users.length) return;
  const { holders } = await post("share", { path: "/", levels: {} });
  const held = holders.filter(({ who, why }) => why === "creator" && users.some((user) => who === `user:${user}`));
  if (!held.length) return;
  const many = held.reduce((sum, row) => sum + row.count, 0);
  const cure = [...new Set(held.map(({ path }) => creatorCure(path)))].join("; ");
  const creators = [...new Set(held.map(({ who }) => bare(who)))];
  notify(`${LIST.format(creators)} still ${creators.length > 1 ? "hold" : "holds"} ${count(many, "item")} as creator. To end that: ${cure}`, { kind: "creator" });
}

/** Add up the rows that differ only in their folder, as the root's do. */
function merged(holders) {
  const alike = Map.groupBy(holders, ({ who, why, rights }) => JSON.stringify([who, why, rights]));
  return [...alike.values()].map((rows) => ({ ...rows[0], count: rows.reduce((sum, row) => sum + row.count, 0) }));
}

function remarks({ who, why, rights, count: many, shut }, total, users, path) {
  const members = Object.keys(users).filter((user) => users[user].includes(who)).map((user) => plain(bare(user)));
  return [
    `${ROLES[why] ?? ability(rights)}${many < total ? `, in ${number(many)} of ${count(total, "item")}` : ""}.`,
    who === "world" && "This needs no logon.",
    who.startsWith("group:") && !members.length && "It has no members.",
    members.length > 0 && `This applies to ${LIST.format(members)}.`,
    shut.length > 0 && why !== "password" && !rights.includes("deny") && `But ${plain(`/${shut[0].join("/")}`)} is closed to them.`,
    why === "creator" && ["An administrator ends that with ", h("code", creatorCure(path))],
  ];
}

function ability(rights) {
  if (rights.includes("deny")) return `Is denied ${LIST.format(rights.filter((right) => right !== "deny"))}`;
  if (rights.join() === "obey") return "May pass through";
  const others = rights.filter((right) => right !== "obey");
  const writes = ["read", "modify", "link"].every((right) => rights.includes(right));
  return writes ? `May read and write${rights.includes("control") ? ", and share" : ""}` : others.join() === "read" ? "May read" : `Has ${LIST.format(others)}`;
}
