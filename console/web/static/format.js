// Figures as people read them. A missing one is a dash.

const orDash = (format) => (value) => (value === null || value === undefined ? "–" : format(value));
const rounded = (value) => String(Number(value.toPrecision(3)));

function scaled(value, step, units) {
  let index = 0;
  for (; value >= step && index < units.length - 1; index++) value /= step;
  return rounded(value) + units[index];
}

export const count = orDash((value) => Math.round(value).toLocaleString("en-US"));
export const brief = orDash((value) => scaled(value, 1000, ["", "k", "M", "G"]));
export const bytes = orDash((value) => scaled(value, 1024, [" B", " kB", " MB", " GB", " TB"]));
export const duration = orDash((micros) => scaled(micros, 1000, [" µs", " ms", " s"]));
export const percent = orDash((value) => `${value}%`);
export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");

export function moment(seconds) {
  const date = new Date(seconds * 1000);
  if (date.toDateString() === new Date().toDateString()) return clock(seconds);
  return `${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} ${clock(seconds)}`;
}

export function ranges(spans, most = 4) {
  const named = spans.map(([first, last]) => (first === last ? `${first}` : `${first}–${last}`));
  return named.slice(0, most).join(", ") + (named.length > most ? ", …" : "");
}
