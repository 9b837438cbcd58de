import type { Lease } from "../../../mod.ts";
import { sleep, times } from "../../support/wait.ts";
import type { Actor, Run, Workload } from "../run.ts";
import type { Process } from "../scene.ts";
import { abortAfter } from "./once.ts";
import { watchRunners } from "./runners.ts";

const DAY = 86_400_000;
/** As in debounce/lua/lib/burst.lua and redis/lua/lib/recent.lua. */
const REMEMBERED = 20_000;
const RECENT = 8_000;
/** Only this key's items are ever cancelled, so that the others have no such excuse. */
const CANCELLED = "cancelled";

/** One call that adds an item. The item is its place in the list of these. */
interface Addition {
  key: string;
  caller: string;
  calledAt: number;
  /** Every run that has it throws. */
  isPoison: boolean;
  storedAt?: number;
  resolvedAt?: number;
  /** Whether the call ended in a way that says that the item was added. */
  isVouchedFor?: boolean;
  runs: number;
  /** When the call was made that first gave it to `run` or `onGiveUp`. */
  givenByCallAt?: number;
  isHandled?: boolean;
}

/** `debounce`, with `flush`, `cancel` and `attempts`. */
export function bursts(run: Run): Workload {
  const { scene, plan, trace } = run;
  const { chance, pick, spread, below } = scene.random;
  const isAllNew = !plan.releasedProcesses;
  const keys = [...times(plan.keys, (i) => "abc"[i]), ...isAllNew && chance(0.5) ? [CANCELLED] : []];
  const terms = { name: "burst", quiet: pick([0, 100, 1_000]), keep: DAY, ttl: run.ttl() };
  const attempts = isAllNew ? pick([undefined, 1, 3]) : undefined;
  const additions: Addition[] = [];
  const finished = new Set<number>();
  const successes = new Map<string, { items: number[]; validUntil: number }>();
  const cancels: { until: number }[] = [];
  const mayBeCancelled = ({ key, calledAt }: Addition) =>
    key === CANCELLED && cancels.some(({ until }) => until >= calledAt);

  // A run has succeeded once the store has heard so within its lease.
  scene.store.observers.push(({ args, wasKilled }) => {
    const success = args.includes("succeeded") && !wasKilled && successes.get(args[0]);
    if (success && scene.now < success.validUntil) success.items.forEach((item) => finished.add(item));
  });

  // Once the clock has stepped back to when a forgotten call was sent, a copy of it cannot be told from a new call.
  const firstSeen = new Map<string, number>();
  const addedAgain = new Set<number>();
  scene.store.observers.push(({ keys, args: [sent, , item], reply }) => {
    if (!keys[0].includes("#burst1:") || !/^\d+$/.test(sent) || !item) return;
    if (!firstSeen.has(item)) firstSeen.set(item, scene.now);
    if ("result" in reply && String(reply.result).includes('"number"')) additions[Number(item)].storedAt ??= scene.now;
    const couldBeForgotten = scene.now - firstSeen.get(item)! >= REMEMBERED;
    const looksRecent = run.checker.steppedBack && Math.abs(scene.store.now - Number(sent)) < RECENT;
    if (couldBeForgotten && looksRecent) addedAgain.add(Number(item));
  });

  watchRunners(run, /#burst1:/, async (name) => JSON.parse(await scene.store.command("HGET", name, "state"))?.runner);

  const give = (items: number[], byCallAt: number) => {
    for (const item of items.filter((item) => !addedAgain.has(item))) {
      const addition = additions[item];
      addition.givenByCallAt ??= byCallAt;
      const isLate = addition.givenByCallAt > (addition.resolvedAt ?? Infinity);
      trace.require(!isLate, "an acknowledged item is run", () => ({ item, ...addition }));
    }
  };

  const checkItems = (items: number[], lease: Lease) => {
    const single = items.filter((item) => !addedAgain.has(item));
    const isRepeat = new Set(single).size < single.length || single.some((item) => finished.has(item));
    trace.require(!isRepeat || !lease.remaining, "no item is given twice", () => items);
    const vouched = single.filter((item) => additions[item].isVouchedFor);
    for (const own of Map.groupBy(vouched, (item) => additions[item].caller).values()) {
      trace.require(own.every((item, i) => !i || own[i - 1] < item), "items keep their order", () => items);
    }
    const isTooOften = run.isCalm && single.some((item) => additions[item].runs > (attempts ?? Infinity));
    trace.require(!isTooOften, "an item has its attempts", () => items);
  };

  const debounced = (process: Process, calledAt = scene.now) =>
    process.library.debounce(process.locker, {
      ...terms,
      async run(items: number[], { key, lease }: { key: string; lease: Lease }) {
        using _ = run.section(process, lease, `runs ${items} of ${key}`);
        items.forEach((item) => additions[item].runs++);
        give(items, calledAt);
        checkItems(items, lease);
        await run.work();
        if (run.isStormy && chance(0.15) || items.some((item) => additions[item].isPoison)) throw run.failure;
        items.forEach((item) => additions[item].isHandled = true);
        successes.set(lease.token, { items, validUntil: scene.now + lease.remaining });
      },
      attempts,
      onGiveUp: attempts === undefined ? undefined : async (items: number[]) => {
        trace.note(`${items} are given up`);
        give(items, calledAt);
        const isTooSoon = run.isCalm && items.some((item) => additions[item].runs < attempts);
        trace.require(!isTooSoon, "an item has its attempts", () => items);
        await run.work();
        if (run.isStormy && chance(0.1)) throw run.failure;
        items.forEach((item) => additions[item].isHandled = true);
      },
    });

  const add = async (actor: Actor, key: string) => {
    const isPoison = attempts !== undefined && chance(0.1);
    const addition: Addition = { key, caller: actor.name, calledAt: scene.now, isPoison, runs: 0 };
    const item = additions.push(addition) - 1;
    const signal = run.has("cancel") && chance(0.3) ? abortAfter(below(terms.quiet + 800)) : undefined;
    trace.note(`${actor.name} adds ${item} to ${key}`);
    try {
      await debounced(actor)(key, item, { signal });
    } catch (error) {
      addition.isVouchedFor = error === run.failure;
      return run.expected(error as Error);
    }
    trace.note(`the call with ${item} resolves`);
    addition.isVouchedFor = true;
    addition.resolvedAt = scene.now;
    // The released code answers a moment before `run` is called. `give` and `settle` see whether it ever is.
    const isKept = addition.givenByCallAt !== undefined || mayBeCancelled(addition) || !isAllNew;
    trace.require(isKept, "an acknowledged item is run", () => ({ item, ...addition }));
  };

  const flush = async (actor: Actor, key: string) => {
    const stored = additions.filter((addition) => addition.key === key && addition.storedAt !== undefined);
    trace.note(`${actor.name} flushes ${key}`);
    if (!await debounced(actor).flush(key).catch(run.expected)) return;
    const left = stored.filter((addition) => addition.givenByCallAt === undefined && !mayBeCancelled(addition));
    trace.require(!left.length, "a flushed item is run", () => left);
  };

  const cancel = async (actor: Actor) => {
    const call = { until: Infinity };
    cancels.push(call);
    trace.note(`${actor.name} cancels`);
    const hasFailed = await debounced(actor).cancel(CANCELLED).catch(run.expected) === undefined;
    call.until = run.checker.steppedBack ? Infinity : scene.now + (hasFailed ? RECENT : 0);
  };

  return {
    async act(actor) {
      await sleep(spread(1, 3_000));
      const key = pick(keys);
      if (key === CANCELLED && chance(0.3)) await cancel(actor);
      else if (isAllNew && chance(0.15)) await flush(actor, key);
      else await add(actor, key);
    },

    async settle(process) {
      const owed = additions.filter((addition) => addition.isVouchedFor && !mayBeCancelled(addition));
      const stranded = owed.filter(({ givenByCallAt }) => givenByCallAt === undefined);
      const acknowledged = stranded.filter(({ resolvedAt }) => resolvedAt !== undefined);
      trace.require(!acknowledged.length, "an acknowledged item is run", () => acknowledged);

      // What failed runs have left waits for further calls.
      for (const key of keys) {
        for (let call = 0; call < (attempts ?? 1); call++) await debounced(process)(key).catch(run.expected);
      }
      const lost = owed.filter(({ isHandled }) => !isHandled);
      trace.require(!lost.length, "no item is lost", () => lost);
    },
  };
}
