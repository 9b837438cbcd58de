// Interrupts and superseding calls on one key, beside plain callers and holders that ignore their signal.
import * as current from "../../../mod.ts";
import { type Lease, LockInterruptedError, type LockOptions } from "../../../mod.ts";
import { sleep } from "../../support/wait.ts";
import type { Actor, Run, Workload } from "../run.ts";

/** As in lock/lua/interrupt.lua, with a little for clocks that drift. */
const PROMPT = 300;

interface Caller {
  options: LockOptions;
  askedAt: number;
  lease?: Lease;
  /** It has had the lock, and released it. */
  isDone?: boolean;
  /** The number of the first script that queued it or granted it the key, and of the last that queued it anew. */
  arrival?: number;
  supersededAt?: number;
  /** When the first interrupt that it has to hear of resolved. */
  interruptedAt?: number;
}

export function interrupts(run: Run): Workload {
  const { scene, plan, trace, checker } = run;
  const { chance, pick, spread } = scene.random;
  const callers = new Map<number, Caller>();
  /** Each interrupt gives its place here as its reason. */
  const stops: { fence?: number; endedAt: number }[] = [];
  const isShared = run.has("semaphores");
  const isSteady = plan.upsets.every((upset) => upset === "jitter");
  let scripts = 0;

  scene.store.observers.push(({ args: [, ask, request], reply }) => {
    const caller = callers.get(Number(/"meta":"(\d+)"/.exec(ask)?.[1]));
    if (!caller || "result" in reply && !/queued|granted/.test(`${reply.result}`)) return;
    caller.arrival ??= ++scripts;
    if (caller.options.supersede && !request.includes("ticket") && !caller.isDone) caller.supersededAt = ++scripts;
  });

  function checkWasAsked(id: number, { reason }: LockInterruptedError): void {
    const caller = callers.get(id)!;
    const stop = stops[Number(reason)];
    const wasAsked = reason === "superseded"
      ? [...callers.values()].some((other) => other !== caller && other.supersededAt! > caller.arrival!)
      : stop.endedAt >= caller.askedAt && (stop.fence ?? caller.lease?.fence) === caller.lease?.fence;
    const promise = reason === "superseded" ? "the last message runs undisturbed" : "nobody else is interrupted";
    const isAllowed = caller.options.interruptible && (wasAsked || checker.steppedBack);
    trace.require(isAllowed, promise, () => `call ${id}: ${reason}`);
  }

  async function hold(id: number, lease: Lease): Promise<void> {
    const caller = callers.get(id)!;
    const { ttl, grace } = caller.options;
    const isDeaf = chance(0.15);
    let toldAt = Infinity;
    const told = new Promise((resolve) => lease.signal.aborted ? resolve(0) : lease.signal.onabort = resolve)
      .then(() => toldAt = scene.now);
    const work = sleep(chance(0.3) ? spread(1_000, 2 * ttl!) : spread(1, 300));
    await (isDeaf ? work : Promise.race([work, told.then(() => sleep(spread(1, 100)))]));

    if (lease.signal.reason instanceof LockInterruptedError) checkWasAsked(id, lease.signal.reason);
    if (!lease.remaining) return;
    trace.require(scene.now - toldAt <= 1.02 * grace! + 1 || !grace, "a grace ends the lease", () => `call ${id}`);
    // A lease that has outlived its ttl since has had the answer to a renewal.
    const isPushed = run.isCalm && !run.has("no push");
    const hearsWithin = isPushed ? 6 * Math.max(...plan.roundTrips) + 2_500 : 1.02 * ttl!;
    const isOverdue = scene.now > caller.interruptedAt! + hearsWithin && !checker.steppedBack;
    trace.require(!isOverdue || lease.signal.aborted, "whoever was asked is told", () => `call ${id}`);
  }

  async function call(actor: Actor): Promise<void> {
    const options: LockOptions = { ttl: run.ttl(), wait: 60_000, limit: isShared ? 2 : 1 };
    if (actor.library === current && chance(0.8)) {
      Object.assign(options, { interruptible: true, supersede: !isShared && chance(0.5), grace: pick([200, 5_000]) });
    }
    const checked = checker.call(["a"], options);
    const { id } = checked;
    const caller: Caller = { options, askedAt: scene.now };
    callers.set(id, caller);
    trace.note(`${actor.name} asks as call ${id}: ${JSON.stringify(options)}`);
    const lease = caller.lease = await actor.locker.acquire("a", { ...options, meta: id }).catch((error) => {
      if (error instanceof LockInterruptedError) checkWasAsked(id, error);
      return run.expected(error);
    });
    if (!lease) return;
    trace.sections++;
    trace.note(`call ${id} holds a, ${lease.token.slice(0, 4)}`);
    if (options.supersede && isSteady) expectTold((other) => other.arrival! < caller.supersededAt! && other !== caller);
    const stopBelieving = checker.believe(checked, lease, actor.machine);
    await hold(id, lease);
    stopBelieving();
    caller.isDone = true;
    await lease.release().catch(run.expected);
  }

  function expectTold(isAsked: (caller: Caller) => boolean): void {
    for (const caller of callers.values()) {
      if (caller.options.interruptible && isAsked(caller)) caller.interruptedAt ??= scene.now;
    }
  }

  async function interrupt({ locker, name }: Actor): Promise<void> {
    // With a wrong clock, a process's very first request can look prompt when it is not.
    if (!await locker.inspect("a").catch(run.expected)) return;
    const fence = chance(0.3) ? [...callers.values()].findLast(({ lease }) => lease)?.lease?.fence : undefined;
    const stop = { fence, endedAt: Infinity };
    const reason = `${stops.push(stop) - 1}`;
    // A waiter that meets faults may have lost its place, and is then not there.
    const isThere = ({ lease, arrival }: Caller) => fence ? lease?.fence === fence : lease || isSteady && arrival;
    const there = new Set([...callers.values()].filter(isThere));
    trace.note(`${name} interrupts ${fence ?? "all"}: ${reason}`);
    const wasAny = await locker.interrupt("a", { reason, fence }).catch(run.expected);
    stop.endedAt = scene.now + (wasAny === undefined ? PROMPT : 0);
    if (wasAny !== undefined) expectTold((caller) => there.has(caller));
  }

  return {
    async act(actor) {
      await sleep(pick([spread(1, 30), spread(1, 5_000)]));
      await (actor.library === current && chance(0.2) ? interrupt(actor) : call(actor));
    },

    async settle({ locker }) {
      const lease = await locker.tryAcquire("a", { wait: 600_000, interruptible: true });
      trace.require(lease, "a key comes free", () => "a");
      await lease?.release();
    },
  };
}
