// Functions that build DOM elements. Strings only ever become text nodes, so no name or content is read as markup.

/** `h("td.number", {title: "…"}, child, …)` makes an element. Null and false children are left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  if (children[0]?.constructor === Object) {
    for (const [key, value] of Object.entries(children.shift())) {
      if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
      else if (value !== false && value != null) element.setAttribute(key, value === true ? "" : value);
    }
  }
  return fill(element, ...children);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((c) => c != null && c !== false));
  return element;
}

const ICONS = {
  file: "M5 2.5h6.5l4 4v11H5zM11.5 2.5v4h4",
  directory: "M2.5 4.5h5.5l2 2.5h7.5v9h-15z",
  link: "M4 16v-3a5 5 0 0 1 5-5h7M12.5 4.5 16 8l-3.5 3.5",
  external: "M9 5H4v11h11v-5M12 3.5h4.5V8M16.5 3.5 9 11",
  upload: "M10 13V3.5M6 7.5l4-4 4 4M3.5 13v3.5h13V13",
  download: "M10 3.5V13M6 9l4 4 4-4M3.5 13v3.5h13V13",
  info: "M10 2.5a7.5 7.5 0 1 0 .01 0M10 9v5M10 6v1",
  search: "M8.5 3a5.5 5.5 0 1 0 .01 0M12.5 12.5 17 17",
  history: "M3 10a7 7 0 1 0 2.2-5.1L3 7M3 3.5V7h3.5M10 6.5V10l2.5 2",
  close: "M5 5l10 10M15 5 5 15",
};

export function icon(name) {
  const make = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);
  const [svg, path] = [make("svg"), make("path")];
  svg.setAttribute("viewBox", "0 0 20 20");
  svg.setAttribute("class", `icon ${name}`);
  svg.setAttribute("aria-hidden", "true");
  path.setAttribute("d", ICONS[name]);
  svg.append(path);
  return svg;
}

export function button(label, onclick, style = "plain") {
  return h(`button.${style}`, { type: "button", onclick }, label);
}

export function heading(title, lede, ...tools) {
  return h("div.heading", h("div", h("h1", title), h("p.lede", lede)), h("div.tools", tools));
}

/** Return a table. Each column is `[title, classes, cell]`, where `cell` makes its content from an item. */
export function table(columns, items, whenEmpty) {
  if (!items.length) return h("p.empty", whenEmpty);
  const titles = columns.map(([title, classes]) => h(`th${classes}`, { scope: "col" }, title));
  const row = (item) => h("tr", columns.map(([, classes, cell]) => h(`td${classes}`, cell(item))));
  return h("table", h("thead", h("tr", titles)), h("tbody", items.map(row)));
}

/** Return a row of large figures, from `[label, value]` pairs. */
export function figures(pairs) {
  return h("dl.figures", pairs.map(([label, value]) => h("div", h("dt", label), h("dd", value))));
}

export function bar(part, whole, label) {
  const share = whole ? Math.min(part / whole, 1) : 1;
  const filled = h("span");
  filled.style.width = part ? `max(2px, ${share * 100}%)` : "0";
  const range = { "aria-valuemin": 0, "aria-valuemax": whole, "aria-valuenow": part };
  return h(share > 0.9 ? "div.bar.full" : "div.bar", { role: "meter", "aria-label": label, ...range }, filled);
}

/** Return a `<select>` of `[value, title]` pairs. */
export function menu(label, options, chosen, onchange) {
  return h("select", { "aria-label": label, onchange },
    options.map(([value, title]) => h("option", { value, selected: value === chosen }, title)));
}
