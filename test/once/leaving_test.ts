// Callers that leave, by a signal or a deadline, beside others that share their work.
import { assert, assertEquals } from "@std/assert";
import type { Process } from "../simulator/scene.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";

function timeout(ms: number): AbortSignal {
  const leaving = new AbortController();
  setTimeout(() => leaving.abort(), ms);
  return leaving.signal;
}

/** Makes a call every 50 ms, each with a timeout. Says of each whether it got a value. */
function steadyCalls({ locker }: Process, count: number, limit: number): Promise<boolean[]> {
  return Promise.all(times(count, async (i) => {
    await sleep(50 * i);
    return await locker.once("k", () => true, { signal: timeout(limit) }).catch(() => false);
  }));
}

for (const workers of [false, true]) {
  const on = workers ? "on Workers" : "on a server";

  virtualTest(`${on}, callers with timeouts are served again when a slow computation has failed`, async (scene) => {
    await waiting(scene.process().locker.once("k", () => sleep(3_000).then(() => JSON.parse(""))), 100);
    const served = await steadyCalls(scene.process({ roundTrip: 100 }), 120, 2_000);
    assertEquals(served.slice(50), times(70, () => true));
  }, { workers });

  virtualTest(`${on}, a shared read is not left to a caller whose timeout is nearly over`, async (scene) => {
    const process = scene.process({ roundTrip: 200 });
    await process.locker.once("k", () => true);
    const served = (await steadyCalls(process, 60, 330)).filter(Boolean).length;
    assert(served >= 25, `${served}`);
  }, { workers });
}

virtualTest("a computation that its caller has aborted leaves no error, however the abort is thrown", async (scene) => {
  const errors = [
    (cause: unknown) => new Error("the query failed", { cause }),
    () => Object.assign(new Error("Request aborted"), { name: "AbortError" }),
    () => new Error("down"),
  ];
  const results = [];
  for (const [i, errorFor] of errors.entries()) {
    const signal = timeout(200);
    const compute = () => sleep(300).then(() => Promise.reject(errorFor(signal.reason)));
    await waiting(scene.process().locker.once(`k${i}`, compute, { signal, keepError: 60_000 }), 100);
    results.push(await scene.process().locker.once(`k${i}`, () => "computed").catch((error) => error.message));
  }
  assertEquals(results, ["computed", "computed", "down"]);
});

virtualTest(
  "a shared wait that ends while Redis is down ends in onStoreError, and otherwise as busy",
  async (scene) => {
    await waiting(scene.process().locker.once("k", () => sleep(30_000)), 100);
    for (const [outage, expected] of [[Infinity, "fallback"], [3_000, "busy"]] as const) {
      const { locker, link } = scene.process();
      const call = (wait: number) =>
        locker.once("k", () => "computed", { wait, onStoreError: () => "fallback" }).catch((error) => error.code);
      const calls = await waiting(Promise.all([8_000, 8_000, 5_000].map(call)), 200);
      const mendedAt = scene.now + outage;
      link.fate = () => scene.now < mendedAt ? { failure: "502 before" } : undefined;
      assertEquals(await calls.result, times(3, () => expected));
    }
  },
);
