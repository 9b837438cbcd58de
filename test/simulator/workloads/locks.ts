import * as current from "../../../mod.ts";
import type { Lease, LockOptions } from "../../../mod.ts";
import { sleep, times } from "../../support/wait.ts";
import type { Call } from "../checker.ts";
import type { Feature } from "../plan.ts";
import type { Actor, Run, Workload } from "../run.ts";

/** Every kind of lock, and everything that can be done with a lease. */
export function locks(run: Run): Workload {
  const { scene, plan, trace, checker, expected } = run;
  const { chance, pick, spread, below } = scene.random;
  const keys = times(plan.keys, (i) => "abc"[i]);
  const uses = (feature: Feature, share: number) => run.has(feature) && chance(share);
  const slowest = Math.max(...plan.roundTrips);
  for (const key of keys) {
    if (key === "a" || !run.has("readers") && !run.has("semaphores")) checker.exclusiveKeys.add(key);
  }

  function choose(actor: Actor): { wanted: string[]; count?: number; options: LockOptions } {
    const options: LockOptions = { ttl: pick(plan.ttls), wait: pick([0, 500, 8_000, 15_000, 15_000]) };
    // Each request is a slow script, so callers do not go on waiting for a lease that its holder left for days.
    const isAbandoned = (key: string) =>
      checker.record(key).holders.some(({ since, expires }) =>
        since + 30_000 < scene.store.now && expires > scene.store.now + 30_000
      );
    if (keys.some(isAbandoned)) options.wait = 0;
    if (uses("no renewal", 0.3)) options.renew = false;
    if (uses("maxHold", 0.3)) options.maxHold = spread(100, 30_000);
    if (uses("cancel", 0.15)) options.signal = abortIn(spread(1, 5_000));
    const takesTurns = uses("local turns", 0.5) && actor.library === current;
    if (takesTurns) {
      return { wanted: [keys[0]], options: { ...options, ttl: plan.ttls.at(-below(1.2) - 1), localTurns: 4 } };
    }

    const isGroup = keys.length > 1 && (uses("several keys", 0.3) || uses("pools", 0.3));
    const shuffled = keys.map((key) => ({ key, order: below(100) })).sort((a, b) => a.order - b.order);
    const wanted = shuffled.slice(0, isGroup ? 2 + below(2) : 1).map(({ key }) => key);
    const count = isGroup && uses("pools", 0.7) ? 1 + below(wanted.length - 1) : undefined;
    if (!wanted.some((key) => checker.exclusiveKeys.has(key))) {
      if (uses("readers", 0.6)) options.mode = "shared";
      if (uses("semaphores", 0.5)) Object.assign(options, { limit: pick([2, 3, 3]), permits: pick([1, 1, 2]) });
    }
    if (uses("owners", 0.7)) {
      Object.assign(options, {
        owner: pick(["x", "x", "y"]),
        reentry: pick(["join", "extend", "extend", "wait", "fail"]),
      });
    }
    if (uses("cooldown", 0.2)) options.cooldown = spread(1, 3_000);
    if (uses("unfair", 0.2)) options.fair = false;
    return { wanted, count, options };
  }

  function abortIn(ms: number): AbortSignal {
    const controller = new AbortController();
    setTimeout(() => controller.abort(new DOMException("cancelled", "AbortError")), ms);
    return controller.signal;
  }

  async function hold(actor: Actor, call: Call, lease: Lease, isResumed = false): Promise<void> {
    const { renew = true, maxHold, ttl } = call.options;
    const stopBelieving = checker.believe(call, lease, actor.machine, isResumed);
    let isSafe = run.isCalm && renew && !maxHold && ttl! > 8 * slowest && !run.has("force");
    trace.sections++;
    trace.note(
      `${actor.name} holds ${lease.keys} as call ${call.id}, ${lease.token.slice(0, 4)}, for ${lease.remaining}`,
    );
    for (let parts = 1 + below(2); parts > 0; parts--) {
      await sleep(chance(0.06) ? Math.min(spread(500, 12_000), 3 * ttl!) : spread(1, 60));
      if (!uses("extend", 0.3)) continue;
      const longer = pick(plan.ttls);
      checker.mayLast(call, longer);
      isSafe &&= longer > 8 * slowest;
      trace.note(`call ${call.id} extends to ${longer}`);
      const extending = lease.extend(longer).catch(expected);
      if (chance(0.5)) await extending;
    }
    trace.require(
      !isSafe || lease.remaining,
      "a lease that renews is not lost",
      () => `call ${call.id}: ${lease.signal.reason}`,
    );
    stopBelieving();
    if (!uses("resume", 0.15)) return void await lease.release().catch(expected);

    const handle = await lease.detach().catch(expected);
    await sleep(spread(1, 300));
    const resumed = handle && await actor.locker.resume(handle).catch(expected);
    if (resumed) await hold(actor, call, resumed, true);
    else await lease.release().catch(expected);
  }

  return {
    async act(actor) {
      await sleep(chance(0.05) ? spread(5_000, 30_000) : spread(1, 10 * slowest + 300));
      if (uses("force", 0.04)) {
        const key = pick(keys);
        trace.note(`${actor.name} forces ${key}`);
        return await checker.forcing(key, () => actor.locker.forceRelease(key));
      }
      const { wanted, count, options } = choose(actor);
      const call = checker.call(wanted, options);
      trace.note(
        `${actor.name} asks for ${count ?? "all"} of ${wanted} as call ${call.id}: ${JSON.stringify(options)}`,
      );
      const all = { ...options, meta: call.id };
      const lease =
        await (count ? actor.locker.acquireAny(wanted, { ...all, count }) : actor.locker.acquire(wanted, all))
          .catch(expected);
      if (lease) await hold(actor, call, lease);
    },

    // Leases of days may be left by the dead, so those keys are forced. Then every key must be free.
    async settle({ locker }) {
      for (const key of keys) {
        const { holders } = await locker.inspect(key);
        if (holders.length) await checker.forcing(key, () => locker.forceRelease(key));
        const lease = await locker.tryAcquire(key, { wait: 600_000 });
        trace.require(lease, "a key comes free", () => key);
        await lease?.release();
      }
    },
  };
}
