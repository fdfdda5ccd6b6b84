// BullMQ, with delays, priorities and flows. Its scripts build keys that they do not declare.
import assert from "node:assert/strict";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";
import { repeat, url } from "./rounds.js";

const { hostname: host, port } = new URL(url);
const options = { connection: { host, port: Number(port) } };
const [queue, events, flows] = [new Queue("work", options), new QueueEvents("work", options), new FlowProducer(options)];
let processed = 0;

async function handle(job) {
  processed++;
  const children = Object.values(await job.getChildrenValues());
  return children.reduce((sum, value) => sum + value, 2 * job.data.number);
}

for (const emitter of [queue, events, new Worker("work", handle, options)]) {
  emitter.on("error", console.error);
  await emitter.waitUntilReady();
}

await repeat(async (number) => {
  const job = { name: "double", queueName: "work", data: { number } };
  const jobs = await queue.addBulk([job, { ...job, opts: { delay: 20 } }, { ...job, opts: { priority: 3 } }]);
  jobs.push((await flows.add({ ...job, children: [job, job] })).job);
  const results = await Promise.all(jobs.map((one) => one.waitUntilFinished(events, 30_000)));
  assert.deepEqual(results, [2, 2, 2, 6].map((factor) => factor * number));
  assert.equal(processed, 6 * number);
});
