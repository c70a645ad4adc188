// The Accounts view: administrators manage accounts, passwords, quotas and groups.

import { reportCreators } from "../files/share.js";
import { get, post, watch } from "../lib/api.js";
import { ask, field, input, mistake, modal } from "../lib/dialogs.js";
import { bar, button, fill, h, heading, menu, table } from "../lib/dom.js";
import { count, name, number, size } from "../lib/format.js";
import { notify } from "../lib/notices.js";
import { changePassword, edinburghNote, passwordStates } from "../passwords.js";

const PRIVILEGES = {
  admin: "Manages accounts, and controls every file",
  readall: "Reads every file",
  bypass: "Passes every check",
  bootarea: "Keeps the Edinburgh boot files",
};
const NO_ONE = "/"; // No account can have this name.
const LIST = new Intl.ListFormat("en-GB");
const fieldList = (keys) => LIST.format(keys.map((key) => key.replaceAll("_", " ")));

export async function showAccounts(main, { account: me, signal }) {
  const body = h("div");
  let groups;

  function draw(known) {
    const focused = body.contains(document.activeElement) && document.activeElement.ariaLabel;
    groups = known.groups;
    const act = (label, subject, work) => h("button.quiet", { "aria-label": `${label} ${subject}`, onclick: () => work().then(refresh) }, label.split(" ")[0]);
    const members = (group) => known.accounts.filter((each) => each.groups.includes(group.name)).map((each) => each.name);
    fill(body,
      table([
        ["Account", ".who", accountCell],
        ["Passwords", ".passwords.wide", passwordStates],
        ["Holds", ".holds", usageCell],
        ["Groups", ".wide", (each) => each.groups.join(", ")],
        ["Privileges", ".wide", (each) => each.privileges.join(", ")],
        ["", ".number.acts", (each) => [
          act("Edit", each.name, () => edit(each, groups)),
          act("Password of", each.name, () => changePassword(each, { own: each.name === me.name })),
          each.name !== me.name && act("Remove", each.name, () => remove(each, known.accounts)),
        ]],
      ], known.accounts),
      Object.keys(known.ownerless).length > 0 && [h("h2", "Removed accounts that still own files"), table([
        ["Owner", ".who", ([owner]) => owner],
        ["Files and folders", "", ([, files]) => number(files)],
        ["", ".number.acts", ([owner]) => act("Give the files of", owner, () => give(owner, known.accounts))],
      ], Object.entries(known.ownerless))],
      h("h2", "Groups"),
      table([
        ["Group", ".who", (group) => name(group.name)],
        ["Members", "", (group) => members(group).join(", ") || h("i", "no one")],
        ["", ".number.acts", (group) => !group.fixed && act("Remove group", group.name, () => removeGroup(group, members(group)))],
      ], groups));
    if (focused) ([...body.querySelectorAll("button")].find((each) => each.ariaLabel === focused) ?? main).focus();
  }

  const addGroup = () => ask({ title: "New group", field: "Name", confirm: "Make group", act: (name) => post("groups/add", { name }) });
  const refresh = await watch("accounts", {}, signal, draw);
  fill(main, heading("Accounts", "Who may log on, in every world. Changes apply at once.",
    button("New group", () => addGroup().then(refresh)), button("New account", () => edit(null, groups).then(refresh), "primary")), body);
}

function accountCell(account) {
  const tag = (text) => [" ", h("span.tag", text)];
  return [
    name(account.name),
    account.governed.length > 0 && tag("in the YAML"),
    !account.enabled && tag("disabled"),
    account.passwords.main === "closed" && account.passwords.filestore === "closed" && tag("no password"),
    h("div.address", account.full_name && [name(account.full_name), " · "], name(account.home)),
    account.edinburgh_name !== account.name.toUpperCase() && h("div.address", `${account.edinburgh_name} in 1977 and 1983`),
    h("div.passwords.narrow", passwordStates(account)),
  ];
}

