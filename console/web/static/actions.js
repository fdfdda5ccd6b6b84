// The changes that the page offers: each is a form, and the console command that it spells.

import { openDialog } from "./dialog.js";
import { byId } from "./dom.js";

const SLOT = { type: "number", min: 0, max: 1023, required: true };
const RATE = { name: "rate", label: "Keys a second", type: "number", min: 0, placeholder: "default" };
const paced = (rate) => (rate ? ["--rate", rate] : []);

export function migrate(first = "", last = "") {
  openDialog({
    title: "Migrate slots",
    help: "Moves slots to a master, or to an empty server that becomes one. Clients go on meanwhile.",
    fields: [
      { name: "first", label: "First slot", ...SLOT, value: first },
      { name: "last", label: "Last slot", ...SLOT, value: last },
      { name: "target", label: "To", placeholder: "host:port", list: "masters", required: true, wide: true },
      RATE,
    ],
    words: ({ first, last, target, rate }) => ["migrate", first, last, target, ...paced(rate)],
  });
}

export function rebalance() {
  openDialog({
    title: "Rebalance",
    help: "Evens out the slots over all masters, with the fewest moves.",
    fields: [{ name: "added", label: "New masters, if any", placeholder: "host:port host:port", wide: true }, RATE],
    words: ({ added, rate }) => ["rebalance", ...added.split(/[\s,]+/), ...paced(rate)],
  });
}

export function drain(master) {
  openDialog({
    title: `Drain ${master}`,
    help: "Moves all its slots to the other masters. Its group then leaves the cluster.",
    fields: [RATE],
    words: ({ rate }) => ["drain", master, ...paced(rate)],
  });
}

export function promote(replica, master) {
  openDialog({
    title: `Promote ${replica}`,
    help: `Makes it the master in place of ${master}.`,
    fields: [{ name: "force", label: "By force: the master is lost, and writes may be too", type: "checkbox" }],
    words: ({ force }) => ["promote", replica, "as", master, force && "--force"],
  });
}

export function steerMigration(verb) {
  const [title, help] = {
    pause: ["Pause the migration", "Keys that requests touch still move."],
    resume: ["Resume the migration", "It goes on where it stopped."],
    cancel: ["Move everything back", "All slots return to where the migration found them."],
  }[verb];
  openDialog({ title, help, fields: [], words: () => ["migrate", verb], hasPreview: false });
}

byId("open-migrate").addEventListener("click", () => migrate());
byId("open-rebalance").addEventListener("click", rebalance);
