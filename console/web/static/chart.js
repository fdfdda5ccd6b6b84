// A line chart over time. A series is { field, label, colour }.

import { byId, show, swatch } from "./dom.js";
import { clock } from "./format.js";

const [LEFT, TOP, BOTTOM] = [52, 6, 20];
const [SHORTEST_SECONDS, LONGEST_SECONDS, GAP_SECONDS] = [30, 300, 6];

export function drawChart(id, samples, series, format) {
  const chart = byId(id);
  const { width, height } = chart.getBoundingClientRect();
  const latest = samples.at(-1);
  const shown = samples.filter(({ time }) => latest.time - time <= LONGEST_SECONDS);
  const span = Math.max(latest.time - shown[0].time, SHORTEST_SECONDS);
  const levels = ticks(Math.max(...shown.flatMap((sample) => series.map(({ field }) => sample[field]))));
  const x = (time) => (width - ((latest.time - time) / span) * (width - LEFT)).toFixed(1);
  const y = (value) => (TOP + (1 - value / levels.at(-1)) * (height - TOP - BOTTOM)).toFixed(1);

  const grid = levels.flatMap((level) => [
    svg("line", { x1: LEFT, x2: width, y1: y(level), y2: y(level) }),
    svg("text", { x: LEFT - 8, y: y(level), dy: 4, "text-anchor": "end" }, level ? format(level) : "0"),
  ]);
  const times = ["end", "middle", "start"].map((anchor, index) => {
    const time = latest.time - (span * index) / 2;
    return svg("text", { x: x(time), y: height - 2, "text-anchor": anchor }, clock(time));
  });
  const curves = series.flatMap(({ field, colour }) =>
    runs(shown, field).flatMap((run) => {
      const d = `M${run.map((sample) => `${x(sample.time)},${y(sample[field])}`).join("L")}h0`;
      const area = svg("path", { class: "area", fill: colour, d: `${d}V${y(0)}H${x(run[0].time)}Z` });
      return [area, svg("path", { class: "curve", stroke: colour, d })];
    }),
  );
  chart.replaceChildren(...grid, ...times, ...curves);
  const legend = series.map(({ field, label, colour }) => swatch(colour, `${label} ${format(latest[field])}`));
  show(byId(`${id}-legend`), ...legend);
}

// Round levels from 0 up to `most` or just above.
function ticks(most) {
  const rough = Math.max(most, 4) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].find((factor) => factor * power >= rough) * power;
  return Array.from({ length: Math.ceil((rough * 4) / step) + 1 }, (_, index) => index * step);
}

// No line is drawn across a time that has no figure.
function runs(samples, field) {
  const found = [];
  let before;
  for (const sample of samples) {
    const isKnown = sample[field] !== null;
    if (isKnown && before && sample.time - before.time < GAP_SECONDS) found.at(-1).push(sample);
    else if (isKnown) found.push([sample]);
    before = isKnown ? sample : undefined;
  }
  return found;
}

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}
