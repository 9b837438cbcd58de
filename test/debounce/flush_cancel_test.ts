import { assert, assertEquals, assertRejects } from "@std/assert";
import { debounce } from "../../mod.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times, until } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { debouncers } from "./support.ts";

const quiet = 60_000;
const failsFirst = (count = 1) => () => count-- > 0 ? JSON.parse("") : undefined;

for (const push of [true, false]) {
  virtualTest(`with push: ${push}, flush has the burst run now, and does not wait for the run's end`, async (scene) => {
    const { runs, process } = debouncers(scene, { quiet, run: () => sleep(5_000) }, { push });
    assertEquals(await process().flush(), false);
    const calls = await waiting(Promise.all(["a", "b"].map((item) => process().send(item))), 100);
    assertEquals([await process().flush(), runs, scene.now < 700], [true, ["ab"], true]);
    assertEquals([await process().flush(), await calls.result, runs], [false, [false, push], ["ab"]]);
  });

  virtualTest(`with push: ${push}, a flush behind a run waits for the next, which has no later item`, async (scene) => {
    const { runs, process, leave } = debouncers(scene, { quiet, run: () => sleep(3_000) }, { push });
    await leave("a").then(process().flush).then(() => leave("b"));
    const flushed = await waiting(process().flush(), 100);
    await leave("c");
    assertEquals([await flushed.result, runs, scene.now < 5_000], [true, ["a", "b"], true]);
  });

  virtualTest(`with push: ${push}, cancel drops the items that wait, and their callers get false`, async (scene) => {
    const { runs, process } = debouncers(scene, {}, { push });
    assertEquals(await process().cancel(), false);
    const calls = await waiting(Promise.all(["a", "b"].map((item) => process().send(item))), 100);
    assertEquals([await process().cancel(), await process().cancel(), await calls.result], [true, false, [
      false,
      false,
    ]]);
    assert(!push || scene.now < 200);
    assertEquals([await process().send("c"), runs], [true, ["c"]]);
  });

  virtualTest(`with push: ${push}, cancel leaves a run its items, also for the next if it throws`, async (scene) => {
    const fail = failsFirst();
    const { runs, process } = debouncers(scene, { run: () => sleep(20_000).then(fail) }, { push });
    const running = await waiting(process().send("a"), 1_500);
    assertEquals(await process().cancel(), false);
    const dropped = [];
    for (const item of ["b", "c"]) {
      dropped.push((await waiting(process().send(item), 100)).result);
      assertEquals(await process().cancel(), true);
    }
    assertEquals([await Promise.all(dropped), scene.now < 4_000], [[false, false], true]);
    await assertRejects(() => running.result, SyntaxError);
    assertEquals([await process().send("d"), runs], [true, ["a", "ad"]]);
  });
}

virtualTest("flush runs, and cancel drops, what a run that threw or crashed has left", async (scene) => {
  for (const method of ["flush", "cancel"] as const) {
    for (const crashes of [false, true]) {
      const fail = failsFirst();
      const run = () => crashes && runs.length === 1 ? (first.machine.kill(), sleep(1)) : crashes || fail();
      const { runs, process } = debouncers(scene, { name: method + crashes, ttl: 1_000, run });
      const first = process();
      await waiting(first.send("a"), 3_000);
      assertEquals([await process()[method](), await process()[method]()], [true, false]);
      await process().send("b");
      assertEquals(runs, method === "flush" ? ["a", "a", "b"] : ["a", "b"]);
    }
  }
});

virtualTest("flush runs what a run has left, although later items were cancelled behind it", async (scene) => {
  for (const crashes of [false, true]) {
    const run = () => sleep(500).then(() => runs.length === 1 && JSON.parse(""));
    const { runs, process, leave } = debouncers(scene, { name: `${crashes}`, ttl: 1_000, run });
    const first = process();
    await waiting(first.send("a"), 1_100);
    await leave("b").then(process().cancel);
    if (crashes) first.machine.kill();
    await sleep(3_000);
    assertEquals([await process().flush(), runs, await process().flush()], [true, ["a", "a"], false]);
  }
});

virtualTest("the items that remain after onGiveUp run, although later ones were cancelled", async (scene) => {
  const run = (items: string[]) => sleep(500).then(() => items.includes("X") && JSON.parse(""));
  const { runs, givenUp, process, leave } = debouncers(scene, { attempts: 3, run });
  await assertRejects(() => process().send("X"), SyntaxError);
  const second = await waiting(process().send("a"), 1_100);
  await leave("b").then(process().cancel);
  await assertRejects(() => second.result, SyntaxError);
  await process().flush();
  await sleep(3_000);
  assertEquals([runs, givenUp.map(([items]) => items)], [["X", "Xa", "Xa", "a"], ["X"]]);
});

virtualTest("the error of a run that flush makes is an event, and the run is given to waitUntil", async (scene) => {
  const kept: Promise<unknown>[] = [];
  const { process, leave } = debouncers(scene, { quiet, run: () => sleep(1_000).then(failsFirst()) });
  const flusher = process({ waitUntil: (work) => void kept.push(work) });
  await leave("a");
  assertEquals(await flusher.flush(), true);
  await Promise.all(kept);
  assert(flusher.events.some((event) => event.type === "error" && event.error instanceof SyntaxError));
});

virtualTest("a flush or cancel that is resent or repeated later touches no later item", async (scene) => {
  for (const method of ["flush", "cancel"] as const) {
    const { runs, process, leave } = debouncers(scene, { name: method, quiet });
    const caller = process({ retries: 1 });
    await leave("a");
    caller.link.strike({ failure: "cut after", repeats: [3_000, 30_000] });
    assertEquals(await caller[method](), true);
    assert(await scene.timed(() => process().send("b")) >= quiet);
    assertEquals(runs, method === "flush" ? ["a", "b"] : ["b"]);
  }
});

virtualTest("a key that is only ever cancelled does not grow", async (scene) => {
  const { process, leave } = debouncers(scene);
  for (let i = 0; i < 20; i++) await leave("a").then(process().cancel).then(() => sleep(10_000));
  assert(await scene.store.command<number>("HLEN", "edge-lock#burst1:chat:k") < 12);
});

test("flush and cancel work on a real Redis, and refuse bad input before any request", async (world) => {
  const runs: number[][] = [];
  const options = { name: "chat", quiet: 600_000, run: (items: number[]) => runs.push(items) };
  const [send, elsewhere] = [debounce(world.locker, options), debounce((await world.another()).locker, options)];
  await assertRejects(() => send.flush(""), RangeError, "key");
  await assertRejects(() => send.cancel(7 as never), TypeError, "key");
  await assertRejects(() => send.flush("k", { wait: 1 } as never), TypeError, "wait");
  await assertRejects(() => send.flush("k", { signal: AbortSignal.abort(new EvalError()) }), EvalError);
  assertEquals(world.proxy.traffic.requests, 0);

  for (const [round, method] of (["cancel", "flush"] as const).entries()) {
    const calls = Promise.all(times(3, (i) => send("k", 3 * round + i)));
    const isItem = (name: string) => name.startsWith("item:");
    await until(async () => (await world.redis.hkeys("edge-lock#burst1:chat:k")).filter(isItem).length === 3);
    assertEquals(await elsewhere[method]("k"), true);
    await calls;
  }
  assertEquals(runs.map((items) => items.toSorted()), [[3, 4, 5]]);
  await until(async () => !(await world.locker.inspect("debounce:chat:k")).holders.length);
});
