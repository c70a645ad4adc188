// The dialog that changes one of an account's three passwords, and the words for their states.

import { post } from "./lib/api.js";
import { field, input, modal, mistake } from "./lib/dialogs.js";
import { h, menu } from "./lib/dom.js";
import { notify } from "./lib/notices.js";

const PASSWORDS = {
  main: { title: "Main password", short: "Main" },
  filestore: { title: "Edinburgh logon password", short: "Edinburgh" },
  directory: { title: "1977 directory password", short: "Directory" },
};
const STATES = { set: "set", closed: "closed", null: "open to all" };

const stateText = ({ passwords, filestore_follows: follows = true }, key) =>
  STATES[passwords[key]] + (key === "filestore" && passwords[key] === "set" && !follows ? " apart" : "");

/** Return a line for each of the account's passwords, with its state. */
export const passwordStates = (account) => Object.entries(PASSWORDS).map(([key, { short }]) =>
  h("div", `${short}: `, h({ null: "b.unwell", closed: "i", set: "span" }[account.passwords[key]], stateText(account, key))));

/** Return a sentence if the Edinburgh logon is not as the main password would lead one to expect. */
export function edinburghNote({ passwords: { main, filestore }, filestore_follows: follows }) {
  if (filestore === "null") return " Any password opens the Edinburgh logon.";
  if (filestore === "set") return follows ? "" : " The Edinburgh logon keeps its own password.";
  return main === "set" ? " The Edinburgh logon is closed until it has a password." : "";
}

/** Show the dialog. For one's `own` account it asks for the present password, and needs no privilege. */
export async function changePassword(account, { own }) {
  const which = menu("Which", Object.entries(PASSWORDS).map(([key, { title }]) => [key, `${title} (${stateText(account, key)})`]), "main");
  const present = input({ type: "password", autocomplete: "current-password", required: true });
  const [first, again] = [0, 1].map(() => input({ type: "password", autocomplete: "new-password" }));
  const closed = h("input", { type: "checkbox", onchange: () => (first.disabled = again.disabled = closed.checked) });

  async function act() {
    if (!closed.checked && first.value !== again.value) throw mistake("The two do not match.");
    const change = { name: account.name, which: which.value, password: closed.checked ? null : first.value };
    const saved = await (own ? post("account/password", { ...change, present: present.value }) : post("accounts/password", change)).catch((error) => {
      throw error.kind === "BadPassword" ? mistake("That is not your present password.") : error;
    });
    notify(`${closed.checked ? "Closed" : "Changed"} ${own ? "your" : `${saved.name}’s`} password.${which.value === "main" ? edinburghNote(saved) : ""}`);
  }

  await modal({
    title: own ? "Your passwords" : `Password of ${account.name}`,
    answers: { yes: "Save" },
    act,
    body: [
      h("p", `Changing the main or the Edinburgh password ends ${own ? "your other logons" : "its logons"}, in every protocol.`),
      account.governed?.length > 0 && h("p", "The YAML gives only the first password, so a change here lasts."),
      own && field("Present main password", present),
      field("Which", which, "The last two are a letter and up to five letters or digits. The Edinburgh password follows the main one until it is set apart."),
      field("New password", first),
      field("Again", again),
      h("label.check", closed, "Close it, so that no password matches"),
    ],
  });
}
