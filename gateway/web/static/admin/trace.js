// The Trace view: live requests and replies, decoded in their papers' terms.

import { hexDump } from "../files/preview.js";
import { get, url } from "../lib/api.js";
import { button, fill, h, heading } from "../lib/dom.js";
import { WORLDS, clock, world } from "../lib/format.js";

const KEPT = 1000;
const RECONNECT_AFTER = 2000;

export function showTrace(main, { signal }) {
  const events = [];
  let paused = false;
  let due = false;
  const lines = h("ol");
  const tape = h("div.tape.plaque", { tabindex: 0, role: "region", "aria-label": "Trace" }, lines);
  const state = h("span.tag", { role: "status" }, "connecting");
  const protocol = h("select", { "aria-label": "Protocol", onchange: draw },
    h("option", { value: "" }, "Every protocol"), Object.keys(WORLDS).map((key) => h("option", key)));
  const search = h("input", { type: "search", placeholder: "Client or text", "aria-label": "Filter", oninput: draw });
  const hex = h("input", { type: "checkbox", onchange: draw });
  const pause = button("Pause", () => {
    fill(pause, (paused = !paused) ? "Resume" : "Pause");
    draw();
  });
  const clear = button("Clear", () => {
    events.length = 0;
    draw();
  });

  function wanted(event) {
    const text = `#${event.client} ${event.peer} ${event.text}`.toLowerCase();
    return event.missed || (["", event.protocol].includes(protocol.value) && text.includes(search.value.toLowerCase()));
  }

  function line(event) {
    if (event.missed) return h("li.missed", `${event.missed} went by too fast to show`);
    const raw = Uint8Array.from(event.raw.match(/../g) ?? [], (pair) => parseInt(pair, 16));
    return h(`li.${event.direction}`,
      h("time", clock(event.time)),
      world(event.protocol),
      h("span.who", { title: event.peer }, `#${event.client}`),
      h("span.arrow", { role: "img", "aria-label": event.direction }, event.direction === "request" ? "→" : "←"),
      h("div.text", event.text, raw.length > 0 && h("pre", hexDump(raw, 16))));
  }

  function draw() {
    const following = tape.scrollHeight - tape.scrollTop - tape.clientHeight < 40;
    tape.classList.toggle("hex", hex.checked);
    fill(lines, events.filter(wanted).map((event) => (event.line ??= line(event))));
    if (following) tape.scrollTop = tape.scrollHeight;
  }

  let source;

  function connect() {
    if (signal.aborted) return;
    source = new EventSource(url("trace"));
    source.onopen = () => fill(state, "live");
    source.onmessage = receive;
    source.onerror = () => {
      source.close(); // The browser itself would give up after any refusal.
      fill(state, "cut off; trying again");
      setTimeout(connect, RECONNECT_AFTER);
      get("account", {}, signal).catch((error) => error.status === 401 && Promise.reject(error));
    };
  }

  function receive({ data }) {
    events.push(...JSON.parse(data));
    events.splice(0, events.length - KEPT);
    if (paused || due) return;
    due = true;
    requestAnimationFrame(() => {
      due = false;
      draw();
    });
  }

  connect();
  signal.addEventListener("abort", () => source.close());
  fill(main,
    heading(["Trace ", state], "Each request and reply, with passwords masked.",
      protocol, search, h("label.check", hex, "Hex"), pause, clear),
    tape);
}
