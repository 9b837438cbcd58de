// A run sees what its callers and earlier runs wrote, and a caller that outlasts a run sees what that wrote.
import { assertEquals } from "@std/assert";
import { debounce } from "../../mod.ts";
import { type Caller, freshReadsTest, untilListening } from "../support/replicas.ts";
import { times, until } from "../support/wait.ts";
import { test } from "../support/world.ts";

/** Its bursts run only when they are flushed. */
function debouncerOf({ library, locker, redis }: Caller, run = (): unknown => redis.set("row", "written")) {
  return library.debounce(locker, { name: "save", quiet: 600_000, run });
}

freshReadsTest("after another caller's run", async (world, caller) => {
  const call = (own: Caller) => debouncerOf(own)("k").then(() => own.redis.get("row"));
  const rows = await untilListening(world, 4, () => Promise.all(times(3, () => call(caller()))));
  await debouncerOf(caller()).flush("k");
  return await rows.result;
});

freshReadsTest("after a flush whose run is another caller's", async (world, caller) => {
  const flusher = caller();
  const runner = caller();
  // The run waits for the flush to listen, so that its end comes as a wake-up.
  const heal = world.proxy.inject("delay", { ms: 60, when: ({ route }) => route !== "subscribe" });
  const ran = await untilListening(world, 2, () => debouncerOf(runner)("k"));
  await debouncerOf(flusher).flush("k");
  const row = await flusher.redis.get("row");
  heal();
  await ran.result;
  return [row];
});

freshReadsTest("in a run that waited for another", async (world, caller) => {
  const [first, next] = [caller(), caller()];
  const [started, finish] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
  const rows: unknown[] = [];
  const call = ({ library, locker }: Caller, run: () => unknown) =>
    library.debounce(locker, { name: "save", quiet: 0, run })("k");
  const ran = call(first, () => (started.resolve(), finish.promise.then(() => first.redis.set("row", "written"))));
  await started.promise;
  const waiter = await untilListening(world, 3, () => call(next, async () => rows.push(await next.redis.get("row"))));
  finish.resolve();
  await Promise.all([ran, waiter.result]);
  return rows;
}, { wasStale: false });

test("the callers that a wake-up ends share one more request for each client that has a sync token", async (world) => {
  const catchUps: unknown[] = [];
  world.proxy.inject("delay", {
    ms: 0,
    when: (
      { commands },
    ) => (catchUps.push(...commands.filter(([name, , keys]) => name === "EVAL" && keys === "0")), false),
  });
  for (const [readYourWrites, expected] of [[false, 0], [true, 1]] as const) {
    const save = debounce(world.lockerWith({}, { readYourWrites }), { name: "save", quiet: 600_000, run() {} });
    const calls = await untilListening(world, 2, () => Promise.all(times(20, () => save(`${readYourWrites}`))));
    await debounce(world.locker, { name: "save", quiet: 600_000, run() {} }).cancel(`${readYourWrites}`);
    await calls.result;
    assertEquals(catchUps.length, expected);
    await until(() => !world.proxy.traffic.streams);
  }
});
