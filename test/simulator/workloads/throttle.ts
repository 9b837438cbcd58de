import { throttle, type ThrottleContext, type ThrottleWindow } from "../../../mod.ts";
import { sleep } from "../../support/wait.ts";
import type { Run, Workload } from "../run.ts";
import type { Process } from "../scene.ts";

/** How long before its start the store may let a waiter in. */
const EARLY = 50;

/** One call whose work began. */
interface Start {
  /** When the store let it start, in true time. The work begins a reply later. */
  at: number;
  /** The least that it has been said to cost. */
  tokens: number;
}

/** Callers that share one key of a throttle, and abort, settle and pause at random. */
export function throttled(run: Run): Workload {
  const { scene, plan, trace } = run;
  const { chance, pick, spread, below } = scene.random;
  const rate: ThrottleWindow[] = [
    { limit: pick([1, 3, 20]), per: pick([300, 5_000, 20_000]) },
    { limit: 100, per: pick([1_000, 5_000]), unit: "tokens" },
  ];
  const options = { name: "api", rate, concurrency: pick([undefined, undefined, 1, 3]), ttl: run.ttl() };
  /** By each call's estimate, which is its own: the last time that the store told it to start at. */
  const admitted = new Map<number, number>();
  const starts: Start[] = [];
  /** Spans in which nobody may start. Each begins when the store had surely heard of its pause. */
  const pauses: { from: number; to: number }[] = [];
  const running = new Set<ThrottleContext>();
  let calls = 0;

  scene.store.observers.push(({ keys, args, reply }) => {
    const answer = keys[0]?.includes("#throttle1:") && "result" in reply && JSON.parse(reply.result as string);
    if (answer?.status !== "start") return;
    const estimate = JSON.parse(args[1]).windows.at(-1).cost;
    if (!admitted.has(estimate)) admitted.set(estimate, scene.now + answer.startsIn);
  });

  function checkStart(start: Start): void {
    trace.require(start.at <= scene.now + 1, "work starts only once it is let in", () => start);
    const reply = 1.2 * Math.max(20, ...plan.roundTrips) + 5;
    trace.require(!run.isCalm || scene.now - start.at <= reply, "a start counts when its work begins", () => start);
    const isPaused = pauses.some(({ from, to }) => from + EARLY < start.at && start.at < to);
    trace.require(!isPaused, "nobody starts in a pause", () => ({ start, pauses }));
    starts.push(start);
  }

  function checkWindows(): void {
    for (const { limit, per, unit } of rate) {
      for (const { at } of starts) {
        const inSpan = starts.filter((other) => other.at <= at && other.at > at - per);
        const used = inSpan.reduce((sum, { tokens }) => sum + (unit ? tokens : 1), 0);
        trace.require(used <= limit, "a throttle's window holds", () => ({ limit, per, inSpan }));
      }
    }
  }

  async function call(process: Process, wait: number, signal?: AbortSignal): Promise<void> {
    const tokens = pick([0, 5, 20, 60, 99]) + ++calls / 4_096;
    let runs = 0;
    await throttle(process.locker, options)("k", async (context) => {
      using _ = context.lease && run.section(process, context.lease, `starts call ${tokens}`);
      if (!context.lease) trace.sections++;
      trace.note(`call ${tokens} starts`);
      trace.require(++runs === 1, "throttled work runs once", () => tokens);
      const start = { at: admitted.get(tokens) ?? Infinity, tokens };
      checkStart(start);
      const holders = [...running.add(context)].filter(({ lease }) => lease?.remaining);
      trace.require(holders.length <= (options.concurrency ?? 0), "concurrency holds", () => holders.length);
      await run.work().finally(() => running.delete(context));
      while (chance(0.4)) {
        const real = below(120);
        start.tokens = Math.min(start.tokens, real);
        await context.settle({ tokens: real });
      }
    }, { cost: { tokens }, wait, signal });
  }

  async function pause({ locker }: Process): Promise<void> {
    const [ms, sent] = [spread(100, 20_000), scene.now];
    await throttle(locker, options).pause("k", ms);
    pauses.push({ from: scene.now, to: sent + ms });
  }

  return {
    async act(actor) {
      await sleep(spread(1, 1_000));
      const abort = new AbortController();
      if (chance(0.2)) sleep(spread(1, 5_000)).then(() => abort.abort());
      const wait = pick([0, 2_000, 60_000, 600_000]);
      await (chance(0.05) ? pause(actor) : call(actor, wait, abort.signal)).catch(run.expected);
    },

    async settle(process) {
      await sleep(plan.callers * 600_000);
      await call(process, 0).catch((error) =>
        trace.require(false, "an idle throttle lets a call in", () => `${error}`)
      );
      checkWindows();
    },
  };
}
