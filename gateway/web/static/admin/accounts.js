// The Accounts view: administrators manage accounts, passwords, quotas and groups.

import { get, post } from "../lib/api.js";
import { ask, field, input, modal } from "../lib/dialogs.js";
import { bar, button, fill, h, heading, menu, table } from "../lib/dom.js";
import { name, size } from "../lib/format.js";
import { notify } from "../lib/notices.js";

const PRIVILEGES = {
  admin: "Manages accounts, and controls every file",
  readall: "Reads every file",
  bypass: "Passes every check",
  bootarea: "Keeps the Edinburgh boot files",
};
const PASSWORDS = [["main", "Main password"], ["filestore", "Edinburgh logon password"], ["directory", "1977 directory password"]];
const LIST = new Intl.ListFormat("en-GB");
const fieldList = (keys) => LIST.format(keys.map((key) => key.replaceAll("_", " ")));

export async function showAccounts(main, { account: me, signal }) {
  const body = h("div");
  let groups;

  async function refresh() {
    const known = await get("accounts", {}, signal);
    const focused = body.contains(document.activeElement) && document.activeElement.ariaLabel;
    groups = known.groups;
    const act = (label, subject, work) => h("button.quiet", { "aria-label": `${label} ${subject}`, onclick: () => work().then(refresh) }, label.split(" ")[0]);
    const members = (group) => known.accounts.filter((each) => each.groups.includes(group.name)).map((each) => each.name);
    fill(body,
      table([
        ["Account", ".who", accountCell],
        ["Holds", ".holds", usageCell],
        ["Groups", ".wide", (each) => each.groups.join(", ")],
        ["Privileges", ".wide", (each) => each.privileges.join(", ")],
        ["", ".number.acts", (each) => [
          act("Edit", each.name, () => edit(each, groups)),
          act("Password of", each.name, () => password(each, me)),
          each.name !== me.name && act("Remove", each.name, () => remove(each)),
        ]],
      ], known.accounts),
      h("h2", "Groups"),
      table([
        ["Group", ".who", (group) => name(group.name)],
        ["Members", "", (group) => members(group).join(", ") || h("i", "no one")],
        ["", ".number.acts", (group) => !group.fixed && act("Remove group", group.name, () => removeGroup(group))],
      ], groups));
    if (focused) ([...body.querySelectorAll("button")].find((each) => each.ariaLabel === focused) ?? main).focus();
  }

  const addGroup = () => ask({ title: "New group", field: "Name", confirm: "Make group", act: (name) => post("groups/add", { name }) });
  await refresh();
  fill(main, heading("Accounts", "Who may log on, in every world. Changes apply at once.",
    button("New group", () => addGroup().then(refresh)), button("New account", () => edit(null, groups).then(refresh), "primary")), body);
}

function accountCell(account) {
  const tag = (text) => [" ", h("span.tag", text)];
  return [
    name(account.name),
    account.governed.length > 0 && tag("in the YAML"),
    !account.enabled && tag("disabled"),
    account.passwords.main === "closed" && tag("no password"),
    h("div.address", account.full_name && [name(account.full_name), " · "], name(account.home)),
  ];
}

function usageCell({ name, used, quota }) {
  return quota === null ? [size(used), h("i", ", no limit")] : [`${size(used)} of ${size(quota)}`, bar(used, quota, name)];
}

/** Format a size without rounding, in the largest unit that divides it. */
function exactSize(bytes) {
  const power = [4, 3, 2, 1].find((each) => bytes && bytes % 1024 ** each === 0);
  return power ? `${bytes / 1024 ** power} ${"KMGT"[power - 1]}iB` : String(bytes);
}

function checkboxes(title, options, held) {
  const element = h("fieldset", h("legend", title), options.map(([value, hint]) =>
    h("label.check", h("input", { type: "checkbox", value, checked: held.includes(value) }), name(value), hint && h("small", hint))));
  return { element, chosen: () => [...element.querySelectorAll(":checked")].map((box) => box.value) };
}

