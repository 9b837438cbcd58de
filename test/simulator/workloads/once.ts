import type { Lease, LockError } from "../../../mod.ts";
import { sleep, times } from "../../support/wait.ts";
import type { Actor, Run, Workload } from "../run.ts";

const DAY = 86_400_000;
const FALLBACK = -2;
/** A "kept" value is never replaced. A "changing" one expires, goes stale, and is refused. */
const KINDS = ["kept", "forgotten", "changing", "changing and forgotten"];

interface Computation {
  key: string;
  startedAt: number;
  endedAt: number;
  result: "none yet" | "value" | "error";
}

/** `once` and `forget`. Each computation gives its own number, or throws an error that has it for a message. */
export function once(run: Run, kinds = KINDS): Workload {
  const { scene, plan, trace } = run;
  const { chance, pick, spread, below } = scene.random;
  const keys = times(plan.keys, (i) => kinds.map((kind) => `${kind} ${i}`)).flat();
  const computations: Computation[] = [];
  /** By key: when the last `forget` that has resolved was called. */
  const forgottenAt = new Map<string, number>();
  const keepError = plan.releasedProcesses ? undefined : pick([undefined, 1, 2_000]);

  const forget = async (actor: Actor, key: string) => {
    const askedAt = scene.now;
    trace.note(`${actor.name} forgets ${key}`);
    if (await actor.locker.forget(key).catch(run.expected) === undefined) return;
    forgottenAt.set(key, Math.max(askedAt, forgottenAt.get(key) ?? 0));
  };

  const computer = (actor: Actor, key: string) => async (lease: Lease) => {
    using _ = run.section(actor, lease, `computes ${key}`);
    const computation: Computation = { key, startedAt: scene.now, endedAt: Infinity, result: "none yet" };
    const id = computations.push(computation) - 1;
    const cached = await scene.store.command("GET", `edge-lock#value:${key}`);
    const isNeeded = !cached || !lease.remaining || key.startsWith("changing");
    trace.require(isNeeded, "a cached value is not computed", () => key);
    await run.work();
    computation.endedAt = scene.now;
    computation.result = chance(0.2) ? "error" : "value";
    if (computation.result === "error") throw new EvalError(String(id));
    return id;
  };

  const optionsFor = (key: string) => ({
    ttl: run.ttl(),
    wait: 60_000,
    keep: DAY,
    keepError,
    signal: run.has("cancel") && chance(0.3) ? abortAfter(below(1_000)) : undefined,
    onStoreError: !plan.releasedProcesses && !run.isCalm && chance(0.3) ? () => FALLBACK : undefined,
    ...key.startsWith("changing") &&
      { keep: spread(1, 3_000), stale: pick([0, 2_000]), accept: chance(0.3) ? () => false : undefined },
  });

  const checkAnswer = (key: string, id: number, result: Computation["result"], oldestAllowed: number) => {
    const source = computations[id];
    trace.require(source?.key === key && source.result === result, "an answer was computed", () => ({ key, id }));
    // A replica that lags can give an old value, but no old error.
    if (result === "value" && plan.upsets.includes("stale reads")) return;
    const promise = source?.endedAt > oldestAllowed ? "a forgotten computation is gone" : "a forgotten value is gone";
    trace.require(source?.startedAt >= oldestAllowed, promise, () => source);
  };

  return {
    async act(actor) {
      await sleep(spread(1, 3_000));
      const key = pick(keys);
      if (key.includes("forgotten") && chance(0.4)) return await forget(actor, key);

      const oldestAllowed = forgottenAt.get(key) ?? 0;
      trace.note(`${actor.name} asks for ${key}`);
      try {
        const id = await actor.locker.once(key, computer(actor, key), optionsFor(key));
        trace.note(`${actor.name} gets ${id} for ${key}`);
        if (id !== FALLBACK) checkAnswer(key, id, "value", oldestAllowed);
      } catch (error) {
        const isKept = (error as LockError).code === "failed";
        if (!isKept && !(error instanceof EvalError)) return run.expected(error as Error);
        trace.note(`${actor.name} gets ${error} for ${key}`);
        checkAnswer(key, Number((error as Error).message), "error", oldestAllowed);
      }
    },

    async settle({ locker }) {
      for (const key of keys) {
        const count = computations.filter((c) => c.key === key && c.result === "value").length;
        trace.require(!run.isCalm || !key.startsWith("kept") || count < 2, "one computation", () => ({ key, count }));
        await locker.once(key, () => -1, { wait: 700_000 });
      }
    },
  };
}

export function abortAfter(ms: number): AbortSignal {
  const controller = new AbortController();
  setTimeout(() => controller.abort(), ms);
  return controller.signal;
}
