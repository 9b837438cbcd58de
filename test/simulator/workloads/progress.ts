// Whether anybody gets the key. Nothing crashes in these runs, and each request takes up to 200 ms each way.
import type { LockOptions } from "../../../mod.ts";
import { sleep, times } from "../../support/wait.ts";
import type { Plan } from "../plan.ts";
import type { Actor, Run, Workload } from "../run.ts";

export const JITTER: Partial<Plan> = { upsets: ["jitter"], roundTrips: [2, 2, 2, 2], features: [], callsEach: 1 };
/** Five of the longest round trips. */
const FEW_ROUND_TRIPS = 2_000;

/** Waves of callers, most of whom abort at any moment. A free key that has a live waiter must be taken. */
export function departures(run: Run): Workload {
  const { scene, trace } = run;
  const { chance, pick, below, spread } = scene.random;
  const kind: LockOptions = pick([{}, {}, { limit: 2 }, { localTurns: 4 }]);
  /** When each call that still waits was made. */
  const waiting = new Map<object, number>();
  let holders = 0;
  /** The last time that a caller released or left, which a hand-over has to follow. */
  let changedAt = 0;

  const watch = () => {
    const stalled = holders ? 0 : scene.now - Math.max(changedAt, Math.min(...waiting.values()));
    trace.require(stalled <= FEW_ROUND_TRIPS, "a free key is taken", () => `not for ${stalled} ms`);
  };

  async function call({ locker, name }: Actor, leavesAfter?: number): Promise<void> {
    const controller = new AbortController();
    const leave = () => waiting.delete(controller) && (changedAt = scene.now);
    if (leavesAfter !== undefined) sleep(leavesAfter).then(() => (watch(), leave(), controller.abort()));
    waiting.set(controller, scene.now);
    await locker.withLock("a", async (lease) => {
      watch();
      leave();
      holders++;
      trace.sections++;
      trace.note(`${name} holds a, ${lease.token.slice(0, 4)}`);
      await sleep(below(50));
      holders--;
      changedAt = scene.now;
    }, { ...kind, wait: 120_000, signal: controller.signal }).catch(run.expected);
  }

  return {
    async act(actor) {
      for (let wave = 0; wave < 2; wave++) {
        const callers = times(Math.ceil(50 / run.plan.callers), async () => {
          const stays = chance(0.1);
          await sleep(below(stays ? 1_000 : 400));
          await call(actor, stays ? undefined : spread(1, 1_000));
        });
        await Promise.all(callers);
      }
    },
    settle: () => Promise.resolve(),
  };
}

/** One process takes local turns at a steady rate, beside plain callers, and once a holder outlasts everyone's wait. */
export function disturbance(run: Run): Workload {
  const { scene, trace } = run;
  const { spread, pick } = scene.random;
  const [wait, interval, localTurns] = [spread(5_000, 7_000), pick([100, 200]), pick([8, 32])];
  const end = 2 * wait + 24_000;
  const servedAt = new Map<string, number>();
  let isDisturbed = false;

  function call({ locker, link, name }: Actor, options: LockOptions): Promise<unknown> {
    servedAt.set(link.url, servedAt.get(link.url) ?? 0);
    return locker.withLock("a", async () => {
      trace.sections++;
      trace.note(`${name} holds a`);
      if (scene.now < end) servedAt.set(link.url, scene.now);
      const disturbs = !isDisturbed && scene.now > 2_000;
      isDisturbed ||= disturbs;
      await sleep(disturbs ? wait + 2_000 : options.localTurns ? 10 : 200);
    }, { wait, ...options }).catch(run.expected);
  }

  return {
    async act(actor) {
      const calls: Promise<unknown>[] = [];
      while (scene.now < end) {
        if (actor.name !== "caller 0") await call(actor, {});
        else await sleep(interval).then(() => calls.push(call(actor, { localTurns })));
      }
      await Promise.all(calls);
    },
    settle() {
      const last = Math.min(...servedAt.values());
      // One process overloads the key, so a caller's wait may run out once in the queue, in order. Its next may not.
      trace.require(last > end - 2 * wait - 1_000, "every process is served", () => `one was last served at ${last}`);
      return Promise.resolve();
    },
  };
}

/** The process that takes turns has no other caller. */
export const DISTURBED: Partial<Plan> = { ...JITTER, processes: 6, callers: 6, roundTrips: times(6, () => 2) };
