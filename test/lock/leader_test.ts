// The figures of "A month of a leader" in docs/performance.md.
import { assertEquals } from "@std/assert";
import { type LockBusyError, type LockOptions } from "../../mod.ts";
import type { Scene } from "../simulator/scene.ts";
import { virtualTest } from "../support/virtual.ts";
import { sleep } from "../support/wait.ts";

const HOUR = 3_600_000;

/** A leader stays for an hour, beside a standby. Gives the commands that each would run in 30 days, to two digits. */
async function monthlyCommands(scene: Scene, options: LockOptions): Promise<number[]> {
  const [leader, standby] = [scene.process(), scene.process()];
  const lease = await leader.locker.acquire("leader", options);
  const standBy = (): Promise<unknown> =>
    standby.locker.withLock("leader", () => {}, options)
      .catch(({ retryAfter }: LockBusyError) => sleep(retryAfter + 100).then(standBy));
  await Promise.all([standBy(), sleep(HOUR).then(() => lease.release())]);
  return [leader, standby].map(({ link }) => Number((link.requests * 4 * 24 * 30).toPrecision(2)));
}

virtualTest("a standby that tries again costs a small part of one that waits in the queue", async (scene) => {
  assertEquals(await monthlyCommands(scene, { ttl: 120_000, wait: 0 }), [260_000, 95_000]);
  assertEquals(await monthlyCommands(scene, { wait: Infinity }), [3_100_000, 4_600_000]);
});
