// A script without the `allow-key-locking` flag locks the user's whole database.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { debounce, defineJob, type Locker, LockStoreError } from "../../mod.ts";
import type { Link, Request } from "../simulator/network.ts";
import { SCRIPTS } from "../support/scripts.ts";
import { virtualTest } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";

const isFlagged = ({ commands: [[, script]] }: Request) => SCRIPTS.has(script) || script.startsWith("#!lua");

async function nextIsFlagged(locker: Locker, link: Link): Promise<boolean> {
  const { length } = link.log;
  await locker.inspect("k");
  return isFlagged(link.log[length]);
}

virtualTest(
  "a passing error never turns key locking off, however long it lasts and whoever meets it",
  async (scene) => {
    for (const error of ["ERR max concurrent connections exceeded", "ERR something new"]) {
      for (const requests of [1, 2, 3, 5, 8]) {
        for (const callers of [1, 20]) {
          const { locker, link } = scene.process();
          times(requests, () => link.strike({ error }));
          while (link.requests <= requests) await Promise.allSettled(times(callers, () => locker.inspect("k")));
          assert(await nextIsFlagged(locker, link), `${error}, for ${requests} requests`);
          if (error.includes("concurrent") || requests === 1) assert(link.log.every(isFlagged));
        }
      }
    }
  },
);

virtualTest("a flag that scripts keep failing with is given up, and tried again ten minutes later", async (scene) => {
  const { locker, link } = scene.process();
  link.fate = (request) => isFlagged(request) ? { error: "ERR not allowed here" } : {};
  assertEquals(await Array.fromAsync(times(3, () => 0), () => nextIsFlagged(locker, link)), [true, true, false]);
  link.fate = () => ({});
  await sleep(600_000);
  assert(await nextIsFlagged(locker, link));
});

virtualTest("a spent budget is a quota, and each call makes one request", async (scene) => {
  const calls: ((locker: Locker) => Promise<unknown>)[] = [
    (locker) => locker.withLock("k", () => {}),
    (locker) => locker.tryAcquire("k"),
    (locker) => locker.once("k", () => 1),
    (locker) => locker.forceRelease("k"),
    (locker) => defineJob(locker, { name: "job", run() {} }).run(),
    (locker) => debounce(locker, { name: "burst", quiet: 0, run() {} })("k"),
  ];
  const budget = "ERR This database has been suspended for exceeding the defined budget limit. Please raise it";
  for (const error of [budget, "ERR max requests limit exceeded. Limit: 1"]) {
    for (const call of calls) {
      const { locker, link } = scene.process();
      link.fate = () => ({ error });
      const { code } = await assertRejects(() => call(locker), LockStoreError);
      await sleep(60_000);
      assertEquals([code, link.requests], ["quota", 1], `${call}`);
    }
  }
});