/** Show the dialog that edits an account, or adds one if `account` is null. Only changed fields are sent. */
async function edit(account, groups) {
  const { full_name = "", home = "", quota = null, enabled = true, governed = [] } = account ?? {};
  const texts = {
    name: input({ required: true, maxlength: 64 }),
    password: input({ type: "password", autocomplete: "new-password" }),
    full_name: input({ value: full_name }),
    home: input({ value: home, required: Boolean(account), placeholder: "/name" }),
    quota: input({ value: quota === null ? "" : exactSize(quota), placeholder: "No limit" }),
  };
  const memberships = checkboxes("Groups", groups.map((group) => [group.name]), account?.groups ?? []);
  const privileges = checkboxes("Privileges", Object.entries(PRIVILEGES), account?.privileges ?? []);
  const allowed = h("input", { type: "checkbox", checked: enabled });
  const read = () => ({
    ...Object.fromEntries(Object.entries(texts).map(([key, text]) => [key, text.value])),
    quota: texts.quota.value.trim() || null, groups: memberships.chosen(), privileges: privileges.chosen(), enabled: allowed.checked,
  });
  const before = read();

  async function act() {
    const changes = Object.fromEntries(Object.entries(read()).filter(([key, value]) => JSON.stringify(value) !== JSON.stringify(before[key])));
    const saved = await post(account ? "accounts/change" : "accounts/add", { name: account?.name, ...changes });
    const passing = governed.filter((key) => key in changes);
    if (passing.length) notify(`Saved until the next start or reload, which sets ${saved.name}’s ${fieldList(passing)} from the YAML.`, { fault: true });
    else notify(account ? `Saved ${saved.name}.` : `Added ${saved.name}, with the home ${saved.home}.${edinburghNote(saved)}`);
  }

  await modal({
    title: account ? account.name : "New account",
    answers: { yes: account ? "Save" : "Add account" },
    style: "roomy",
    act,
    body: [
      governed.length > 0 && h("p.warning", `This account is in the YAML. Each start or reload sets its ${fieldList(governed)} from there, so a change to those lasts only until then.`),
      h("div.pairs",
        !account && [field("Name", texts.name), field("Password", texts.password, "Without one it cannot log on.")],
        field("Full name", texts.full_name),
        field("Quota", texts.quota, "Such as 10 MiB."),
        field("Home", texts.home, account && "Changing it moves no file.")),
      memberships.element,
      privileges.element,
      account && h("fieldset", h("legend", "Logon"), h("label.check", allowed, "Enabled", h("small", "Disabling ends its logons at once"))),
    ],
  });
}

const edinburghNote = ({ passwords }) => (passwords.main === "set" && passwords.filestore === "closed" ? " Its Edinburgh logon is closed until that has a password." : "");

async function password(account, me) {
  const which = menu("Which", PASSWORDS.map(([key, title]) => [key, `${title} (${account.passwords[key]})`]), "main");
  const [first, again] = [0, 1].map(() => input({ type: "password", autocomplete: "new-password" }));
  const closed = h("input", { type: "checkbox", onchange: () => (first.disabled = again.disabled = closed.checked) });

  async function act() {
    if (!closed.checked && first.value !== again.value) throw Object.assign(new Error("The two do not match."), { status: 400 });
    const saved = await post("accounts/password", { name: account.name, which: which.value, password: closed.checked ? null : first.value });
    notify(`${closed.checked ? "Closed" : "Changed"} ${saved.name}’s password.${edinburghNote(saved)}`);
  }

  await modal({
    title: `Password of ${account.name}`,
    answers: { yes: "Save" },
    act,
    body: [
      h("p", `A new logon password ends ${account.name === me.name ? "your other" : "its"} logons, in every protocol.`),
      account.governed.length > 0 && h("p", "The YAML gives only the first password, so a change here lasts."),
      field("Which", which, "The last two are a letter and up to five letters or digits."),
      field("New password", first),
      field("Again", again),
      h("label.check", closed, "Close it, so that no password matches"),
    ],
  });
}

function remove({ name, home, governed }) {
  const detail = [
    `Its logons end at once. Its files stay, in ${home}. This cannot be undone.`,
    governed.length > 0 && "Remove it from the YAML too, or the next start will add it again.",
  ];
  return ask({ title: `Remove ${name}?`, detail, confirm: "Remove", grave: true, act: () => post("accounts/remove", { name }) });
}

function removeGroup({ name }) {
  const detail = "What files grant or deny to it will apply to no one. If the YAML names it, the next start makes a new group of that name.";
  return ask({ title: `Remove the group ${name}?`, detail, confirm: "Remove", grave: true, act: () => post("groups/remove", { name }) });
}
