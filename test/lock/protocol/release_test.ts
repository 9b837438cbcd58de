import { assert, assertEquals, assertRejects } from "@std/assert";
import { AsyncLocalStorage } from "node:async_hooks";
import { LockStoreError } from "../../../mod.ts";
import { virtualTest, waiting } from "../../support/virtual.ts";
import { sleep } from "../../support/wait.ts";

virtualTest("a failed release is retried through waitUntil, and does not hold up the caller", async (scene) => {
  for (const outage of [1, 20_000]) {
    const { locker, link, events } = scene.process();
    const kept: Promise<unknown>[] = [];
    let healsAt = 0;
    link.fate = () => scene.now < healsAt ? { failure: "502 before" } : {};
    const options = { ttl: 600_000, waitUntil: (work: Promise<unknown>) => void kept.push(work) };
    assertEquals(await scene.timed(() => locker.withLock("k", () => healsAt = scene.now + outage, options)), 40);
    assert(await scene.timed(() => Promise.all(kept)) < outage + 8_100);
    assertEquals([(await locker.inspect("k")).holders, events.map(({ type }) => type)], [[], ["acquired", "error"]]);
  }
});

virtualTest("release() reports the failure, and the retry keeps the cooldown", async (scene) => {
  const { locker, link } = scene.process();
  const lease = await locker.acquire("k", { cooldown: 5_000 });
  link.strike({ failure: "502 before" });
  await assertRejects(() => lease.release(), LockStoreError);
  await sleep(100);
  assertEquals([(await locker.inspect("k")).holders.map(({ holds }) => holds), await lease.release()], [[0], true]);
});

virtualTest("retries end when the lease would have", async (scene) => {
  const { locker, link } = scene.process();
  const lease = await locker.acquire("k");
  link.fate = () => ({ failure: "502 before" });
  for (const _ of [1, 2]) await lease.release().catch(() => {});
  await sleep(10_000);
  assert(scene.time.timers === 0 && link.requests > 6 && link.requests < 18, `${link.requests} requests`);
});

virtualTest("each lease's listeners run in the context of its own call", async (scene) => {
  const context = new AsyncLocalStorage<string>();
  const { locker } = scene.process({ ttl: 500, renew: false });
  const heard: Record<string, string | undefined> = {};
  const hold = async (key: string) => {
    (await locker.acquire(key)).signal.addEventListener("abort", () => heard[key] = context.getStore());
  };
  await Promise.all(["a", "b"].map((key) => context.run(key, hold, key)));
  await sleep(600);
  assertEquals(heard, { a: "a", b: "b" });
});

virtualTest("many calls on one signal add one listener to it, and leave none", async (scene) => {
  const { locker } = scene.process();
  const controller = new AbortController();
  const { signal } = controller;
  let listeners = 0;
  let most = 0;
  const { addEventListener, removeEventListener } = EventTarget.prototype;
  signal.addEventListener = (
    ...args: [string, never]
  ) => (most = Math.max(most, ++listeners), addEventListener.apply(signal, args));
  signal.removeEventListener = (...args: [string, never]) => (listeners--, removeEventListener.apply(signal, args));
  await using _holder = await locker.acquire("k");
  const calls = Array.from({ length: 12 }, (_, i) => locker.acquire("k", { signal, localTurns: 1 + i % 2 }));
  const { result } = await waiting(Promise.allSettled(calls), 500);
  controller.abort();
  assertEquals([(await result).filter(({ status }) => status === "rejected").length, most, listeners], [12, 1, 0]);
});
