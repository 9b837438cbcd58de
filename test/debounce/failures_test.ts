// What happens to a burst when the caller that was granted it fails, or `run` does.
import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { debounce, LockError, LockLostError } from "../../mod.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { debouncers } from "./support.ts";

type Runner = ReturnType<ReturnType<typeof debouncers>["process"]>;

/** Each befalls the last caller while the reply that grants it the burst is on its way. */
const MISHAPS: Record<string, [(runner: Runner, leaving: AbortController) => void, takenOverBy: number]> = {
  "aborts": [(_, leaving) => leaving.abort(), 2_500],
  "crashes": [({ machine }) => machine.kill(), 5_000],
  "stalls until its lease is over": [({ machine }) => machine.pause(20_000), 5_000],
  "aborts and loses the store": [({ link }, leaving) => {
    link.fate = () => ({ failure: "502 before" });
    leaving.abort();
  }, 5_000],
};

for (const push of [true, false]) {
  for (const [mishap, [strike, takenOverBy]] of Object.entries(MISHAPS)) {
    virtualTest(
      `with push: ${push}, if the caller that is granted a burst ${mishap}, another runs it`,
      async (scene) => {
        const { runs, givenUp, process } = debouncers(scene, { ttl: 3_000, attempts: 1 }, { push });
        const [runner, leaving] = [process(), new AbortController()];
        const first = await waiting(process().send("a"), 100);
        runner.link.strike({ inbound: 500 }, /"offer"/);
        await waiting(runner.send("b", leaving.signal), 1_200);
        strike(runner, leaving);
        assertEquals([await first.result, runs, givenUp], [true, ["ab"], []]);
        assert(scene.now < takenOverBy, `${scene.now}`);
      },
    );
  }

  virtualTest(`with push: ${push}, the other callers get false early in a long run, for 4 requests`, async (scene) => {
    const { runs, process } = debouncers(scene, { run: () => sleep(60_000) }, { push });
    const other = process();
    const first = await waiting(other.send("a"), 100);
    await waiting(process().send("b"), 0);
    assertEquals([await first.result, runs, scene.now < 1_500, other.link.requests <= 4], [false, ["ab"], true, true]);
  });
}

virtualTest("if the runner cannot read all of its items, another caller runs them", async (scene) => {
  const { runs, process, leave } = debouncers(scene);
  for (let i = 0; i < 20; i++) await leave("x".repeat(60_000));
  const [first, runner] = [await waiting(process().send("a"), 100), process()];
  runner.link.fate = ({ text }) => text.includes('"largest"') ? { failure: "502 before" } : undefined;
  await assertRejects(() => runner.send("b"), LockError, "unreadable");
  assertEquals([await first.result, runs.map(({ length }) => length)], [true, [1_200_002]]);
});

virtualTest("a caller whose burst is lost with the store's data stops asking", async (scene) => {
  const { runs, process } = debouncers(scene);
  const caller = process();
  const { result } = await waiting(caller.send("a"), 100);
  await scene.store.command("FLUSHALL");
  assertEquals([await result, runs, caller.link.log.length, scene.now < 1_500], [false, [], 2, true]);
}, { syncTokens: true });

const poisoned = (items: string[]) => items.includes("X") ? Promise.reject(new EvalError("poison")) : undefined;

virtualTest("items go to onGiveUp after their own attempts, and those that remain run at once", async (scene) => {
  const { runs, givenUp, process } = debouncers(scene, { attempts: 3, run: poisoned });
  await assertRejects(() => process().send("X"), EvalError);
  await assertRejects(() => process().send("a"), EvalError);
  assertEquals(await scene.timed(async () => assertEquals(await process().send("b"), true)) < 1_200, true);
  assertEquals([runs, givenUp], [["X", "Xa", "Xab", "ab"], [["X", new EvalError("poison")]]]);
  assertEquals([await process().send("c"), runs.at(-1)], [true, "c"]);
});

virtualTest(
  "the items that remain keep their count, and a caller whose own are given up gets the error",
  async (scene) => {
    const { runs, givenUp, process } = debouncers(scene, { attempts: 2, run: poisoned });
    await assertRejects(() => process().send("a").then(() => process().send("X")), EvalError);
    await assertRejects(() => process().send("X"), EvalError);
    assertEquals([runs, givenUp.map(([items]) => items)], [["a", "X", "XX", "X"], ["X", "X"]]);
    assertEquals(await process().flush(), false);
  },
);

