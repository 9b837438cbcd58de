import { assert, assertEquals, assertRejects } from "@std/assert";
import { Locker } from "../../mod.ts";
import { sleep, times, until } from "../support/wait.ts";
import { clientOf, test } from "../support/world.ts";

const needsRedisServer = true;

test("2,000 callers in 8 Lockers cause one computation, and under one billed command each", async (world) => {
  const lockers = await Array.fromAsync(times(8, () => world.another().then(({ locker }) => locker)));
  let runs = 0;
  const { billed } = await world.cost(async () => {
    const values = await Promise.all(
      times(2_000, (i) => lockers[i % 8].once("k", () => sleep(1_000).then(() => ++runs))),
    );
    assertEquals(new Set(values), new Set([1]));
  });
  assert(billed < 200, `${billed}`);
}, { needsRedisServer });

test("callers that share nothing in memory cost at most 10 billed commands each, and write nothing", async (world) => {
  const sides = await Array.fromAsync(times(20, () => world.another()));
  const finish = Promise.withResolvers<number>();
  const first = world.locker.once("k", () => finish.promise);
  await until(() => world.seen("acquired"));
  const changes = async () =>
    /changes_since_last_save:(\d+)/.exec(await world.proxy.command("INFO", "persistence") as string)![1];
  const { billed } = await world.cost(async () => {
    const before = await changes();
    const values = Promise.all(sides.map(({ locker }) => locker.once("k", () => 0)));
    await until(() => sides.every(({ proxy }) => proxy.traffic.requests >= 4));
    assertEquals(await changes(), before);
    finish.resolve(7);
    assertEquals([await first, await values], [7, times(20, () => 7)]);
  });
  assert(billed <= 10 * 21, `${billed}`);
}, { needsRedisServer });

test("what JSON would empty is refused by name, at any depth, and a Date becomes text", async ({ locker }) => {
  class Secretive {
    #hidden = 1;
    get shown() {
      return this.#hidden;
    }
  }
  class Point {
    x = 1;
  }
  const emptied = [
    new Map([[1, 2]]),
    new Set([1]),
    /x/,
    new Error("x"),
    new Headers(),
    new Uint8Array(1),
    new Secretive(),
  ];
  for (const value of [...emptied, new Response("x"), new ArrayBuffer(1), new URLSearchParams("a=1")]) {
    await assertRejects(() => locker.once("k", () => value), TypeError, value.constructor.name);
    await assertRejects(() => locker.once("k", () => ({ list: [{ value }] })), TypeError, '"value"');
  }
  assertEquals(await locker.once<unknown>("k", () => [new Date(0), new Point(), {}, new URL("http://a/")]), [
    ...["1970-01-01T00:00:00.000Z", { x: 1 }, {}, "http://a/"],
  ]);
});

test("values of 6 MB, 6 MB, 11 MB and 1 byte that finish in one tick all reach their callers", async (world) => {
  const locker = world.lockerWith({ requestTimeout: 60_000 });
  const sizes = [6e6, 6e6 + 1, 11e6, 1];
  const finish = Promise.withResolvers<void>();
  const lengths = (compute: (size: number) => Promise<string> | string) =>
    Promise.all([...sizes, 11e6].map(async (size) => (await locker.once(`${size}`, () => compute(size))).length));
  const first = lengths((size) => finish.promise.then(() => "x".repeat(size)));
  await until(() => world.seen("acquired") === 4);
  finish.resolve();
  assertEquals([await first, world.seen("error")], [[...sizes, 11e6], 1]);
  assertEquals(await lengths(() => ""), [6e6, 6e6 + 1, 0, 1, 0]);
});

test("a request or reply that is too large for one command's neighbours is sent again alone", async (world) => {
  const { eval: run, evalsha, scan, get } = clientOf(world.proxy);
  await Promise.all(["a", "b"].map((key) => world.locker.once(key, () => key)));
  let together = 0;
  const limited = async (key: string) => {
    together++;
    await Promise.resolve();
    const isTooLarge = together > 1;
    queueMicrotask(() => together = 0);
    if (isTooLarge) throw new Error("ERR max request size exceeded");
    return await get(key);
  };
  const locker = new Locker({ redis: { eval: run, evalsha, scan, get: limited } });
  assertEquals(await Promise.all(["a", "b"].map((key) => locker.once(key, () => "again"))), ["a", "b"]);
});

test("each quote counts twice towards the limit, as it does in a request", async (world) => {
  const locker = world.lockerWith({ requestTimeout: 60_000 });
  for (const [count, isCached] of [[1.8e6, true], [1.9e6, false]] as const) {
    const quotes = '"'.repeat(count);
    assert(await locker.once(`${count}`, () => quotes) === quotes);
    assertEquals([await locker.once(`${count}`, () => "") === quotes, world.seen("error")], [
      isCached,
      isCached ? 0 : 1,
    ]);
  }
});

test("a page of 1 MB reaches a waiter, and a caller that takes it stale, at its own size", async (world) => {
  const page = '<a href="/x/y">text</a>\n'.repeat(40_000);
  const replies: number[] = [];
  const client = clientOf(world.proxy);
  const measured = async (reply: Promise<unknown>) => {
    const text = await reply;
    replies.push(typeof text === "string" ? text.length : JSON.stringify(text).length);
    return text;
  };
  const locker = new Locker({
    redis: {
      get: client.get,
      scan: client.scan,
      eval: (...args) => measured(client.eval(...args)) as never,
      evalsha: (...args) => measured(client.evalsha(...args)) as never,
    },
  });
  const finish = Promise.withResolvers<string>();
  const first = world.locker.once("k", () => finish.promise, { keep: () => 0, stale: 60_000 });
  await until(() => world.seen("acquired"));
  const waiter = locker.once("k", () => "");
  await until(() => replies.length);
  finish.resolve(page);
  assert(await first === page && await waiter === page);
  assert(await locker.once("k", () => "", { stale: 60_000 }) === page);
  await until(async () => await world.locker.once("k", () => "") === "");

  const overheads = replies.filter((size) => size > 1e5).map((size) => size - JSON.stringify(page).length);
  assert(overheads.length === 2 && overheads.every((overhead) => overhead < 500), `${overheads}`);
});
