import { defineJob, type JobContext, type JobEnvelope, type JobOptions } from "../../../mod.ts";
import { sleep } from "../../support/wait.ts";
import type { Run, Workload } from "../run.ts";
import type { Process } from "../scene.ts";
import { IdealQueue } from "./queue.ts";
import { watchRunners } from "./runners.ts";

const DAY = 86_400_000;

interface Args {
  key: number;
  number: number;
}

/** What is known of one job. */
interface Fate extends Args {
  /** The jobs of its key that had been enqueued when its own `enqueue` was called. */
  earlier: Fate[];
  isEnqueued: boolean;
  running: Set<JobContext>;
  hasStarted: boolean;
  /** A run has succeeded, or failed for the last time. */
  hasEnded: boolean;
  /** The store has confirmed that no attempt below this is to run. */
  lowestAttempt: number;
}

/** One job with a random choice of guards, behind a queue that duplicates, delays and reorders. */
export function jobs(run: Run): Workload {
  const { scene, plan, trace } = run;
  const { chance, pick, spread, below } = scene.random;
  const queue = new IdealQueue<JobEnvelope<Args>>(scene);
  const fates: Fate[] = [];
  const starts: number[] = [];
  const ordered = chance(0.5);
  const unique = pick([undefined, undefined, "until-start", "until-done"] as const);
  const rate = chance(0.4) ? { limit: 3, per: 20_000 } : undefined;
  const delays = [0, pick([1_000, 600_000])];
  const guards: Omit<JobOptions<Args, void>, "run"> = {
    name: "job",
    key: ({ key }) => key,
    ttl: run.ttl(),
    rate,
    retry: { delays },
    maxLostRuns: Infinity,
    remember: 10 * DAY,
    cooldown: pick([0, 0, 500]),
    locks: chance(0.2) ? ["shared"] : [],
    ...(ordered ? { ordered, orderTimeout: DAY } : { concurrency: pick([1, 1, 3]) }),
    ...(unique && { unique, uniqueFor: DAY }),
  };

  watchRunners(
    run,
    /#job1:.*progress/,
    async (name) => /"runner":"(.*?)"/.exec(await scene.store.command("GET", name) ?? "")?.[1],
  );

  function checkStart(fate: Fate, { attempt }: JobContext): void {
    const { number, earlier, running, lowestAttempt } = fate;
    trace.require(attempt >= lowestAttempt, "an attempt that has ended does not run", () => ({ number, attempt }));
    trace.require([...running].every(({ lease }) => lease.signal.aborted), "a job runs once at a time", () => number);
    const passed = ordered && fate.isEnqueued && earlier.find(({ hasEnded }) => !hasEnded);
    trace.require(!passed, "ordered jobs run in order", () => `${number} before ${(passed as Fate).number}`);
    // Two windows can meet, and each start reaches its process a little late.
    const recent = starts.push(scene.now) - starts.findIndex((at) => at > scene.now - 15_000);
    trace.require(!rate || !run.isCalm || recent <= 2 * rate.limit, "a rate holds", () => starts);
  }

  const jobIn = (process: Process) =>
    defineJob(process.locker, {
      ...guards,
      async run({ number }, context) {
        const fate = fates[number];
        using _ = run.section(process, context.lease, `runs job ${number}, attempt ${context.attempt}`);
        if (context.lease.remaining) checkStart(fate, context);
        fate.hasStarted = true;
        fate.running.add(context);
        await run.work().finally(() => fate.running.delete(context));
        if (run.isStormy && chance(0.03)) context.pause(spread(1, 5_000));
        const fails = run.isStormy && chance(0.2);
        fate.hasEnded ||= !fails || context.attempt > delays.length;
        if (fails) throw run.failure;
      },
    });

  async function enqueue(process: Process): Promise<void> {
    const args = { key: below(plan.keys), number: fates.length };
    const earlier = fates.filter(({ key, isEnqueued }) => key === args.key && isEnqueued);
    const unknown = { isEnqueued: false, hasStarted: false, hasEnded: false, lowestAttempt: 1 };
    const fate: Fate = { ...args, ...unknown, earlier, running: new Set() };
    fates.push(fate);
    fate.isEnqueued = await jobIn(process).enqueue(args, (sent) => queue.send(sent)).catch(run.expected) ?? false;
    trace.note(`job ${args.number} of key ${args.key} is enqueued: ${fate.isEnqueued}`);
    const twin = unique === "until-done" && fate.isEnqueued && earlier.find(({ hasEnded }) => !hasEnded);
    trace.require(!twin, "a unique job is queued once", () => `${args.number} beside ${(twin as Fate).number}`);
  }

  async function deliver(process: Process): Promise<void> {
    const message = queue.take(run.isStormy);
    const outcome = message && await jobIn(process).process(message.body).catch(run.expected);
    if (!outcome) return;
    const fate = fates[message.body.args.number];
    trace.note(`job ${fate.number}: ${JSON.stringify({ ...outcome, envelope: undefined })}`);
    if (outcome.status === "done") fate.lowestAttempt = Infinity;
    if (outcome.status === "deferred") {
      fate.lowestAttempt = Math.max(fate.lowestAttempt, outcome.envelope.attempt);
      // Some queues cannot change a message, and bring its first body again.
      queue.send(chance(0.7) ? outcome.envelope : message.body, outcome.retryAfter);
    }
    queue.acknowledge(message);
  }

  return {
    async act(actor) {
      await sleep(spread(1, 2_000));
      await (queue.size < 6 && chance(0.5) ? enqueue(actor) : deliver(actor));
    },

    async settle(process) {
      for (let deliveries = 0; queue.size && deliveries < 5_000 && !trace.violation; deliveries++) {
        await sleep(queue.untilNext);
        await deliver(process);
      }
      const left = fates.filter(({ isEnqueued, hasEnded }) => isEnqueued && !hasEnded).map(({ number }) => number);
      trace.require(!queue.size && !left.length, "every job ends", () => ({ left, messages: queue.size }));
      for (let key = 0; unique && key < plan.keys; key++) {
        const isGhostPossible = fates.some((fate) => fate.key === key && !fate.isEnqueued) && !run.isCalm;
        const isMarked = await jobIn(process).clearUnique({ key, number: 0 });
        trace.require(!isMarked || isGhostPossible, "a marker ends with its job", () => key);
      }
    },
  };
}
