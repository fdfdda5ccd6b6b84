import assert from "node:assert/strict";
import { once } from "node:events";
import Redis from "ioredis";
import { repeat, url } from "./rounds.js";

const [client, waiter, subscriber] = [1, 2, 3].map(() => new Redis(url));
const keys = [...Array(10).keys()].map((n) => `ioredis:${n}`);
client.defineCommand("bump", { numberOfKeys: 1, lua: "return redis.call('INCR', KEYS[1])" });
await subscriber.subscribe("ioredis-news");

await repeat(async (number) => {
  const counted = await client.multi(keys.map((key) => ["incr", key])).exec();
  assert.deepEqual(counted, keys.map(() => [null, number]));
  assert.equal(await client.bump("ioredis-scripted"), number);

  const [popped, heard] = [waiter.blpop(...keys.map((key) => `${key}:jobs`), 0), once(subscriber, "message")];
  await client.pipeline().rpush("ioredis:7:jobs", number).publish("ioredis-news", number).exec();
  assert.deepEqual(await popped, ["ioredis:7:jobs", `${number}`]);
  assert.deepEqual(await heard, ["ioredis-news", `${number}`]);

  const pages = await client.scanStream({ match: "ioredis:?", count: 500 }).toArray();
  assert.deepEqual(new Set(pages.flat()), new Set(keys));
});
