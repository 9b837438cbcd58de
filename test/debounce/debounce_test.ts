import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { debounce, type DebounceOptions, LockBusyError, LockLostError } from "../../mod.ts";
import type { ProcessOptions, Scene } from "../simulator/scene.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { Overlap, sleep, times } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { debouncers } from "./support.ts";

/** Makes callers that are each in a process of their own, and records the runs. */
function chat(scene: Scene, options: Partial<DebounceOptions<number>> = {}, each: ProcessOptions = {}) {
  const runs: { at: number; items: number[] }[] = [];
  const callers: ReturnType<Scene["process"]>[] = [];
  const send = (item?: number, signal?: AbortSignal) => {
    const process = scene.process(each);
    callers.push(process);
    const run: DebounceOptions<number>["run"] = (items, context) => {
      runs.push({ at: scene.now, items });
      return options.run?.(items, context);
    };
    const reply = debounce(process.locker, { name: "reply", quiet: 1_000, ...options, run });
    return process.machine.run(() => reply("chat", item, { signal }));
  };
  const sendEvery = (ms: number, count: number, from = 0) =>
    Promise.all(times(count, (i) => sleep(i * ms).then(() => send(from + i))));
  return { runs, callers, send, sendEvery, items: () => runs.map(({ items }) => items) };
}

for (const push of [true, false]) {
  virtualTest(
    `with push: ${push}, a burst runs once, when it has gone quiet, and other calls cost at most 4 requests`,
    async (scene) => {
      const { runs, callers, sendEvery } = chat(scene, {}, { push });
      assertEquals(await sendEvery(700, 8), [...times(7, () => false), true]);
      assertEquals([runs.length, runs[0].items, Math.round(runs[0].at / 100)], [1, times(8, (i) => i), 59]);
      assert(callers.slice(0, 7).every(({ link }) => link.requests <= 4) && scene.now < (push ? 6_000 : 10_500));
    },
  );

  virtualTest(`with push: ${push}, the burst still runs if its last caller dies`, async (scene) => {
    const { items, callers, sendEvery, send } = chat(scene, {}, { push });
    const { result } = await waiting(sendEvery(100, 3), 400);
    await waiting(send(3), 100);
    callers[3].machine.kill();
    assertEquals([(await result).filter(Boolean).length, items(), scene.now < 2_000], [1, [[0, 1, 2, 3]], true]);
  });

  virtualTest(
    `with push: ${push}, runs never overlap, and an item that comes during one is in the next`,
    async (scene) => {
      const overlap = new Overlap();
      const { runs, items, callers, send, sendEvery } = chat(scene, { run: () => overlap.during(5_000) }, { push });
      await waiting(send(0), 1_500);
      assertEquals([await sendEvery(600, 3, 1), items(), overlap.most], [[false, false, true], [[0], [1, 2, 3]], 1]);
      assert(runs[1].at < (push ? 6_100 : 7_100), `${runs[1].at}`);
      assert(!push || callers.slice(1, 3).every(({ link }) => link.requests <= 4));
    },
  );
}

virtualTest("calls that keep coming run every maxWait", async (scene) => {
  const { runs, items, sendEvery } = chat(scene, { maxWait: 3_000 });
  await sendEvery(400, 12);
  assertEquals([items(), Math.round(runs[0].at / 100)], [[times(8, (i) => i), [8, 9, 10, 11]], 30]);
});

virtualTest("the items of a run that throws or dies lead the next, for as long as keep", async (scene) => {
  const run = (items: number[]) => items.at(-1)! % 2 ? undefined : items.at(-1) === 2 ? sleep(60_000) : JSON.parse("");
  const { items, callers, send } = chat(scene, { run, keep: 30_000 });
  await assertRejects(() => send(0), SyntaxError);
  await waiting(send(2), 2_000);
  callers[1].machine.kill();
  assertEquals(await send(3), true);
  await assertRejects(() => send(4), SyntaxError);
  await sleep(30_000);
  await send(5);
  assertEquals(items(), [[0], [0, 2], [0, 2, 3], [4], [5]]);
});

virtualTest("a call whose requests are lost, resent or repeated much later gives its item once", async (scene) => {
  const { locker, link } = scene.process({ retries: 1 });
  const runs: number[][] = [];
  const reply = debounce<number>(locker, { name: "reply", quiet: 100, run: (items) => runs.push(items) });
  link.strike({ failure: "cut after", repeats: [3_000, 25_000, 200_000] });
  link.strike({ failure: "502 after", repeats: [3_000] }, /"offer"/);
  assertEquals(await reply("chat", 0), true);
  for (const item of [1, 2, 3]) await sleep(item === 3 ? 200_000 : 22_000).then(() => reply("chat", item));
  assertEquals(runs, [[0], [1], [2], [3]]);
});

virtualTest("a key that is always in use does not grow", async (scene) => {
  const { send } = chat(scene);
  for (let i = 0; i < 30; i++) await send(i).then(() => sleep(10_000));
  assert(await scene.store.command<number>("HLEN", "edge-lock#burst1:reply:chat") < 12);
});

