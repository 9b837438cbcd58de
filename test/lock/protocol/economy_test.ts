// Work that a script does to save a later request, or leaves out to save a command.
import { assert, assertEquals } from "@std/assert";
import type { Link } from "../../simulator/network.ts";
import type { Scene } from "../../simulator/scene.ts";
import { assertAbout, sentAt, virtualTest, waiting } from "../../support/virtual.ts";
import { sleep, times } from "../../support/wait.ts";

const LONG = { ttl: 600_000, renew: false };

/** Kills the link's matching scripts if they run more than `most` commands, and counts those that it killed. */
function ration({ store }: Scene, link: Link, matches: RegExp, most: number): { killed: number } {
  const count = { killed: 0 };
  store.observers.push(({ wasKilled }) => void (count.killed += Number(wasKilled)));
  link.fate = ({ text }) => matches.test(text) ? { killAfter: most + 1 } : {};
  return count;
}

virtualTest("the look that follows a stream's opening writes nothing", async (scene) => {
  const { locker, link } = scene.process({ wait: 1_000 });
  await locker.acquire("k", LONG);
  await locker.acquire("k").catch(() => {});
  const { result } = await waiting(locker.acquire("k").catch(() => {}), 15);
  const count = ration(scene, link, /"join"/, 2);
  await result;
  assertEquals([sentAt(link, /"join".*"ticket"/).length, count.killed], [2, 0]);
});

for (const [form, SMALL] of [["a small key", 64], ["a crowd", 1]] as const) {
  virtualTest(`on ${form}, a heartbeat behind the head changes one number for each key`, async (scene) => {
    for (const [i, terms] of [{}, {}, { fair: false }, { interruptible: true }, { owner: "me" }].entries()) {
      const keys = i ? [`k${i}`] : ["a", "b"];
      const [{ locker }, deep] = [scene.process({ wait: 6_000 }), scene.process({ wait: 5_000 })];
      await locker.acquire(keys, LONG);
      const head = await waiting(locker.acquire(keys).catch(() => {}), 100);
      const count = ration(scene, deep.link, /heartbeat/, 2 + keys.length + Number(SMALL === 1 && "owner" in terms));
      await Promise.all([deep.locker.acquire(keys, terms).catch(() => {}), head.result]);
      assertEquals([sentAt(deep.link, /heartbeat/).length, count.killed], [2, 0]);
    }
  }, { tuning: { SMALL } });

  virtualTest(`on ${form}, a waiter's heartbeat finds that its owner has been handed the key`, async (scene) => {
    const { locker } = scene.process({ wait: 9_000 });
    const holder = await locker.acquire("k");
    const [first, , second] = await Array.fromAsync(
      ["me", "you", "me"],
      (owner) => waiting(locker.acquire("k", { owner }), 100),
    );
    await holder.release();
    assert(await scene.timed(() => Promise.all([first.result, second.result])) < 2_300);
  }, { tuning: { SMALL } });

  virtualTest(
    `on ${form}, any heartbeat admits more readers when a batch and the next head are dead`,
    async (scene) => {
      const [doomed, { locker }] = [scene.process({ mode: "shared" }), scene.process()];
      const writer = await locker.acquire("k", LONG);
      await waiting(doomed.machine.run(() => Promise.all(times(5, () => doomed.locker.acquire("k")))), 100);
      const { result } = await waiting(locker.acquire("k", { mode: "shared" }), 100);
      doomed.machine.kill();
      assert(await scene.timed(() => writer.release().then(() => result)) < 2_300);
    },
    { tuning: { SMALL, BATCH: 4 } },
  );
}

virtualTest("each request of a section in a crowd keeps to its budget of commands", async (scene) => {
  const budgets = { '"join"}': 8, '"join".*"ticket"': 5, '"heartbeat"': 9, '"seen":\\d+}': 14 };
  const [{ locker }, measured] = [scene.process(LONG), scene.process(LONG)];
  for (const [request, most] of Object.entries(budgets)) {
    const [key, matches] = [`k${most}`, new RegExp(request)];
    const before = sentAt(measured.link, matches).length;
    const holder = await locker.acquire(key);
    const count = ration(scene, measured.link, matches, most);
    const calls = await Array.fromAsync(
      [locker, locker, measured.locker, locker, locker, locker],
      (caller) => waiting(caller.withLock(key, () => {}), 100),
    );
    await Promise.all([holder.release(), ...calls.map(({ result }) => result)]);
    assertEquals([request, sentAt(measured.link, matches).length - before, count.killed], [request, 1, 0]);
  }
}, { tuning: { SMALL: 1 } });

virtualTest("a heartbeat deep in a crowd finds that its waiter has been superseded", async (scene) => {
  const { locker } = scene.process({ wait: 9_000 });
  await locker.acquire("k", LONG);
  await waiting(Promise.allSettled(times(4, () => locker.acquire("k"))), 100);
  const { result } = await waiting(locker.acquire("k", { interruptible: true }).catch(({ name }) => name), 100);
  await waiting(locker.acquire("k", { supersede: true }), 100);
  assertEquals([await result, scene.now < 2_600], ["LockInterruptedError", true]);
}, { tuning: { SMALL: 1 } });

virtualTest("a waiter that polls gets its whole ttl and maxHold from the poll that finds its grant", async (scene) => {
  for (const [terms, left] of [[{ ttl: 60_000 }, 59_350], [{ maxHold: 2_000 }, 1_930]] as const) {
    const { locker, link } = scene.process({ push: false, roundTrip: 0, renew: false });
    const holder = await scene.process().locker.acquire("k");
    const { result } = await waiting(locker.acquire("k", terms), 2_000);
    await holder.release();
    const before = link.requests;
    await using lease = await result;
    assertAbout([link.requests - before, lease.remaining], [1, left], 0);
  }
});

virtualTest(
  "a reader that finds the writer expired lets the queued readers in, and enters with them",
  async (scene) => {
    const [paused, { locker }] = [scene.process(), scene.process()];
    await locker.acquire("k", { ttl: 500, renew: false });
    await waiting(paused.machine.run(() => paused.locker.acquire("k", { mode: "shared" })), 100);
    paused.machine.pause(1_000);
    await sleep(500);
    assertEquals((await locker.tryAcquire("k", { mode: "shared" }))?.slot, 1);
  },
);

virtualTest("forcing a small key takes one request", async (scene) => {
  const { locker, link } = scene.process();
  await locker.acquire("k");
  assertEquals([await locker.forceRelease("k"), link.requests], [true, 2]);
});
