// The Express and Fastify recipes with a key free and taken, and two replies of the `ai` package on one key.
import { once } from "node:events";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { Redis } from "@upstash/redis";
import { simulateReadableStream, streamText } from "ai";
import { Locker } from "edge-lock";
import { serialize } from "edge-lock/fetch";
import { app as express } from "./express.js";
import { app as fastify } from "./fastify.js";

const locker = new Locker({ redis: Redis.fromEnv() });
const server = express.listen(0, "127.0.0.1");
await once(server, "listening");
const origins = [`http://127.0.0.1:${server.address().port}`, await fastify.listen({ host: "127.0.0.1", port: 0 })];
const put = () =>
  Promise.all(origins.map(async (origin) => {
    const response = await fetch(`${origin}/docs/7`, { method: "PUT" });
    return `${response.status} ${response.headers.has("retry-after")} ${await response.text()}`;
  }));
const free = await put();
const taken = await locker.withLock("doc:7", put, { owner: "ann" });

const steps = [];
const chunks = [
  { type: "text-start", id: "1" },
  ...["a", "b", "c"].map((delta) => ({ type: "text-delta", id: "1", delta })),
  { type: "text-end", id: "1" },
  { type: "finish", finishReason: "stop", usage: {} },
];
const model = {
  specificationVersion: "v2",
  supportedUrls: {},
  doStream: () => ({ stream: simulateReadableStream({ chunks, chunkDelayInMs: 40 }) }),
};
const reply = serialize({ locker, key: "thread" }, () => {
  steps.push("start");
  const onFinish = () => sleep(50).then(() => steps.push("saved"));
  return streamText({ model, prompt: "hello", onFinish }).toTextStreamResponse();
});
const texts = await Promise.all([1, 2].map(async () => (await reply(new Request("http://localhost"))).text()));

console.log(JSON.stringify({ free, taken, steps, texts }));
process.exit(0);
