// More waiters, and then more keys, than the 256 fetches that Bun runs at a time.
import { Redis } from "@upstash/redis";
import { Locker } from "edge-lock";

const results = [];
for (const keyCount of [1, 300]) {
  const queued = Promise.withResolvers();
  let waiting = 0;
  const onEvent = ({ type }) => type === "queued" && ++waiting === 600 && queued.resolve();
  const locker = new Locker({
    redis: Redis.fromEnv(),
    wait: 120_000,
    maxWaiters: Infinity,
    requestTimeout: 20_000,
    onEvent,
  });
  const keys = Array.from({ length: keyCount }, (_, i) => `${keyCount}:${i}`);
  const bystander = await locker.acquire("bystander");
  const holders = await Promise.all(keys.map((key) => locker.acquire(key)));
  const waiters = Array.from(
    { length: 600 },
    (_, i) => locker.withLock(keys[i % keyCount], () => 1, { mode: "shared" }),
  );
  await queued.promise;
  await bystander.extend();
  await Promise.all(holders.map((holder) => holder.release()));
  results.push({ entered: (await Promise.all(waiters)).length, bystander: await bystander.release() });
}
console.log(JSON.stringify(results));
