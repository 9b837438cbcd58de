import { debounce, type Lease } from "../../../mod.ts";
import { sleep, times } from "../../support/wait.ts";
import type { Run, Workload } from "../run.ts";
import type { Process } from "../scene.ts";
import { watchRunners } from "./runners.ts";

const DAY = 86_400_000;
/** As in lua/scripts/burst_end.lua and lua/common/recent.lua. */
const REMEMBERED = 20_000;
const RECENT = 8_000;

/** `debounce`. Each item is a number of its own. */
export function bursts(run: Run): Workload {
  const { scene, plan, trace } = run;
  const { chance, pick, spread } = scene.random;
  const keys = times(plan.keys, (i) => "abc"[i]);
  const terms = { name: "burst", quiet: pick([0, 100, 1_000]), keep: DAY, ttl: run.ttl() };
  /** Each caller's items that a call has vouched for, in its order. */
  const added = new Map<string, { item: number; key: string }[]>();
  const handled = new Set<number>();
  const finished = new Set<number>();
  const successes = new Map<string, { items: number[]; validUntil: number }>();
  let itemsEver = 0;

  // A run has succeeded once the store has heard so within its lease.
  scene.store.observers.push(({ args, wasKilled }) => {
    const success = args.includes("succeeded") && !wasKilled && successes.get(args[0]);
    if (success && scene.now < success.validUntil) success.items.forEach((item) => finished.add(item));
  });

  // Once the clock has stepped back to when a forgotten call was sent, a copy of it cannot be told from a new call.
  const firstAdded = new Map<string, number>();
  const addedAgain = new Set<number>();
  scene.store.observers.push(({ keys, args: [sent, , item] }) => {
    if (!keys[0].includes("#burst1:") || !item) return;
    if (!firstAdded.has(item)) firstAdded.set(item, scene.now);
    const couldBeForgotten = scene.now - firstAdded.get(item)! >= REMEMBERED;
    const looksRecent = run.checker.steppedBack && Math.abs(scene.store.now - Number(sent)) < RECENT;
    if (couldBeForgotten && looksRecent) addedAgain.add(Number(item));
  });

  watchRunners(run, /#burst1:/, async (name) => JSON.parse(await scene.store.command("HGET", name, "state"))?.runner);

  const debounced = (process: Process) =>
    debounce(process.locker, {
      ...terms,
      async run(items: number[], { key, lease }: { key: string; lease: Lease }) {
        using _ = run.section(process, lease, `runs ${items} of ${key}`);
        const single = items.filter((item) => !addedAgain.has(item));
        const isRepeat = new Set(single).size < single.length || single.some((item) => finished.has(item));
        trace.require(!isRepeat || !lease.remaining, "no item is given twice", () => items);
        for (const own of added.values()) {
          const given = single.filter((item) => own.some((entry) => entry.item === item));
          trace.require(given.every((item, i) => !i || given[i - 1] < item), "items keep their order", () => items);
        }
        await run.work();
        if (run.isStormy && chance(0.15)) throw run.failure;
        items.forEach((item) => handled.add(item));
        successes.set(lease.token, { items, validUntil: scene.now + lease.remaining });
      },
    });

  return {
    async act(actor) {
      await sleep(spread(1, 3_000));
      const [key, item] = [pick(keys), itemsEver++];
      trace.note(`${actor.name} adds ${item} to ${key}`);
      const isAdded = await debounced(actor)(key, item).then(
        () => true,
        (error) => run.expected(error) ?? error === run.failure,
      );
      if (isAdded) added.set(actor.name, [...added.get(actor.name) ?? [], { item, key }]);
    },

    async settle(process) {
      for (const key of keys) await debounced(process)(key);
      const lost = [...added.values()].flat().filter(({ item }) => !handled.has(item));
      trace.require(!lost.length, "no item is lost", () => lost);
    },
  };
}
