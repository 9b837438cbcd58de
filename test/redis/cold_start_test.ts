import { assert, assertEquals } from "@std/assert";
import { idempotent } from "edge-lock/fetch";
import { debounce, defineJob, type Locker } from "../../mod.ts";
import type { Link } from "../simulator/network.ts";
import { virtualTest } from "../support/virtual.ts";
import { times } from "../support/wait.ts";
import { test } from "../support/world.ts";

const bodiesOn = ({ log }: Link) =>
  log.flatMap(({ commands }) => commands).filter(([name, body]) => name === "EVAL" && body.length > 100).length;

for (const workers of [false, true]) {
  virtualTest(`${workers ? "on Workers, " : ""}a burst sends a missing script once`, async (scene) => {
    scene.store.hasScripts = false;
    const { locker, link } = scene.process();
    link.fate = ({ commands }) => ({ outbound: commands.some(([name]) => name === "EVAL") ? 30 : 0 });
    await Promise.all(times(250, (i) => locker.withLock(`${i}`, (lease) => lease.extend())));
    assertEquals([bodiesOn(link), link.requests < 25], [1, true], `${link.requests} requests`);
  }, { workers });
}

virtualTest("if the request with the body hangs, one other caller sends it", async (scene) => {
  scene.store.hasScripts = false;
  const { locker, link } = scene.process();
  link.fate = ({ commands }) => commands[0][0] === "EVAL" && bodiesOn(link) === 1 ? { failure: "hang before" } : {};
  const calls = await Array.fromAsync(times(50, (i) => i), async (i) => {
    await scene.time.sleep(3);
    return { ended: locker.withLock(`${i}`, () => "done").catch(() => "failed") };
  });
  const endings = await Promise.all(calls.map(({ ended }) => ended));
  assertEquals([endings.filter((ending) => ending === "failed").length, bodiesOn(link)], [1, 2]);
});

virtualTest("a store that never keeps a script still serves a burst", async (scene) => {
  const { locker, link } = scene.process();
  const { serve } = scene.store;
  scene.store.serve = (command, mishap) =>
    command[0] === "EVALSHA" ? Promise.resolve({ error: "NOSCRIPT" }) : serve.call(scene.store, command, mishap);
  const time = await scene.timed(() => Promise.all(times(100, (i) => locker.inspect(`${i}`))));
  assert(time < 10 * link.roundTrip, `${time} ms`);
});

const request = (key: string) =>
  new Request("http://app.invalid", { method: "POST", headers: { "Idempotency-Key": key } });
const FIRST_CALLS: Record<string, (locker: Locker, key: string) => Promise<unknown>> = {
  withLock: (locker, key) => locker.withLock(key, () => {}),
  once: (locker, key) => locker.once(key, () => 1),
  latch: (locker, key) => locker.latch(key, { count: 1 }).countDown(1),
  idempotent: (locker, key) => idempotent({ locker, scope: "s" }, () => new Response("ok"))(request(key)),
  job: (locker, name) => defineJob(locker, { name, run() {} }).run(),
  debounce: (locker, name) => debounce(locker, { name, quiet: 0, run() {} })("k", 1),
};

test("on a database that has the scripts, a new process sends no body", async (world) => {
  for (const [name, call] of Object.entries(FIRST_CALLS)) {
    await call(world.locker, `warm-${name}`);
    // The library knows nothing of an address that it has not used.
    const cold = await world.another();
    const { requests, bytes } = await cold.cost(() => call(cold.locker, name));
    assert(bytes < (name === "withLock" ? 1_000 : 3_000), `${name}: ${bytes} bytes`);
    if (name === "withLock") assertEquals(requests, 2);
  }
});

test("500 first calls at once on a new database send under 2 MB", async (world) => {
  await world.proxy.flushScripts();
  const sections = () => times(500, (i) => world.lockerWith({ requestTimeout: 60_000 }).withLock(`${i}`, () => {}));
  const { bytes } = await world.cost(() => Promise.all(sections()));
  assert(bytes < 2_000_000, `${bytes} bytes`);
});
