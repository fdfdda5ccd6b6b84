// The card of a migration under way, whoever started it.

import { steerMigration } from "./actions.js";
import { byId, el, show } from "./dom.js";
import { count, ranges } from "./format.js";

export function showMigration({ state, cancelled, problem, rate, keys_moved, percent, moves, replication }) {
  byId("migration").hidden = state === "idle";
  if (state === "idle") return;
  const parts = [state, cancelled && "going back", replication?.phase, `${count(keys_moved)} keys moved`];
  parts.push(rate && `at most ${count(rate)} a second`);
  show(byId("migration-state"), parts.filter(Boolean).join(" · "));
  const left = moves.map(({ slots, from, to }) => el("div", {}, `slots ${ranges(slots)}: ${from} → ${to}`));
  show(byId("migration-moves"), ...left, el("div", { className: "critical" }, problem ?? ""));
  byId("migration-bar").value = percent;
  byId("migration-pause").hidden = state === "paused";
  byId("migration-resume").hidden = state !== "paused";
}

for (const verb of ["pause", "resume", "cancel"]) {
  byId(`migration-${verb}`).addEventListener("click", () => steerMigration(verb));
}
