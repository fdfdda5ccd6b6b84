// Hot keys, slow requests and the history.

import { colourOf } from "./colours.js";
import { badge, byId, el, show, swatch, table } from "./dom.js";
import { count, duration, moment } from "./format.js";

const TONES = { failover: "critical", trouble: "critical", restart: "warning" };
const verbatim = (text) => el("code", { title: text }, text);
const silence = (names) => names.map((name) => el("p", { className: "warning" }, `No answer from ${name}`));

export function showHotKeys({ keys, unanswered }) {
  const columns = [
    ["Key", (row) => verbatim(row.key), "text"],
    ["Slot", (row) => row.slot, "number"],
    ["Group", (row) => swatch(colourOf(row.master), row.master)],
    ["Requests/s", (row) => count(row.per_second), "number"],
  ];
  show(byId("hotkeys"), table(columns, keys, "No key stands out"), ...silence(unanswered));
}

export function showSlowLog({ entries, unanswered }) {
  const columns = [
    ["Time", (row) => moment(row.time)],
    ["Took", (row) => duration(row.microseconds), "number"],
    ["At", (row) => el("span", { title: `client ${row.client} ${row.client_name}` }, `${row.source} ${row.address}`)],
    ["Request", (row) => verbatim(row.words.join(" ")), "text"],
  ];
  show(byId("slowlog"), table(columns, entries, "No slow request so far"), ...silence(unanswered));
}

export function showHistory({ events }) {
  const columns = [
    ["Time", (row) => moment(row.time)],
    ["Kind", (row) => badge(row.kind, TONES[row.kind] ?? "quiet")],
    ["What", (row) => row.text, "text"],
    ["Who", (row) => el("span", { className: "quiet" }, row.who)],
  ];
  show(byId("history"), table(columns, events.toReversed(), "Nothing has happened"));
}
