// The logon page.

import { post, url } from "./lib/api.js";
import { button, fill, h } from "./lib/dom.js";
import { WORLDS, world } from "./lib/format.js";

/** Stands for the account of a browser that has no logon. */
export const VISITOR = { visitor: true, name: "", home: "/" };

/** Show the page, with the `reason` for it if there is one. `enter` is called with the account, or with VISITOR. */
export function showLogon(main, enter, reason) {
  const name = h("input", { required: true, autocomplete: "username", autocapitalize: "none" });
  const password = h("input", { required: true, autocomplete: "current-password", type: "password" });
  const fault = h("p.refusal", { role: "alert" }, reason);

  async function onsubmit(event) {
    event.preventDefault();
    fill(fault);
    try {
      enter(await post("logon", { name: name.value, password: password.value }));
    } catch (error) {
      fill(fault, error.message);
      password.select();
    }
  }

  const browse = button("Browse without logging on", () => post("logoff").then(() => enter(VISITOR)), "quiet");
  fetch(url("account"), { credentials: "omit" }).then((answer) => answer.ok && fault.after(browse), () => {});

  const timeline = Object.entries(WORLDS).map(([protocol, { origin }]) =>
    h("li", { "data-world": protocol }, world(protocol), h("span.origin", origin)));
  fill(main, h("div.entrance",
    h("form", { onsubmit },
      h("p.wordmark", h("img", { src: "static/logo.svg", alt: "", width: 26, height: 26 }), "fsgate"),
      h("h1", "One store,", h("br"), h("em", "many worlds.")),
      h("p.lede", "A file written by any of these machines is at once readable by all the others."),
      h("label.field", "Name", name),
      h("label.field", "Password", password),
      h("button.primary", "Log on"),
      fault),
    h("ol.timeline.plaque", { "aria-label": "Protocols" }, timeline)));
  name.focus();
}
