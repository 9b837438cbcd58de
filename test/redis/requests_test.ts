// How calls become requests, and what comes of a reply that is not the expected one.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { Redis } from "@upstash/redis";
import { debounce, defineJob, Locker, LockStoreError, type RedisClient } from "../../mod.ts";
import { sentAt, virtualTest } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";

const clientThat = (answer: () => unknown): RedisClient => {
  const send = () => Promise.resolve().then(answer);
  return { eval: send, evalsha: send, get: send, scan: send };
};

virtualTest("a burst goes in requests of 100 commands at most", async (scene) => {
  const { locker, link } = scene.process();
  await Promise.all(times(250, (i) => locker.inspect(`${i}`)));
  assertEquals(link.log.map(({ commands }) => commands.length), [100, 100, 50]);
});

virtualTest("large commands go in requests of a megabyte at most", async (scene) => {
  const { locker, link } = scene.process();
  await locker.once("warm", () => 0);
  const from = scene.now + 1;
  await Promise.all(times(5, (i) => locker.once(`${i}`, () => "x".repeat(400_000))));
  const sizes = link.log.filter(({ at }) => at >= from).map(({ text }) => Math.round(text.length / 400_000));
  assertEquals(sizes.filter(Boolean), [2, 2, 1]);
});

virtualTest(
  "a script that is killed is run three times in all, and one that is refused, at most three",
  async (scene) => {
    const errors = [["ERR execution timed out", 3], ["ERR something new", 3], [
      "ERR max concurrent connections exceeded",
      2,
    ], ["OOM no room", 1]] as const;
    for (const [error, requests] of [...errors, ["ERR max request size exceeded", 2] as const]) {
      const { locker, link } = scene.process();
      await locker.inspect("k");
      link.fate = () => ({ error });
      await assertRejects(() => locker.inspect("k"), LockStoreError, error);
      assertEquals(link.requests - 1, requests, error);
    }
  },
);

virtualTest("a request that always arrives over 8 s late is tried three times, and changes nothing", async (scene) => {
  const { locker, link } = scene.process({ requestTimeout: 20_000 });
  const job = defineJob(locker, { name: "job", unique: "until-done", run() {} });
  await locker.inspect("k");
  const calls: [() => Promise<unknown>, RegExp][] = [
    [() => locker.forceRelease("k"), /./],
    [() => locker.forget("k"), /./],
    [() => locker.once("k", () => 1), /"offer"/],
    [() => job.pause(1_000), /./],
    [() => job.enqueue(undefined, () => {}), /enqueue/],
    [() => debounce(locker, { name: "burst", quiet: 0, run() {} })("k"), /./],
  ];
  for (const [call, matches] of calls) {
    const started = scene.now;
    link.fate = ({ text }) => matches.test(text) ? { outbound: 8_000 } : {};
    await assertRejects(call, LockStoreError, "over 8 s");
    assertEquals(sentAt(link, matches, started).length, 3);
  }
  assertEquals(await scene.store.command("KEYS", "*#[bvn]*"), []);
});

virtualTest("a process whose clock is minutes off can use each feature with its first request", async (scene) => {
  const calls: ((locker: Locker) => Promise<unknown>)[] = [
    (locker) => locker.once(crypto.randomUUID(), () => true),
    async (locker) => !await locker.forget("k"),
    (locker) => defineJob(locker, { name: "job", ordered: true, run() {} }).enqueue(undefined, () => {}),
    (locker) => debounce(locker, { name: "burst", quiet: 0, run() {} })("k"),
  ];
  for (const skew of [-300_000, 300_000]) {
    for (const call of calls) {
      const { locker, machine } = scene.process({ clocks: { skew, rate: 1 } });
      assertEquals(await machine.run(() => call(locker)), true);
    }
  }
});

