// The figures of "A month of a leader" in docs/performance.md.
import { assertEquals } from "@std/assert";
import type { LockBusyError, LockOptions } from "../../mod.ts";
import type { Scene } from "../simulator/scene.ts";
import { sentAt, virtualTest } from "../support/virtual.ts";
import { sleep } from "../support/wait.ts";

const MONTH = 30 * 86_400_000;

/** A leader stays for `ms`, beside a standby. Gives the commands that each would run in 30 days, to two digits. */
async function monthlyCommands(scene: Scene, options: LockOptions, ms: number): Promise<number[]> {
  const [leader, standby] = [scene.process(), scene.process()];
  const lease = await leader.locker.acquire("leader", options);
  const from = scene.now + 1_000;
  const standBy = (): Promise<unknown> =>
    standby.locker.withLock("leader", () => {}, options)
      .catch(({ retryAfter }: LockBusyError) => sleep(retryAfter + 100).then(standBy));
  await Promise.all([standBy(), sleep(ms + 1_000).then(() => lease.release())]);
  const requests = [leader, standby].map(({ link }) => sentAt(link, /"kind"/, from).filter((at) => at < ms).length);
  return requests.map((count) => Number((count * 4 * MONTH / ms).toPrecision(2)));
}

virtualTest("a standby that tries again costs a small part of one that waits in the queue", async (scene) => {
  assertEquals(await monthlyCommands(scene, { ttl: 120_000, wait: 0 }, 3_600_000), [260_000, 86_000]);
  assertEquals(await monthlyCommands(scene, { wait: Infinity }, 300_000), [3_100_000, 4_600_000]);
});
