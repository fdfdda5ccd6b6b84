// What the JavaScript programs share.
import { setTimeout as sleep } from "node:timers/promises";

export const url = process.argv[2];
const LONGEST_RUN_MS = 170_000;

export async function repeat(work) {
  const deadline = Date.now() + LONGEST_RUN_MS;
  for (let number = 1; Date.now() < deadline; number++) {
    await work(number);
    console.log("round done");
    await sleep(100);
  }
  process.exit(0);
}
