// What `once` does when the app's function or Redis fails.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { type Locker, LockError, LockLostError, LockStoreError, type OnceOptions } from "../../mod.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times, until } from "../support/wait.ts";
import { test } from "../support/world.ts";

function upstream(ms = 500, message = "the upstream is down") {
  const state = {
    calls: 0,
    async fail(): Promise<string> {
      state.calls++;
      await sleep(ms);
      throw new EvalError(message);
    },
  };
  return state;
}

/** A call's value, or the kind and message of its error. */
function ending(call: Promise<unknown>): Promise<unknown> {
  return call.catch((error) => `${error instanceof LockError ? error.code : error.name}: ${error.message}`);
}

const OWN = "EvalError: the upstream is down";
const KEPT = "failed: the upstream is down";

for (const [push, workers] of [[true, false], [false, false], [true, true]]) {
  virtualTest(
    `with push: ${push} and workers: ${workers}, all who waited get the error, however briefly kept`,
    async (scene) => {
      const source = upstream(1_000);
      const lockers = times(5, () => scene.process({ push }).locker);
      const call = (i: number) => ending(lockers[i % 5].once("k", source.fail, { keepError: 1 }));
      const endings = await Promise.all(times(50, (i) => sleep(15 * i).then(() => call(i))));
      assertEquals([endings, source.calls], [[OWN, ...times(49, () => KEPT)], 1]);
      assertEquals(await lockers[1].once("k", () => "up"), "up");
    },
    { workers },
  );
}

virtualTest("an error is kept for keepError, for callers with any options, until forget", async (scene) => {
  const [source, { locker }, other] = [upstream(0), scene.process(), scene.process().locker];
  for (const clear of [() => sleep(1_100), async () => assertEquals(await other.forget("k"), false)]) {
    assertEquals(await ending(locker.once("k", source.fail, { keepError: 30_000 })), OWN);
    await sleep(29_000);
    const error = await assertRejects(() => other.once("k", source.fail, { wait: 0 }), LockError);
    assertEquals([error.code, error.key], ["failed", "k"]);
    await clear();
    assertEquals(await other.once("k", () => "up", { keep: () => 0 }), "up");
  }
  assertEquals(source.calls, 2);
});

virtualTest("while an error is kept, a stale or fresh value is served to those who accept it", async (scene) => {
  const [source, { locker }] = [upstream(), scene.process()];
  const call = (key: string, options: OnceOptions<string>) =>
    ending(locker.once(key, source.fail, { keepError: 20_000, ...options }));
  await locker.once("stale", () => "old", { keep: 1, stale: 60_000 });
  assertEquals(await call("stale", { stale: 60_000 }), "old");
  await sleep(10_000);
  const callers = [{ stale: 60_000, accept: () => false }, { stale: 60_000 }, {}];
  assertEquals(await Promise.all(callers.map((options) => call("stale", options))), [KEPT, "old", KEPT]);

  await locker.once("fresh", () => "old");
  const refuse = () => call("fresh", { accept: () => false });
  assertEquals([await refuse(), await refuse(), await call("fresh", {}), source.calls], [OWN, KEPT, "old", 2]);
});

virtualTest("a crash, a lost lease, a caller's own abort and a forgotten computation leave no error", async (scene) => {
  const [{ locker }, other, doomed] = [scene.process(), scene.process().locker, scene.process()];
  const terms = { keepError: 60_000, ttl: 1_000 };
  await waiting(doomed.machine.run(() => doomed.locker.once("crash", upstream().fail, terms)), 100);
  doomed.machine.kill();
  await assertRejects(() => locker.once("lost", upstream().fail, { ...terms, maxHold: 490 }), EvalError);
  const leaving = new AbortController();
  const leave = () => (leaving.abort(), leaving.signal.throwIfAborted());
  await assertRejects(() => locker.once("abort", leave, { ...terms, signal: leaving.signal }), DOMException);
  const forgotten = await waiting(locker.once("forgotten", upstream().fail, terms), 100);
  await other.forget("forgotten");
  await assertRejects(() => forgotten.result, EvalError);
  for (const key of ["crash", "lost", "abort", "forgotten"]) assertEquals(await other.once(key, () => "up"), "up");
});

virtualTest("when a caller leaves just as it gets its turn, a waiter takes over at once", async (scene) => {
  const [leaver, stayer, leaving] = [scene.process(), scene.process({ roundTrip: 60 }), new AbortController()];
  await waiting(scene.process().locker.once("k", upstream().fail), 100);
  await waiting(leaver.locker.once("k", () => 0, { signal: leaving.signal }), 0);
  const { result } = await waiting(stayer.locker.once("k", () => scene.now), 300);
  leaver.link.strike({ inbound: 1_000 }, /"offer"/);
  await sleep(400);
  leaving.abort();
  assert(await result < 1_100, `${await result}`);
});

