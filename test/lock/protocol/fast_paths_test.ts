import { assert, assertEquals } from "@std/assert";
import type { Lease, LockOptions } from "../../../mod.ts";
import { readRecord } from "../../simulator/records.ts";
import { inScene } from "../../simulator/scene.ts";
import type { Tuning } from "../../simulator/store.ts";
import { waiting } from "../../support/virtual.ts";
import { sleep, times } from "../../support/wait.ts";

const TERMS: LockOptions[] = [
  {},
  { ttl: 300, renew: false },
  { ttl: 10_001 },
  { ttl: 700_000 },
  { maxHold: 10_000 },
  { maxHold: 60_000, meta: { a: "\n" } },
  { owner: "me", renew: false, limit: 3, permits: 2 },
  { mode: "shared", fair: false },
  { cooldown: 500 },
  { localTurns: 3 },
];
const WAITERS: LockOptions[] = [{}, {}, { owner: "ö" }, { fair: false }, { interruptible: true }, { meta: "é" }];

/** What callers saw, and what the store held after each step. */
function observe(tuning: Tuning) {
  return inScene({ tuning }, async (scene) => {
    const seen: unknown[] = [];
    const look = async (key: string, lease?: Lease) => {
      const { holders, waiters, gone } = await readRecord(scene.store, key);
      // A fast heartbeat in a crowd may leave its waiter a later time of death than the general path, which skips recent ones.
      const queue = waiters.map(({ token, ticket }) => [token, ticket]);
      seen.push({ at: scene.now, lease: lease?.toJSON(), remaining: lease?.remaining, holders, queue, gone });
    };
    scene.store.observers.push(({ args, reply }) => {
      if (!args[2]?.includes("heartbeat") || !("result" in reply)) return;
      const { status, ticket, lastFence } = JSON.parse(reply.result as string);
      seen.push({ status, ticket, lastFence });
    });
    const { locker } = scene.process();
    for (const [i, options] of TERMS.entries()) {
      for (const wait of [0, 1_000]) {
        const lease = await locker.acquire(`k${i}`, { ...options, wait });
        await look(lease.key, lease);
        seen.push(await lease.release());
        await look(lease.key);
      }
    }
    const holder = await locker.acquire(["a", "b"]);
    const waiters = await Array.fromAsync(
      times(6, (i) => i),
      (i) => {
        const options = { ...WAITERS[i], wait: 60_000 };
        return waiting(locker.withLock(i % 2 ? "a" : ["a", "b"], (lease) => look("a", lease), options), 130);
      },
    );
    for (let i = 0; i < 4; i++) await sleep(2_000).then(() => look("a"));
    await holder.release();
    await Promise.all(waiters.map(({ result }) => result));
    return seen;
  });
}

Deno.test("the same operations give the same results and records with the fast paths on and off", async () => {
  for (const SMALL of [64, 1]) {
    const [on, off] = [await observe({ SMALL, FAST_PATHS: true }), await observe({ SMALL, FAST_PATHS: false })];
    assert(on.length > 60);
    assertEquals(on, off);
  }
});
