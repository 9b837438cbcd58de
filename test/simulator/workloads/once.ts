import type { Lease } from "../../../mod.ts";
import { sleep, times } from "../../support/wait.ts";
import type { Actor, Run, Workload } from "../run.ts";

const DAY = 86_400_000;

/** A call of `once` or `forget`, for which no value from before `since` will do. */
interface Call {
  key: string;
  actor: Actor;
  since: number;
}

/** `once` and `forget`. Each computation gives its own number. */
export function once(run: Run): Workload {
  const { scene, plan, trace } = run;
  const { chance, pick, spread } = scene.random;
  // A "kept" value is never replaced. A "changing" one expires, goes stale, and is refused.
  const keys = times(plan.keys, (i) => ["kept", "forgotten", "changing"].map((kind) => `${kind} ${i}`)).flat();
  const computations: { key: string; startedAt: number; succeeded: boolean }[] = [];
  const forgets: Call[] = [];
  const openCalls = new Set<Call>();

  /** When the last `forget` that has returned was called. */
  const forgottenAt = (key: string, counts = (_: Call) => true) =>
    Math.max(0, ...forgets.filter((call) => call.key === key && counts(call)).map(({ since }) => since));

  /** A call may share the answer of an earlier one in its process, unless that process has forgotten the value since. */
  const oldestAllowedFor = (own: Call) => {
    if (plan.upsets.includes("stale reads")) return 0;
    const isNeighbour = ({ key, actor }: Call) => key === own.key && actor.link === own.actor.link;
    const leaders = [...openCalls].filter((call) => isNeighbour(call) && call.actor.machine.state !== "dead");
    return Math.max(Math.min(own.since, ...leaders.map(({ since }) => since)), forgottenAt(own.key, isNeighbour));
  };

  return {
    async act(actor) {
      await sleep(spread(1, 3_000));
      const key = pick(keys);
      if (key.startsWith("forgotten") && chance(0.4)) {
        const askedAt = scene.now;
        trace.note(`${actor.name} forgets ${key}`);
        if (await actor.locker.forget(key).catch(run.expected) === undefined) return;
        return void forgets.push({ key, actor, since: askedAt });
      }

      const compute = async (lease: Lease) => {
        using _ = run.section(actor, lease, `computes ${key}`);
        const id = computations.push({ key, startedAt: scene.now, succeeded: false }) - 1;
        const cached = await scene.store.command("GET", `edge-lock#value:${key}`);
        const isNeeded = !cached || !lease.remaining || key.startsWith("changing");
        trace.require(isNeeded, "a cached value is not computed", () => key);
        await run.work();
        if (chance(0.2)) throw run.failure;
        computations[id].succeeded = true;
        return id;
      };
      const changing = {
        keep: spread(1, 3_000),
        stale: pick([0, 2_000]),
        accept: chance(0.3) ? () => false : undefined,
      };
      const options = { ttl: run.ttl(), wait: 60_000, ...(key.startsWith("changing") ? changing : { keep: DAY }) };
      const call = { key, actor, since: forgottenAt(key) };
      const oldestAllowed = oldestAllowedFor(call);
      openCalls.add(call);
      const id = await actor.locker.once(key, compute, options).catch(run.expected);
      openCalls.delete(call);
      trace.note(`${actor.name} gets ${id} for ${key}`);
      if (id === undefined) return;
      const source = computations[id];
      trace.require(source?.key === key && source.succeeded, "a value is one that was computed", () => ({ key, id }));
      trace.require(source.startedAt >= oldestAllowed, "a forgotten value is gone", () => source);
    },

    async settle({ locker }) {
      for (const key of keys) {
        const count = computations.filter((c) => c.key === key && c.succeeded).length;
        trace.require(!run.isCalm || !key.startsWith("kept") || count < 2, "one computation", () => ({ key, count }));
        await locker.once(key, () => -1, { wait: 700_000 });
      }
    },
  };
}