virtualTest("a run that crashes at once counts, and its items are given up by the next call", async (scene) => {
  let crash = () => {};
  const run = (items: string[]) => items.includes("X") ? (crash(), sleep(1)) : undefined;
  const { runs, givenUp, process } = debouncers(scene, { attempts: 2, ttl: 2_000, run });
  for (const item of ["X", "a"]) {
    const doomed = process();
    crash = () => doomed.machine.kill();
    await waiting(doomed.send(item), 5_000);
  }
  assertEquals([await process().send("b"), runs], [true, ["X", "Xa", "ab"]]);
  assertEquals(givenUp.map(([items, error]) => [items, (error as LockError).code]), [["X", "failed"]]);
});

virtualTest(
  "a run that is stopped by maxHold counts, and its items are given up once, with its error",
  async (scene) => {
    const { runs, givenUp, process } = debouncers(scene, {
      attempts: 1,
      maxHold: 500,
      run: (_, { lease }) => sleep(600).then(() => lease.throwIfLost()),
    });
    await assertRejects(() => process().send("X"), LockLostError);
    assertEquals([runs, givenUp.map(([items, error]) => [items, error instanceof LockLostError])], [["X"], [[
      "X",
      true,
    ]]]);
  },
);

virtualTest("items stay until onGiveUp returns, and do not run again", async (scene) => {
  let failures = 2;
  const onGiveUp = () => failures-- > 0 ? JSON.parse("") : undefined;
  const { runs, givenUp, process } = debouncers(scene, { attempts: 1, run: poisoned, onGiveUp });
  const first = process();
  await assertRejects(() => first.send("X"), EvalError);
  assert(first.events.some((event) => event.type === "error" && event.error instanceof SyntaxError));
  await assertRejects(() => process().send("a"), SyntaxError);
  assertEquals([await process().send("b"), runs], [true, ["X", "ab"]]);
  assertEquals(givenUp.map(([items, error]) => `${items} ${(error as Error).message}`), times(3, () => "X poison"));
});

virtualTest("the items that remain run although the caller's signal aborts and a release fails", async (scene) => {
  const leaving = new AbortController();
  const onGiveUp = () => (leaving.abort(), runner.link.strike({ failure: "502 before" }, /"givenUp"/));
  const { runs, process } = debouncers(scene, { attempts: 2, run: poisoned, onGiveUp });
  const runner = process();
  await assertRejects(() => process().send("X"), EvalError);
  assertEquals([await runner.send("a", leaving.signal), runs], [true, ["X", "Xa", "a"]]);
});

test("attempts work on a real Redis, and bad ones are refused before any request", async ({ locker, proxy }) => {
  const seen: unknown[] = [];
  const onGiveUp = (items: string[], error: unknown, context: object) => seen.push([items, `${error}`, context]);
  const options = { name: "chat", quiet: 0, attempts: 2, onGiveUp, run: poisoned };
  const make = (changes: object) => () => debounce(locker, { ...options, ...changes });
  for (const attempts of [0, 1.5, Infinity]) assertThrows(make({ attempts }), RangeError, "attempts");
  assertThrows(make({ onGiveUp: "log" }), TypeError, "onGiveUp");
  for (const name of ["attempts", "onGiveUp"]) assertThrows(make({ [name]: undefined }), TypeError, "given together");
  assertEquals(proxy.traffic.requests, 0);

  const send = make({})();
  await assertRejects(() => send("k", "X"), EvalError);
  assertEquals([await send("k", "a"), seen], [true, [[["X"], "EvalError: poison", { key: "k" }]]]);
});

virtualTest("a caller whose item went to a runner that has died asks less and less often", async (scene) => {
  const { runs, process } = debouncers(scene);
  const [passenger, runner] = times(2, () => process());
  const { result } = await waiting(passenger.send("a"), 100);
  runner.link.strike({ inbound: 500 }, /"offer"/);
  await waiting(runner.send("b"), 1_200);
  runner.machine.kill();
  assertEquals([await result, runs], [true, ["ab"]]);
  assert(passenger.link.requests <= 12, `${passenger.link.requests}`);
});
