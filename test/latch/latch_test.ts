import { assertEquals, assertRejects, assertThrows } from "@std/assert";
import { LockBusyError } from "../../mod.ts";
import { freshReadsTest } from "../support/replicas.ts";
import { waiting } from "../support/virtual.ts";
import { sleep, times, until } from "../support/wait.ts";
import { test } from "../support/world.ts";

freshReadsTest("after a latch has opened", async (newProcess) => {
  const [writer, reader] = times(2, newProcess());
  const opened = await waiting(reader.locker.latch("k", { count: 1 }).wait(), 200);
  await writer.redis.set("row", "written");
  await writer.locker.latch("k", { count: 1 }).countDown(1);
  await opened.result;
  return [await reader.redis.get("row")];
}, { wasStale: false });

test("a latch counts each id once, and wakes its waiters by push", async (world) => {
  const side = await world.another();
  const latch = world.locker.latch("a,\nb", { count: 2 });
  await world.locker.latch("to load the script", { count: 1 }).countDown(1);
  const started = performance.now();
  const opened = side.locker.latch("a,\nb", { count: 2 }).wait({ wait: 2_000 }).then(() => performance.now() - started);
  await until(() => side.proxy.traffic.requests === 3);
  await sleep(20);
  world.proxy.inject("lost-reply", { times: 1 });
  assertEquals([await latch.countDown(1), await latch.countDown("1"), await latch.countDown("b")], [1, 1, 0]);
  assertEquals([await opened < 2_000, side.proxy.traffic.requests], [true, 4]);
  await latch.wait({ wait: 0 });
});

test("a latch's wait polls without a stream, runs out, and can be cancelled", async ({ locker, proxy }) => {
  proxy.inject("no-subscribe");
  const latch = locker.latch("k", { count: 1 });
  await assertRejects(() => latch.wait({ wait: 100 }), LockBusyError);
  await assertRejects(() => latch.wait({ signal: AbortSignal.timeout(50) }), DOMException);
  await Promise.all([latch.wait(), sleep(100).then(() => latch.countDown("a"))]);
  assertThrows(() => locker.latch("k", { count: 0 }), RangeError, "count");
});
