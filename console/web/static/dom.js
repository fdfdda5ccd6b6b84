// Builds elements. Strings only ever become text nodes, so no key or name can become markup.

export const byId = (id) => document.getElementById(id);

export function el(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export const badge = (text, tone) => el("span", { className: `badge ${tone}` }, text);
export const empty = (text) => el("p", { className: "empty" }, text);

export function swatch(colour, label) {
  const dot = el("i", { className: "swatch" });
  dot.style.background = colour;
  return el("span", {}, dot, label);
}

// A column is [heading, row => cell, class].
export function table(columns, rows, whenEmpty, rowClass = () => "") {
  if (!rows.length) return empty(whenEmpty);
  const heads = columns.map(([heading, , className = ""]) => el("th", { className }, heading));
  const cells = (row) => columns.map(([, cell, className = ""]) => el("td", { className }, cell(row)));
  const lines = rows.map((row) => el("tr", { className: rowClass(row) }, ...cells(row)));
  return el("table", {}, el("thead", {}, el("tr", {}, ...heads)), el("tbody", {}, ...lines));
}

// Changes only what differs, so that a refresh takes away no focus, selection or click.
// Listeners are not carried over: put them on the container.
export function show(container, ...fresh) {
  const present = [...container.childNodes];
  fresh.forEach((item, index) => {
    const node = item instanceof Node ? item : new Text(item);
    const old = present[index];
    if (!old) container.append(node);
    else if (old.isEqualNode(node)) return;
    else if (old.cloneNode().isEqualNode(node.cloneNode())) show(old, ...node.childNodes);
    else old.replaceWith(node);
  });
  present.slice(fresh.length).forEach((node) => node.remove());
}
