// The table of files, with sorting, selection and keyboard navigation. Only rows near the viewport are in the DOM.

import { h } from "../lib/dom.js";

const SPARE_ROWS = 15;
const { compare } = new Intl.Collator("en", { numeric: true });
const ORDERS = {
  name: (a, b) => compare(a.name, b.name),
  size: (a, b) => a.size - b.size,
  modified: (a, b) => a.modified - b.modified,
  owner: (a, b) => (a.owner === b.owner ? 0 : compare(a.owner, b.owner)),
};
const COLUMNS = { name: "Name", size: "Size", modified: "Modified", owner: "Owner" };
const foldersFirst = (a, b) => (b.kind === "directory") - (a.kind === "directory");
const selectable = (entry) => !entry.deleted && !entry.transient;

/** Each entry has a unique `key`. `cells(entry)` makes its cells, and `sort` is a column, after "-" if descending. */
export function makeRows({ cells, sort, signal, onselect, onsort, ondelete }) {
  let byName = [];
  let entries = [];
  let active = 0;
  let anchor = 0;
  let current = null;
  const selected = new Set();
  const drawn = new Map();
  const [above, below] = [0, 1].map(() => h("tr.spacer", { "aria-hidden": "true" }));
  const body = h("tbody", { onkeydown, onfocusin }, above, below);
  const all = h("input", { type: "checkbox", "aria-label": "Select all", onchange: () => selectAll(all.checked) });
  const titles = Object.entries(COLUMNS).map(([column, title]) =>
    h(`th.${column}`, { scope: "col" }, h("button", { type: "button", onclick: () => sortBy(column) }, title)));
  const table = h("table.rows", h("thead", h("tr", h("td.pick", h("label", all)), titles, h("td.about"))), body);
  const rowHeight = () => parseFloat(getComputedStyle(table).getPropertyValue("--row")) * parseFloat(getComputedStyle(document.documentElement).fontSize);

  function sortRows() {
    const [column, sign] = sort.startsWith("-") ? [sort.slice(1), -1] : [sort, 1];
    const order = ORDERS[column] ?? ORDERS.name;
    const key = entries[active]?.key;
    entries = byName.toSorted((a, b) => foldersFirst(a, b) || sign * order(a, b));
    if (active) active = Math.max(indexOf(key), 0) || Math.min(active, entries.length - 1);
    anchor = active = Math.max(active, 0);
    for (const title of titles) title.ariaSort = title.matches(`.${CSS.escape(column)}`) ? (sign > 0 ? "ascending" : "descending") : null;
    table.ariaRowCount = entries.length + 1;
    draw();
  }

  function sortBy(column) {
    onsort((sort = sort === column ? `-${column}` : column));
    active = 0;
    sortRows();
  }

  const indexOf = (key) => entries.findIndex((entry) => entry.key === key);

  function makeRow(entry) {
    const onclick = (event) => pick(Number(row.ariaRowIndex) - 2, event.target.checked, event.shiftKey);
    const box = selectable(entry) && h("label", h("input", { type: "checkbox", "aria-label": `Select ${entry.key}`, onclick }));
    const row = h("tr", h("td.pick", box), cells(entry));
    return row;
  }

  function draw() {
    const height = rowHeight();
    const top = -body.getBoundingClientRect().top;
    const within = (at) => Math.max(0, Math.min(at, entries.length));
    const last = within(Math.ceil((top + innerHeight) / height) + SPARE_ROWS);
    const first = within(Math.min(Math.floor(top / height), last - Math.ceil(innerHeight / height)) - SPARE_ROWS);
    const wanted = entries.slice(first, last);
    const focused = body.contains(document.activeElement);
    for (const [entry, row] of drawn) {
      if (wanted.includes(entry)) continue;
      row.remove();
      drawn.delete(entry);
    }
    above.style.height = `${first * height}px`;
    below.style.height = `${(entries.length - last) * height}px`;
    const stop = active >= first && active < last ? active : within(Math.ceil(top / height) + 3);
    let before = above;
    for (const [offset, entry] of wanted.entries()) {
      const row = drawn.get(entry) ?? makeRow(entry);
      drawn.set(entry, row);
      if (before.nextSibling !== row) before.after(row);
      updateRow((before = row), entry, first + offset, first + offset === stop);
    }
    body.tabIndex = -1;
    if (focused && !body.contains(document.activeElement)) body.focus({ preventScroll: true });
  }

  /** Update a row's state. Only one row is a tab stop, or tabbing past the list would take a press for each entry. */
  function updateRow(row, entry, index, stop) {
    row.ariaRowIndex = index + 2;
    row.ariaCurrent = entry.key === current ? "true" : null;
    row.classList.toggle("selected", selected.has(entry.key));
    for (const control of row.querySelectorAll("a, button, input")) control.tabIndex = stop ? 0 : -1;
    if (selectable(entry)) row.querySelector("input").checked = selected.has(entry.key);
  }

  const selection = () => entries.filter((entry) => selected.has(entry.key));

  function selectionChanged() {
    all.checked = selected.size > 0 && entries.every((entry) => selected.has(entry.key) || !selectable(entry));
    all.indeterminate = selected.size > 0 && !all.checked;
    onselect(selected.size);
    draw();
  }

  function pick(index, on, extend) {
    const from = extend ? anchor : index;
    for (const entry of entries.slice(Math.min(from, index), Math.max(from, index) + 1)) {
      if (on && selectable(entry)) selected.add(entry.key);
      else selected.delete(entry.key);
    }
    anchor = active = index;
    selectionChanged();
  }

  function selectAll(on) {
    selected.clear();
    if (on) for (const entry of entries.filter(selectable)) selected.add(entry.key);
    selectionChanged();
  }

  /** Scroll to a row, and return it. */
  function reveal(index) {
    active = index;
    draw();
    if (!drawn.has(entries[index])) {
      scrollBy(0, body.getBoundingClientRect().top + index * rowHeight() - innerHeight / 2);
      draw();
    }
    drawn.get(entries[index])?.scrollIntoView({ block: "nearest" });
    return drawn.get(entries[index]);
  }

  const focus = (index) => reveal(index)?.querySelector("a, button")?.focus({ preventScroll: true });

  function onfocusin({ target }) {
    const index = Number(target.closest("tr")?.ariaRowIndex) - 2;
    if (index >= 0 && index !== active) {
      active = index;
      draw();
    }
  }

  function onkeydown(event) {
    const page = Math.floor(innerHeight / rowHeight()) - 4;
    const step = { ArrowDown: 1, ArrowUp: -1, PageDown: page, PageUp: -page, End: Infinity, Home: -Infinity }[event.key];
    const entry = entries[active];
    if (!entry || event.altKey) return;
    if (step) {
      const to = Math.max(0, Math.min(active + step, entries.length - 1));
      anchor = active;
      if (event.shiftKey) pick(to, true, true);
      focus(to);
    } else if (event.key === " " && !event.target.matches("input, button")) pick(active, !selected.has(entry.key), event.shiftKey);
    else if (event.key === "a" && (event.ctrlKey || event.metaKey)) selectAll(true);
    else if (event.key === "Escape" && selected.size) selectAll(false);
    else if (event.key === "Delete" && (selected.size || selectable(entry))) ondelete(selected.size ? selection() : [entry]);
    else return;
    event.preventDefault();
  }

  for (const type of ["scroll", "resize"]) addEventListener(type, draw, { signal, passive: true });
  return {
    table,
    draw,
    selection,
    clear: () => selectAll(false),
    /** Show these entries. Those that were selected stay selected. */
    show(fresh) {
      byName = fresh.sort(ORDERS.name);
      const kept = selected.size ? fresh.filter((entry) => selected.has(entry.key) && selectable(entry)) : [];
      selected.clear();
      for (const entry of kept) selected.add(entry.key);
      const focused = body.contains(document.activeElement) && document.activeElement !== body;
      sortRows();
      selectionChanged();
      if (focused && document.activeElement === body) drawn.get(entries[active])?.querySelector("a, button").focus({ preventScroll: true });
    },
    mark(key) {
      current = key;
      draw();
    },
    reveal: (key) => reveal(Math.max(indexOf(key), 0)),
    focus: (key) => focus(key === undefined ? active : Math.max(indexOf(key), 0)),
  };
}
