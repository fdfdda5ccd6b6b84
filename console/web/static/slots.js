// The map of slots. Dragging over it picks a range to migrate.

import { migrate } from "./actions.js";
import { colourOf } from "./colours.js";
import { byId, el, show, swatch } from "./dom.js";
import { count } from "./format.js";

const map = byId("slot-map");
const modes = [...byId("slot-modes").children];
const cells = Array.from({ length: 1024 }, () => el("i"));
let latest, places, anchor, pointed;
let mode = "group";

export function showSlots(data) {
  latest = data;
  places = data.ranges.flatMap((range) => Array(range.last - range.first + 1).fill(range));
  byId("about").textContent = `${location.host} · ${data.layout} · table version ${data.version}`;
  modes.find((button) => button.value === "keys").hidden = !data.keys;
  if (mode === "group") paintGroups();
  else if (mode === "load") paintHeat(data.requests_per_second, "requests a second");
  else paintHeat(data.keys, "keys");
  describe();
}

function paintGroups() {
  places.forEach(({ master, source }, slot) => paint(slot, colourOf(master), source && colourOf(source)));
  const masters = new Set(places.flatMap(({ master, source }) => (source ? [source, master] : master)));
  show(byId("slot-legend"), ...[...masters].map((master) => swatch(colourOf(master), master)));
}

// By the square root, so that one hot slot does not blank out all the others.
function paintHeat(values, unit) {
  const most = Math.max(...values, 1);
  values.forEach((value, slot) => {
    const share = Math.round(100 * Math.sqrt(value / most));
    paint(slot, `color-mix(in oklab, var(--heat) ${share}%, var(--well))`, "");
  });
  const ramp = el("span", { className: "ramp" });
  show(byId("slot-legend"), el("span", {}, "0"), ramp, el("span", {}, `${count(most)} ${unit}`));
}

function paint(slot, fill, from) {
  cells[slot].style.setProperty("--fill", fill);
  cells[slot].style.setProperty("--from", from);
  cells[slot].classList.toggle("moving", Boolean(from));
}

const chosen = () => [Math.min(anchor, pointed), Math.max(anchor, pointed)];

function describe() {
  const [first, last] = chosen();
  cells.forEach((cell, slot) => cell.classList.toggle("chosen", first <= slot && slot <= last));
  byId("slot-detail").textContent = first < last ? `slots ${first}–${last}` : detail(pointed);
}

function detail(slot) {
  if (slot === undefined || !latest) return "Drag over slots to migrate them";
  const { master, source } = places[slot];
  const parts = [`slot ${slot}`, source ? `${source} → ${master}` : master];
  parts.push(`${count(latest.requests_per_second[slot])} requests a second`);
  if (latest.keys) parts.push(`${count(latest.keys[slot])} keys`);
  return parts.join(" · ");
}

function point(event) {
  if (event.target !== map) pointed = cells.indexOf(event.target);
  if (event.type === "mousedown" && event.button === 0) anchor = pointed;
  describe();
}

map.append(...cells);
map.addEventListener("mouseover", point);
map.addEventListener("mousedown", point);
map.addEventListener("mouseleave", () => {
  if (anchor === undefined) pointed = undefined;
  describe();
});
document.addEventListener("mouseup", () => {
  if (anchor === undefined) return;
  migrate(...chosen());
  anchor = pointed = undefined;
  describe();
});
for (const button of modes) {
  button.addEventListener("click", () => {
    mode = button.value;
    modes.forEach((other) => other.setAttribute("aria-pressed", other === button));
    if (latest) showSlots(latest);
  });
}
