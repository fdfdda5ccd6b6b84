// What is in the cluster. An analysis reads every key's name, so only the button starts one.

import { run } from "./api.js";
import { byId, el, empty, show, table } from "./dom.js";
import { bytes, count, moment } from "./format.js";

const SHOWN_PREFIXES = 50;
const button = byId("analysis-start");
const verbatim = (text) => el("code", { title: text }, text);
let view = "bytes";
let latest = { time: null };
let problem = "";

export function showAnalysis(analysis = latest) {
  latest = analysis;
  const { time, total, by_type, by_prefix, by_ttl } = analysis;
  const summary = time ? `${count(total.keys)} keys, ${bytes(total.bytes)}, as of ${moment(time)}` : "";
  if (!button.disabled) show(byId("analysis-state"), problem ? el("span", { className: "critical" }, problem) : summary);
  if (!time) {
    ["analysis-shares", "analysis-largest"].forEach((id) => show(byId(id), empty("Not analyzed yet")));
    return;
  }
  const shares = (heading, byName, name = String) =>
    table(
      [
        [heading, ([key]) => name(key), "text"],
        ["Keys", ([, share]) => count(share.keys), "number"],
        ["Size", ([, share]) => el("span", {}, bytes(share.bytes), el("progress", { max: total.bytes, value: share.bytes })), "number"],
      ],
      Object.entries(byName).slice(0, SHOWN_PREFIXES),
      "",
    );
  const tables = [shares("Type", by_type), shares("Expires in", by_ttl), shares("Prefix", by_prefix, verbatim)];
  show(byId("analysis-shares"), ...(total.keys ? tables : [empty("No keys")]));
  const columns = [
    ["Key", (row) => verbatim(row.key), "text"],
    ["Type", (row) => row.type],
    ["DB", (row) => row.database, "number"],
    ["Elements", (row) => count(row.elements), "number"],
    ["Size", (row) => bytes(row.bytes), "number"],
  ];
  show(byId("analysis-largest"), table(columns, analysis[`largest_by_${view}`], "No keys"));
}

button.addEventListener("click", async () => {
  const onProgress = ({ label, fraction }) => show(byId("analysis-state"), `${label}, ${Math.round(fraction * 100)}%`);
  [button.disabled, problem] = [true, ""];
  try {
    latest = (await run(["analyze"], { onProgress })).data;
  } catch (failure) {
    problem = failure.message;
  }
  button.disabled = false;
  showAnalysis();
});

byId("analysis-views").addEventListener("click", ({ target, currentTarget }) => {
  if (!target.matches("button")) return;
  view = target.value;
  for (const each of currentTarget.children) each.ariaPressed = each === target;
  showAnalysis();
});
