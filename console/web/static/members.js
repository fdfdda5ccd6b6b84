// The tables of servers and of proxies.

import { drain, promote } from "./actions.js";
import { colourOf } from "./colours.js";
import { badge, byId, el, show, swatch, table } from "./dom.js";
import { bytes, count, duration, percent, ranges } from "./format.js";

const TONES = { master: "note", synced: "ok" };
const isMaster = (server) => server.state === "master";
const ofMaster = (cell) => (server) => (isMaster(server) ? cell(server) : "");
let servers = [];

export function showGroups({ keys, groups }) {
  servers = groups.flatMap((group) => group.servers.map((server) => ({ ...server, of: group })));
  const columns = [
    ["Server", (s) => (isMaster(s) ? swatch(colourOf(s.address), s.address) : s.address)],
    ["State", (s) => (s.up ? badge(s.state, TONES[s.state] ?? "warning") : badge("down", "critical"))],
    ...(servers.some((s) => s.zone) ? [["Zone", (s) => s.zone]] : []),
    ["Slots", ofMaster((s) => ranges(s.of.slots))],
    ["Requests/s", ofMaster((s) => count(s.of.requests_per_second)), "number"],
    ["Keys", (s) => count(s.keys), "number"],
    ["Memory", memory, "number"],
    ["Hit rate", (s) => percent(s.hit_percent), "number"],
    ["Lag", (s) => (isMaster(s) ? "" : bytes(s.lag_bytes)), "number"],
    ["Version", (s) => s.version, "number"],
    ["", (s) => el("button", { className: "small", value: s.address }, isMaster(s) ? "Drain…" : "Promote…"), "number"],
  ];
  show(byId("groups"), table(columns, servers, "", (s) => (isMaster(s) ? "" : "replica")));
  show(byId("masters"), ...groups.map(({ master }) => el("option", { value: master })));
  show(byId("figure-keys"), count(keys));
}

function memory({ memory, max_memory }) {
  if (!max_memory) return bytes(memory);
  const bar = el("progress", { max: max_memory, value: memory });
  return el("span", {}, `${bytes(memory)} of ${bytes(max_memory)}`, bar);
}

export function showProxies({ proxies }) {
  const columns = [
    ["Proxy", (p) => p.address],
    ["State", (p) => (p.connected ? badge("up", "ok") : badge("out of reach", "critical"))],
    ["Table version", (p) => p.version, "number"],
    ["Clients", (p) => count(p.connections), "number"],
    ["Requests/s", (p) => count(p.requests_per_second), "number"],
    ["Mean", (p) => duration(p.mean_us), "number"],
    ["Without error", (p) => percent(p.success_percent), "number"],
  ];
  show(byId("proxies"), table(columns, proxies, "No proxy has registered"));
  show(byId("figure-clients"), count(proxies.reduce((sum, p) => sum + p.connections, 0)));
}

byId("groups").addEventListener("click", ({ target }) => {
  const server = target.matches("button") && servers.find(({ address }) => address === target.value);
  if (server && isMaster(server)) drain(server.address);
  else if (server) promote(server.address, server.group);
});