for (const workers of [false, true]) {
  virtualTest(
    `with workers: ${workers}, callers share one call of onStoreError, which is not cached`,
    async (scene) => {
      const { locker, link } = scene.process();
      link.fate = () => ({ failure: "502 before" });
      const errors: unknown[] = [];
      const call = (fallBack: () => unknown) =>
        locker.once<unknown>("k", () => "computed", { onStoreError: (error) => (errors.push(error), fallBack()) });
      assertEquals(await Promise.all(times(20, () => call(() => new Date(0)))), times(20, () => new Date(0).toJSON()));
      const slow = await Promise.all(
        times(20, (i) => sleep(20 * i).then(() => call(() => sleep(1_000).then(() => i)))),
      );
      assertEquals(slow, times(20, () => 0));
      await Promise.all(times(20, () => assertRejects(() => call(() => JSON.parse("")), SyntaxError)));
      await assertRejects(() => locker.once("k", () => 0), LockStoreError);
      assertEquals(errors.map((error) => error instanceof LockStoreError), [true, true, true]);
      link.fate = () => undefined;
      assertEquals(await call(() => "unused"), "computed");
    },
    { workers },
  );
}

virtualTest("on Workers, callers who share a store error share a fallback, even one that is ending", async (scene) => {
  const { locker, link } = scene.process({ roundTrip: 100 });
  link.fate = () => ({ failure: "502 before" });
  let fallbacks = 0;
  const call = () => locker.once("k", () => 0, { onStoreError: () => sleep(500).then(() => ++fallbacks) });
  const outcomes = new Set<string>();
  for (let delay = 490; delay < 510; delay += 2) {
    const [early, late] = await Promise.all([call(), sleep(delay).then(() => Promise.all(times(3, call)))]);
    outcomes.add(late.map((value) => value - early).join());
  }
  assertEquals([...outcomes], ["0,0,0", "1,1,1"]);
}, { workers: true });

virtualTest("onStoreError covers a wait and a renewal, and no error of the app's own", async (scene) => {
  const onStoreError = () => "fallback";
  const failsSoon = <T>(call: (locker: Locker) => Promise<T>) => {
    const [{ locker, link }, from] = [scene.process({ push: false }), scene.now + 100];
    link.fate = () => scene.now > from ? { failure: "502 before" } : undefined;
    return call(locker);
  };
  await waiting(scene.process().locker.once("waited", () => sleep(60_000)), 100);
  assertEquals(await failsSoon((locker) => locker.once("waited", () => "", { onStoreError })), "fallback");
  const slow = () => sleep(3_000).then(() => "computed");
  assertEquals(await failsSoon((locker) => locker.once("lost", slow, { ttl: 1_000, onStoreError })), "fallback");
  assertEquals(await failsSoon((locker) => locker.once("unstored", slow, { onStoreError })), "computed");

  const { locker } = scene.process();
  const own = () => Promise.reject(new LockStoreError("quota", "other", new Error()));
  await assertRejects(() => locker.once("own", own, { onStoreError }), LockStoreError);
  await assertRejects(() => locker.once("long", slow, { maxHold: 500, onStoreError }), LockLostError);
});

virtualTest("a call of onStoreError is not shared across a forget in its process", async (scene) => {
  const { locker, link } = scene.process();
  link.fate = ({ text }) => text.startsWith("GET") ? { failure: "502 before" } : undefined;
  const call = (value: string) => locker.once("k", () => "", { onStoreError: () => sleep(500).then(() => value) });
  const first = await waiting(call("old"), 100);
  await locker.forget("k");
  assertEquals([await call("new"), await first.result], ["new", "old"]);
});

test("whatever is thrown is kept by its message, and Redis's failure reaches onStoreError", async (world) => {
  const other = (await world.another()).locker;
  const thrown = [[new Error('é "\n>\ud800'), 'é "\n>\ud800'], ["text", "text"], [undefined, "undefined"]] as const;
  for (const [i, [error, message]] of thrown.entries()) {
    await world.locker.once(`${i}`, () => Promise.reject(error), { keepError: 60_000 }).catch(() => {});
    assertEquals(await ending(other.once(`${i}`, () => "computed")), `failed: ${message}`);
  }
  const finish = Promise.withResolvers<void>();
  const first = ending(world.locker.once("k", () => finish.promise, { keepError: 1 }));
  await until(() => world.seen("acquired") === 4);
  const { locker, proxy } = await world.another();
  const waiter = ending(locker.once("k", () => "computed"));
  await until(() => proxy.traffic.requests >= 4);
  finish.reject(new EvalError("the upstream is down"));
  assertEquals([await first, await waiter], [OWN, KEPT]);

  const refused = world.lockerWith({}, { token: "wrong" });
  assertEquals(await refused.once<string>("k", () => "computed", { onStoreError: ({ code }) => code }), "unauthorized");
});

test("a bad keepError or onStoreError is refused before any request", async ({ locker, proxy }) => {
  const call = (options: object) => () => locker.once("k", () => 1, options);
  for (const keepError of [-1, NaN, Infinity]) await assertRejects(call({ keepError }), RangeError, "keepError");
  await assertRejects(call({ keepError: "5s" }), TypeError, "keepError");
  await assertRejects(call({ onStoreError: 1 }), TypeError, "onStoreError");
  assertEquals(proxy.traffic.requests, 0);
});
