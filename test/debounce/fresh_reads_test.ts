// A run sees what earlier runs wrote, and so does a caller that outlasts them, if it reads through its Locker's client.
import { assertEquals } from "@std/assert";
import { debounce, Locker } from "../../mod.ts";
import { type Caller, freshReadsTest } from "../support/replicas.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";
import { clientOf, test } from "../support/world.ts";

function debouncerOf({ library, locker, redis }: Caller, run = (): unknown => redis.set("row", "written")) {
  return library.debounce(locker, { name: "save", quiet: 1_000, run });
}

freshReadsTest("after another caller's run", (newProcess) => {
  const callers = [...times(2, newProcess()), ...times(2, newProcess())];
  return Promise.all(callers.map((caller) => debouncerOf(caller)("k").then(() => caller.redis.get("row"))));
});

freshReadsTest("after a flush whose run is another caller's", async (newProcess) => {
  const [runner, flusher] = times(2, () => newProcess()());
  await waiting(debouncerOf(runner)("k"), 200);
  await debouncerOf(flusher).flush("k");
  return [await flusher.redis.get("row")];
});

freshReadsTest("in a run that waited for another", async (newProcess) => {
  const [first, next] = times(2, newProcess());
  const rows: unknown[] = [];
  await waiting(debouncerOf(first, () => sleep(3_000).then(() => first.redis.set("row", "written")))("k"), 1_500);
  await debouncerOf(next, async () => rows.push(await next.redis.get("row")))("k");
  return rows;
}, { wasStale: false });

for (const syncTokens of [false, true]) {
  virtualTest(
    `with syncTokens: ${syncTokens}, a client's callers share what a wake-up costs, and miss no script`,
    async (scene) => {
      const [{ locker, link }, options] = [scene.process(), { name: "save", quiet: 1_000, run() {} }];
      const calls = await waiting(Promise.all(times(20, () => debounce(locker, options)("k"))), 200);
      const before = link.log.length;
      link.fate = ({ commands }) => commands[0][0] === "EVALSHA" ? { error: "NOSCRIPT" } : {};
      await Promise.all([debounce(scene.process().locker, options)("k"), calls.result]);
      assertEquals(link.log.slice(before).flatMap(({ commands }) => commands).length, syncTokens ? 1 : 0);
    },
    { syncTokens },
  );
}

test("a caller reads nothing stale over HTTP", async ({ proxy }) => {
  proxy.inject("stale-replica", { ms: 60_000 });
  const rows = times(4, () => clientOf(proxy)).map(async (redis) => {
    await debounce(new Locker({ redis }), { name: "save", quiet: 300, run: () => redis.set("row", "written") })("k");
    return await redis.get("row");
  });
  assertEquals(await Promise.all(rows), times(4, () => "written"));
});