function usageCell({ name, used, quota }) {
  return quota === null ? [size(used), h("i", ", no limit")] : [`${size(used)} of ${size(quota)}`, bar(used, quota, name)];
}

/** Format a size without rounding, in the largest unit that divides it. */
function exactSize(bytes) {
  const power = [4, 3, 2, 1].find((each) => bytes && bytes % 1024 ** each === 0);
  return power ? `${bytes / 1024 ** power} ${"KMGT"[power - 1]}iB` : `${bytes} B`;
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
    if (Number(changes.quota) > 0) throw mistake(`Give the quota a unit, as in ${changes.quota} MiB.`);
    if (account) await rebase(changes, before, account.name);
    const saved = await post(account ? "accounts/change" : "accounts/add", { name: account?.name, ...changes });
    const passing = governed.filter((key) => key in changes);
    if (passing.length) notify(`Saved until the next start or reload, which sets ${saved.name}’s ${fieldList(passing)} from the YAML.`, { fault: true });
    else notify(account ? `Saved ${saved.name}.` : `Added ${saved.name}, with the home ${saved.home}.${edinburghNote(saved)}`);
    if (account?.groups.some((group) => !saved.groups.includes(group))) reportCreators([saved.name]);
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

/** Apply the boxes that the user changed to the account as it is now, since another administrator may have changed others. */
async function rebase(changes, before, name) {
  const now = (await get("accounts")).accounts.find((each) => each.name === name) ?? before;
  for (const key of ["groups", "privileges"].filter((key) => key in changes)) {
    const ticked = changes[key].filter((each) => !before[key].includes(each));
    const unticked = before[key].filter((each) => !changes[key].includes(each));
    changes[key] = [...now[key].filter((each) => !unticked.includes(each)), ...ticked];
  }
}

/** Return the menu that asks who gets an account's files. `others` are the accounts that could. */
function heirMenu(others, more = []) {
  const choices = menu("Who gets its files", [["", "Choose…"], ...others.map((each) => [each.name, each.name]), ...more], "");
  choices.required = true;
  return choices;
}

async function remove({ name, home, governed, files, used }, accounts) {
  const heir = (files > 1 || used > 0) && heirMenu(accounts.filter((each) => each.name !== name), [[NO_ONE, "No one, for now"]]);
  const filesTo = () => (heir && heir.value !== NO_ONE ? heir.value : null);
  const detail = [
    "Its logons end at once. This cannot be undone.",
    heir && `It owns ${count(files, "item")}, of ${size(used)}. They stay where they are, in ${home} or elsewhere, and count against their new owner’s quota.`,
    heir && field("Who gets its files", heir),
    governed.length > 0 && "Remove it from the YAML too, or the next start will add it again.",
  ];
  const act = () => post("accounts/remove", { name, files_to: filesTo() });
  if (await ask({ title: `Remove ${name}?`, detail, confirm: "Remove", grave: true, act })) notify(`Removed ${name}.${filesTo() ? ` Its files are now ${filesTo()}’s.` : ""}`);
}

/** Give away the files that a removed account has left. `name` is its `#ID`. */
async function give(name, accounts) {
  const heir = heirMenu(accounts);
  const detail = ["They stay where they are, and count against their new owner’s quota.", field("Who gets its files", heir)];
  const act = () => post("accounts/remove", { name, files_to: heir.value });
  if (await ask({ title: `Give away the files of ${name}`, detail, confirm: "Give", act })) notify(`The files of ${name} are now ${heir.value}’s.`);
}

async function removeGroup({ name }, members) {
  const detail = "What files grant or deny to it will apply to no one. If the YAML names it, the next start makes a new group of that name.";
  const act = () => post("groups/remove", { name });
  if (await ask({ title: `Remove the group ${name}?`, detail, confirm: "Remove", grave: true, act })) reportCreators(members);
}
