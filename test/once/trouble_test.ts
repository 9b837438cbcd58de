// Those who wait for a value, a latch or a burst do not add to the load of a store in trouble, and outlast 10 s of it.
import { assert, assertEquals } from "@std/assert";
import { debouncers } from "../debounce/support.ts";
import type { Fate } from "../simulator/network.ts";
import type { Process } from "../simulator/scene.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";

const TROUBLES: Record<string, Fate> = {
  "502s": { failure: "502 before" },
  "throttling": { error: "ERR Your database has been temporarily rate-limited" },
  "a hang": { failure: "hang before" },
};
const FOR_EVER = { wait: Infinity };

/** How many requests the processes send in just under 10 s. */
async function requestsDuring(processes: Process[], fate?: Fate): Promise<number> {
  const sent = () => processes.reduce((sum, { link }) => sum + link.requests, 0);
  const before = sent();
  for (const { link } of processes) link.fate = () => fate;
  await sleep(9_900);
  for (const { link } of processes) link.fate = () => undefined;
  return sent() - before;
}

/** Each begins a wait. Called with `ends`, it is the call that ends the others' after 30 s. */
const WAITS: Record<string, (process: Process, ends?: boolean) => Promise<unknown>> = {
  "a value": ({ locker }, ends) => locker.once("k", () => ends ? sleep(30_000) : JSON.parse(""), FOR_EVER),
  "a latch": ({ locker }, ends) => {
    const latch = locker.latch("k", { count: 1 });
    return ends ? sleep(30_000).then(() => latch.countDown(1)) : latch.wait(FOR_EVER);
  },
};

for (const [trouble, fate] of Object.entries(TROUBLES)) {
  for (const [goal, wait] of Object.entries(WAITS)) {
    virtualTest(`those who wait for ${goal} send no more during ${trouble}, and are served`, async (scene) => {
      const [processes, calls] = [times(10, () => scene.process()), [wait(scene.process(), true)]];
      for (const process of processes) calls.push((await waiting(sleep(100).then(() => wait(process)), 225)).result);
      await sleep(1_000);
      const [usual, during] = [await requestsDuring(processes), await requestsDuring(processes, fate)];
      assert(during <= usual * 1.05, `${usual}, ${during}`);
      await Promise.all(calls);
      assert(scene.now < 30_200);
    });
  }

  virtualTest(`a burst that falls due during ${trouble} is left to its last caller, and runs after`, async (scene) => {
    const { process, runs } = debouncers(scene);
    const [callers, calls] = [times(10, () => process()), [] as Promise<boolean>[]];
    for (const [i, { send }] of callers.entries()) calls.push((await waiting(send(`${i}`), 100)).result);
    const [others, last] = await Promise.all(
      [callers.slice(0, 9), [callers[9]]].map((some) => requestsDuring(some, fate)),
    );
    assert(others <= 9 * 4 && last <= 12, `${others}, ${last}`);
    assert(await scene.timed(() => Promise.all(calls)) < 2_500);
    assertEquals(runs, ["0123456789"]);
  });
}
