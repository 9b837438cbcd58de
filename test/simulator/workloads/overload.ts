// More calls than a key can serve, each with a deadline of its own, which the store knows nothing of.
import { serialize } from "edge-lock/fetch";
import type { Locker, LockOptions } from "../../../mod.ts";
import { sleep, times } from "../../support/wait.ts";
import type { Plan } from "../plan.ts";
import type { Run, Workload } from "../run.ts";

type Call = (locker: Locker, signal: AbortSignal, work: () => Promise<void>) => Promise<unknown>;

const withLock = (options: LockOptions): Call => (locker, signal, work) =>
  locker.withLock("a", work, { ...options, signal, wait: Infinity });

/** Each way to call, and how many callers it has room for. */
export const WAYS = {
  "a mutex": { room: 1, call: withLock({}) },
  "a semaphore": { room: 2, call: withLock({ limit: 2 }) },
  "an unfair lock": { room: 1, call: withLock({ fair: false }) },
  "local turns": { room: 1, call: withLock({ localTurns: 2 }) },
  "readers and writers": {
    room: 1,
    call: (...args) => withLock({ mode: Math.random() < 0.3 ? "shared" : "exclusive" })(...args),
  },
  "a pool": {
    room: 2,
    async call(locker, signal, work) {
      await using _lease = await locker.acquireAny(["a", "b"], { signal, wait: Infinity });
      await work();
    },
  },
  "serialize": {
    room: 1,
    async call(locker, signal, work) {
      const route = serialize({ locker, key: "a", wait: Infinity }, (_: Request) => work().then(() => new Response()));
      await route(new Request("https://app.invalid/", { signal }));
    },
  },
} satisfies Record<string, { room: number; call: Call }>;

export type Way = keyof typeof WAYS;

/** How many sections each place of the key has time for, while the run counts them. */
const ROUNDS = 16;

/** One caller for each process, with wake-ups, on a network without faults. */
export function overloadPlan({ processes, roundTrips: [roundTrip] }: Plan): Partial<Plan> {
  const roundTrips = times(processes, () => Math.min(Math.max(roundTrip, 40), 400));
  return { features: [], upsets: [], callers: processes, callsEach: 1, roundTrips };
}

/** The key must serve half of what it could, and one caller that has no deadline must be among those served. */
export function overload(run: Run, way = run.scene.random.pick(Object.keys(WAYS) as Way[])): Workload {
  const { scene, trace, plan } = run;
  const { spread, next, pick } = scene.random;
  const { room, call } = WAYS[way];
  const duration = pick([0, 0, plan.roundTrips[0] / 2]);
  const round = plan.roundTrips[0] + duration;
  const [load, deadline] = [spread(4, 6), spread(4 * round, 7 * round)];
  const start = 2 * deadline;
  const end = start + ROUNDS * round;
  let served = 0;
  let patientServedAt = Infinity;

  async function work(): Promise<void> {
    trace.sections++;
    if (scene.now >= start && scene.now < end) served++;
    if (duration) await sleep(duration);
  }

  return {
    async act({ locker, name }) {
      const calls: Promise<unknown>[] = [];
      if (name === "caller 0") {
        const note = () => work().then(() => void (patientServedAt = scene.now));
        calls.push(sleep(start).then(() => call(locker, new AbortController().signal, note)));
      }
      while (scene.now < end) {
        await sleep((0.5 + next()) * plan.callers * round / room / load);
        const controller = new AbortController();
        setTimeout(() => controller.abort(), deadline);
        calls.push(call(locker, controller.signal, work).catch(run.expected));
      }
      await Promise.all(calls);
    },
    settle() {
      const detail = () => `${way}: ${served} of ${room * ROUNDS}, at ${load} times the load`;
      const capacity = room * ROUNDS;
      trace.require(served >= capacity / 2, "an overloaded key serves half of what it can", detail);
      trace.require(patientServedAt < end, "no waiter starves", () => `${way}: served at ${patientServedAt}`);
      return Promise.resolve();
    },
  };
}
