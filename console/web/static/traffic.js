// What `traffic` gives: the headline figures, two charts, and the table of commands.

import { drawChart } from "./chart.js";
import { byId, el, show, table } from "./dom.js";
import { brief, count, duration } from "./format.js";

const THROUGHPUT = [
  { field: "requests_per_second", label: "requests/s", colour: "#4c8df6" },
  { field: "errors_per_second", label: "errors/s", colour: "#ef5b68" },
];
const LATENCY = [
  { field: "p99_us", label: "p99", colour: "#e9a23b" },
  { field: "p50_us", label: "median", colour: "#2bb8a3" },
];

export function showTraffic({ total, samples }) {
  show(byId("figure-requests"), count(total.requests_per_second));
  show(byId("figure-p99"), duration(total.p99_us));
  show(byId("figure-errors"), count(Math.ceil(total.errors_per_second)));
  byId("figure-errors").className = total.errors_per_second ? "critical" : "";
  drawChart("throughput", samples, THROUGHPUT, brief);
  drawChart("latency", samples, LATENCY, duration);
}

export function showCommands({ commands }) {
  const columns = [
    ["Command", (row) => el("code", {}, row.command)],
    ["Requests/s", (row) => count(row.requests_per_second), "number"],
    ["Errors/s", (row) => count(row.errors_per_second), "number"],
    ["Mean", (row) => duration(row.mean_us), "number"],
    ["p99", (row) => duration(row.p99_us), "number"],
  ];
  show(byId("commands"), table(columns, commands, "No requests in the last second"));
}
