// What a burst keeps in Redis, and for how long.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { debounce, type DebounceOptions, LockStoreError } from "../../mod.ts";
import type { Scene } from "../simulator/scene.ts";
import { assertAbout, secondsLeft, virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";

const HASH = "edge-lock#burst1:chat:k";

function chat(scene: Scene, options: Partial<DebounceOptions<unknown>>, process = scene.process({ roundTrip: 0 })) {
  const send = debounce(process.locker, { name: "chat", quiet: 100, run() {}, ...options });
  return (item?: unknown, signal?: AbortSignal) => process.machine.run(() => send("k", item, { signal }));
}

async function fields({ store }: Scene): Promise<string[]> {
  return (await store.command<string[]>("HKEYS", HASH)).map((name) => name.split(":")[0]).sort();
}

/** Adds an item, and leaves. */
async function leave(send: ReturnType<typeof chat>, item: unknown): Promise<void> {
  const leaving = new AbortController();
  const { result } = await waiting(send(item, leaving.signal), 1);
  leaving.abort();
  await result.catch(() => {});
}

virtualTest("a burst is kept an hour past maxWait and keep, and for a minute once it has run", async (scene) => {
  const { result } = await waiting(chat(scene, { quiet: 5_000, maxWait: 20_000, keep: 300_000 })(1), 1);
  assertEquals([await secondsLeft(scene, "burst1"), await fields(scene)], [[3_920], ["call", "from", "item", "state"]]);
  await result;
  assertEquals([await secondsLeft(scene, "burst1"), await fields(scene)], [[60], ["call", "from", "state"]]);
});

virtualTest("calls are remembered for 20 s after their run, and then swept", async (scene) => {
  const send = chat(scene, {});
  const remembered = async (pause: number) => {
    await sleep(pause).then(() => send(1));
    return (await fields(scene)).filter((name) => name !== "state").length / 2;
  };
  assertEquals(await Array.fromAsync([0, 5_000, 10_000, 5_000, 5_000, 15_000], remembered), [1, 2, 3, 3, 4, 2]);
});

virtualTest("an addition that is killed before its expiry is set gets one, and adds its item once", async (scene) => {
  const process = scene.process();
  const runs: unknown[] = [];
  process.link.strike({ killAfter: 3 });
  const { result } = await waiting(chat(scene, { quiet: 500, run: (items) => runs.push(items) }, process)(1), 100);
  assert((await secondsLeft(scene, "burst1"))[0] > 3_600);
  assertEquals([await result, runs], [true, [[1]]]);
});

virtualTest("a burst that waits for a long run does not expire", async (scene) => {
  const send = chat(scene, { keep: 1, ttl: 3_600_000, run: ([ms]) => sleep(ms as number) });
  await waiting(send(4_000_000), 1_000);
  assertEquals(await send(0), true);
});

virtualTest("maxWait counts from a burst's own first call, also behind a run", async (scene) => {
  const starts: number[] = [];
  const send = chat(scene, {
    quiet: 1_000,
    maxWait: 1_500,
    run: () => sleep(200 * Number(starts.push(scene.now) === 1)),
  });
  await Promise.all([0, 1_100, 1_900].map((ms) => sleep(ms).then(() => send(ms))));
  assertAbout(starts, [1_000, 2_600]);
});

virtualTest(
  "a caller whose burst has been deleted gets false, and one whose items were gets an error",
  async (scene) => {
    const send = chat(scene, {});
    const gone = await waiting(send(1), 10);
    await scene.store.command("DEL", HASH);
    assertEquals(await gone.result, false);

    const damaged = await waiting(send(2), 10);
    const [item] = (await scene.store.command<string[]>("HKEYS", HASH)).filter((name) => name.startsWith("item:"));
    await scene.store.command("HDEL", HASH, item);
    await assertRejects(() => damaged.result, LockStoreError, "unreadable");
  },
);

virtualTest("large items come a megabyte at a time, and the next burst's small ones at once", async (scene) => {
  const process = scene.process({ roundTrip: 0 });
  const runs: number[][] = [];
  const send = chat(scene, { run: (items) => runs.push(items.map((item) => parseInt(item as string))) }, process);
  const pages = () => process.link.log.filter(({ text }) => /"largest"/.test(text)).length;
  for (const size of [60_000, 2]) {
    for (let i = 0; i < 32; i++) await leave(send, `${i}`.padEnd(i === 3 ? size : 2, "."));
    await send("32");
    assertEquals([runs.pop(), pages()], [times(33, (i) => i), 2]);
  }
});

virtualTest(
  "a run whose lease has lapsed still uses up its items, unless another run has taken them",
  async (scene) => {
    for (const [isOvertaken, expected] of [[false, [[1], [3]]], [true, [[1], [1, 2], [1, 2, 3]]]] as const) {
      const runs: unknown[] = [];
      const slow = scene.process();
      const options = { name: `${isOvertaken}`, ttl: 300 };
      const stall = (items: unknown[]) => (runs.push(items), slow.machine.pause(2_000), sleep(1));
      const stalled = await waiting(chat(scene, { ...options, run: stall }, slow)(1), 1_000);
      const send = chat(scene, {
        ...options,
        run: (items) => runs.push(items) && items.at(-1) === 2 && JSON.parse(""),
      });
      if (isOvertaken) await assertRejects(() => send(2), SyntaxError);
      await stalled.result.catch(() => {});
      await send(3);
      assertEquals<unknown>(runs, expected);
    }
  },
);

virtualTest("a try whose reply was lost gets the same items again, and none that came since", async (scene) => {
  const [runs, process] = [[] as unknown[], scene.process()];
  const run = (items: unknown[]) => runs.push(items);
  process.link.strike({ failure: "502 after", inbound: 200 }, /"offer"/);
  const first = await waiting(chat(scene, { run }, process)(1), 200);
  assertEquals([await chat(scene, { run, quiet: 1_000 })(2), await first.result, runs], [true, true, [[1], [2]]]);
});

virtualTest("a caller beyond the next run's 1,000 items takes them only 10 s after their maxWait", async (scene) => {
  const send = chat(scene, { maxWait: 2_000, run: (items) => assertEquals(items.length, 1_001) });
  await leave(send, 0);
  const state = JSON.parse(await scene.store.command("HGET", HASH, "state"));
  const items = times(999, (i) => [`item:${state.last + i + 1}`, i]).flat();
  await scene.store.command("HSET", HASH, "state", JSON.stringify({ ...state, last: state.last + 999 }), ...items);
  await sleep(11_000);
  assertEquals(await send(1), true);
  assertAbout([scene.now], [12_000], 500);
});
