// Modal dialogs and their form fields.

import { button, fill, h } from "./dom.js";

/**
 * Show `body`, with a button for each of `answers`, which is `{value: label}` and ends with the main one.
 * Resolves to the value chosen, or to null. `act(value)` runs first, and if the gateway refuses it the dialog shows the error and stays open.
 */
export function modal({ title, body, answers = {}, decline = "Cancel", grave = false, style = "plain", act }) {
  const refusal = h("p.refusal", { role: "alert" });
  const buttons = Object.entries(answers).map(([value, label], at, all) =>
    h(at < all.length - 1 ? "button" : grave ? "button.primary.grave" : "button.primary", { value }, label));
  let busy = false;

  async function onsubmit(event) {
    event.preventDefault();
    if (busy) return;
    busy = true;
    fill(refusal);
    try {
      await act?.(event.submitter.value);
      if (act) dispatchEvent(new Event("actiondone"));
      dialog.close(event.submitter.value);
    } catch (error) {
      if (error.status === undefined || error.status === 401 || !dialog.open) throw error;
      fill(refusal, error.message);
      refusal.nextSibling.scrollIntoView({ block: "nearest" });
    } finally {
      busy = false;
    }
  }

  const dialog = h(`dialog.${style}`, { "aria-label": title },
    h("form", { onsubmit }, h("h2", title), body, refusal, h("div.tools.answers", button(decline, () => dialog.close()), buttons)));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue || null);
    });
  });
}

/** Return an error for a dialog's `act` to throw, which the dialog shows as it does a refusal. */
export const mistake = (sentence) => Object.assign(new Error(sentence), { status: 400 });

export function closeDialogs() {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
}

export const input = (attributes) => h("input", { spellcheck: "false", autocapitalize: "none", autocomplete: "off", ...attributes });

export const field = (title, control, hint) => h("div.field", h("label", title, control), hint && h("small", hint));

/** Ask for confirmation, or with `field` for text to pass to `act`. Resolves to true if the user confirmed. */
export async function ask({ title, detail, field: label, value = "", confirm, decline, grave, act }) {
  const text = label && input({ value, required: true });
  const body = [[detail].flat().map((words) => words && (words.nodeType ? words : h("p", words))), text && field(label, text)];
  const answer = modal({ title, body, answers: { yes: confirm }, decline, grave, act: () => act?.(text?.value) });
  text?.select();
  return Boolean(await answer);
}
