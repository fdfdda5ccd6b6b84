import assert from "node:assert/strict";
import { createClient } from "redis";
import { repeat, url } from "./rounds.js";

const [client, waiter, subscriber] = await Promise.all([1, 2, 3].map(() => createClient({ url }).connect()));
const keys = [...Array(10).keys()].map((n) => `node:${n}`);
let hear;
await subscriber.subscribe("node-news", (message) => hear(message));

await repeat(async (number) => {
  const counted = await keys.reduce((multi, key) => multi.incr(key), client.multi()).exec();
  assert.deepEqual(counted, keys.map(() => number));

  const popped = waiter.blPop(keys.map((key) => `${key}:jobs`), 0);
  const heard = new Promise((resolve) => (hear = resolve));
  await Promise.all([client.rPush("node:7:jobs", `${number}`), client.publish("node-news", `${number}`)]);
  assert.equal((await popped).element, `${number}`);
  assert.equal(await heard, `${number}`);

  const found = [];
  for await (const page of client.scanIterator({ MATCH: "node:?", COUNT: 500 })) found.push(...page);
  assert.deepEqual(new Set(found), new Set(keys));
});