virtualTest("a reading of the store's clock that was over a day ahead does not pin later fences", async (scene) => {
  for (const [hours, isPinned] of [[23, true], [25, false]] as const) {
    const { locker } = scene.process();
    scene.store.machine.clocks.skew += hours * 3_600_000;
    await locker.inspect("k");
    await scene.store.stepClockBack(hours * 3_600_000);
    await locker.inspect("k");
    assertEquals(await locker.withLock(`${hours}`, ({ fence }) => fence / 1000 > scene.store.now), isPinned);
  }
});

virtualTest("clients of one database share what is known of it, for the last 256 databases", async (scene) => {
  const { link } = scene.process();
  const lockerAt = (url: string) => new Locker({ redis: new Redis({ url, token: "token" }) });
  // A client that knows the store's clock needs no second request, however wrong its own is.
  const machine = scene.machine({ skew: 300_000, rate: 1 });
  const requests = async () => {
    const before = link.requests;
    await machine.run(() => lockerAt(link.url).forceRelease(`${before}`));
    return link.requests - before;
  };
  assertEquals([await requests(), await requests()], [2, 1]);
  times(255, (i) => lockerAt(`https://other-${i}.invalid`));
  assertEquals(await requests(), 1);
  lockerAt("https://last.invalid");
  assertEquals(await requests(), 2);
});

virtualTest("a reply that is not ours is unreadable, whatever its shape", async () => {
  for (const reply of [null, 1, "OK", "{}", { edgeLock: 2 }, [], ["0", "k"]]) {
    const locker = new Locker({ redis: clientThat(() => reply) });
    await assertRejects(() => locker.inspect("k"), LockStoreError, "unreadable");
    await assertRejects(() => locker.list().next(), LockStoreError, "not one of edge-lock's");
    await assertRejects(() => locker.once("k", () => 1), LockStoreError, "unreadable");
  }
});

virtualTest("a failure's cause keeps its name, and no token", async (scene) => {
  const token = crypto.randomUUID();
  const failing = (error: unknown) => new Locker({ redis: clientThat(() => Promise.reject(error)) }).inspect("k");
  const { cause } = await assertRejects(() => failing(new RangeError(`at ${token}`)), LockStoreError, "unreachable");
  assertEquals(`${cause}`, "RangeError: at [token]");
  assertEquals(`${(await assertRejects(() => failing("a string"), LockStoreError)).cause}`, "Error: a string");
  await assertRejects(() => failing(new DOMException("late", "TimeoutError")), LockStoreError, "(timeout)");
  const page = await assertRejects(() => failing(new SyntaxError("<p>secr")), LockStoreError, "unreadable");
  assert(!page.message.includes("secr"));

  const { link } = scene.process();
  link.fate = () => ({ error: "WRONGPASS s3cret" });
  const locker = new Locker({ redis: new Redis({ url: link.url, token: "s3cret" }) });
  await assertRejects(() => locker.inspect("k"), LockStoreError, "WRONGPASS [token]");
});

virtualTest("a key that holds something else is refused for a lock, and shown as free", async (scene) => {
  const { locker } = scene.process();
  await scene.store.command("SET", "edge-lock#lock:k", "a\nb", "PX", 60_000);
  await assertRejects(() => locker.acquire("k"), LockStoreError, "format");
  assertEquals(await locker.inspect("k"), { key: "k", holders: [], waiters: [] });
});

virtualTest(
  "a call that keeps getting only some of its keys gives them back, and fails the third time",
  async (scene) => {
    const { locker, link } = scene.process();
    await locker.inspect("a");
    // Each try is killed between its two writes, and then run again.
    const killed = new Set<string>();
    link.fate = ({ text }) => {
      const [token] = /\S{36}(?= \{"ttl")/.exec(text) ?? [];
      return token && !killed.has(token) && killed.add(token) ? { killAfter: 3 } : {};
    };
    await assertRejects(() => locker.acquire(["a", "b"]), LockStoreError, "only some");
    await sleep(100);
    assertEquals([killed.size, (await locker.inspect("a")).holders], [3, []]);
  },
);