virtualTest("a signal ends a caller's wait and leaves its item, and a call may have no item", async (scene) => {
  const { items, send } = chat(scene);
  const controller = new AbortController();
  const { result } = await waiting(send(1, controller.signal), 100);
  controller.abort(new EvalError());
  await assertRejects(() => result, EvalError);
  assertEquals([await send(), await send(), items()], [true, true, [[1], []]]);
});

virtualTest("a run that outlasts maxHold is told, and its caller gets LockLostError", async (scene) => {
  const { send } = chat(scene, {
    maxHold: 500,
    run: (_, { lease }) => sleep(600).then(() => assert(lease.signal.aborted)),
  });
  await assertRejects(() => send(1), LockLostError, "maxHold");
});

virtualTest("a run that crashes after longer than keep leaves its items to the next", async (scene) => {
  const [doomed, terms] = [scene.process(), { name: "chat", quiet: 0, keep: 30_000, ttl: 2_000 }];
  const send = debounce(doomed.locker, { ...terms, run: () => sleep(100_000) });
  await waiting(doomed.machine.run(() => send("k", 1)), 40_000);
  doomed.machine.kill();
  let given: unknown;
  await debounce(scene.process().locker, { ...terms, run: (items) => given = items })("k", 2);
  assertEquals(given, [1, 2]);
});

virtualTest("a burst that is full, and whose callers have all left, is run by a later call", async (scene) => {
  let given: number[] = [];
  const send = debounce(scene.process().locker, { name: "chat", quiet: 100, run: (items: number[]) => given = items });
  const leaving = new AbortController();
  const { result } = await waiting(send("k", 7, { signal: leaving.signal }), 50);
  leaving.abort();
  await assertRejects(() => result, DOMException);
  // As if 9,999 more calls had come and gone.
  const [hash] = await scene.store.command<string[]>("KEYS", "*#burst1:*");
  const state = JSON.parse(await scene.store.command("HGET", hash, "state"));
  const items = times(9_999, (i) => [`item:${state.last + i + 1}`, i]).flat();
  await scene.store.command("HSET", hash, "state", JSON.stringify({ ...state, last: state.last + 9_999 }), ...items);
  await assertRejects(() => send("k", 8), LockBusyError);
  await sleep(12_000);
  assertEquals([await send("k", 9), given.length, given[0], given.at(-1)], [true, 10_001, 7, 9]);
});

virtualTest("the end of a run is not missed by a caller whose stream opens just after it", async (scene) => {
  const { runs, process } = debouncers(scene, { quiet: 0, run: () => sleep(300) });
  const [first, next] = times(2, () => process());
  next.link.streamFate = () => ({ opensAfter: 90 });
  await Promise.all([first.send("to load the scripts"), sleep(1_000)]);
  await waiting(first.send("a"), 290);
  const took = await scene.timed(() => next.send("b"));
  assertEquals(runs.slice(1), ["a", "b"]);
  assert(took < 600, `${took} ms`);
});

test("at 1,000 items the burst runs at once, and keys and names are apart", async ({ locker }) => {
  await debounce(locker, { name: "to load the scripts", quiet: 0, run() {} })("k");
  const runs: [string, number][] = [];
  const reply = debounce<number>(locker, {
    name: "a",
    quiet: 600_000,
    run: (items, { key }) => runs.push([key, items.length]),
  });
  const controller = new AbortController();
  const other = debounce(locker, { name: "a:b", quiet: 600_000, run() {} });
  const apart = Promise.allSettled([reply, other].map((call) => call("c", 0, { signal: controller.signal })));
  const ran = await Promise.all(times(1_000, (i) => reply("b:c", i)));
  assertEquals([ran.filter(Boolean).length, runs], [1, [["b:c", 1_000]]]);
  controller.abort();
  await apart;
}, { needsRedisServer: true });

test("a burst larger than one reply arrives whole, and bad input is refused before any request", async ({ locker, proxy }) => {
  const sizes: number[] = [];
  const options = {
    name: "big",
    quiet: 2_000,
    run: (items: string[]) => sizes.push(...items.map(({ length }) => length)),
  };
  const reply = debounce<string>(locker, options);
  await assertRejects(() => reply("k", "x".repeat(65_535)), RangeError, "64 KiB");
  await assertRejects(() => reply("k", new Map() as never), TypeError, "Map");
  await assertRejects(() => reply(""), RangeError, "key");
  assertThrows(() => debounce(locker, { ...options, maxWait: 1 }), RangeError, "maxWait");
  assertThrows(() => debounce(locker, { ...options, quiet: undefined! }), TypeError, "quiet");
  assertEquals(proxy.traffic.requests, 0);
  await Promise.all(times(180, () => reply("k", "x".repeat(65_534))));
  assertEquals(sizes, times(180, () => 65_534));
});
