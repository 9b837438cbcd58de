import type { Lease } from "../../mod.ts";
import type { Library } from "../support/released.ts";
import { sleep, times } from "../support/wait.ts";
import { Checker } from "./checker.ts";
import type { Feature, Plan } from "./plan.ts";
import { inScene, type Process, type Scene } from "./scene.ts";
import { Trace, type Violation } from "./trace.ts";
import type { Machine } from "./virtual_time.ts";
import { bringFaults } from "./weather.ts";

const DAY = 86_400_000;

/** One caller of the library. On Workers it is a request, which can be ended alone. */
export interface Actor extends Process {
  name: string;
}

/** What the callers of a run do, and what must be true at its end. */
export interface Workload {
  act(actor: Actor): Promise<void>;
  /** Runs in a new process once the faults have stopped. */
  settle(process: Process): Promise<void>;
}

export interface Outcome {
  sections: number;
  digest: string;
  violation?: Violation;
}

/** One simulation: callers that act at random, through faults, while the promises are checked. */
export class Run {
  readonly trace: Trace;
  readonly checker: Checker;
  /** What a caller's own code throws. */
  readonly failure = new Error("the work failed");
  isStormy = true;
  #processes: Process[];

  constructor(readonly scene: Scene, readonly plan: Plan, released?: Library) {
    const { random } = scene;
    this.trace = new Trace(scene);
    this.checker = new Checker(scene, this.trace);
    scene.afterStep = () => this.checker.afterStep();
    this.#processes = times(plan.processes, (i) => {
      const isReleased = i < plan.releasedProcesses;
      const process = scene.process({
        roundTrip: plan.roundTrips[i],
        clocks: { skew: random.pick([0, 0, 300_000, -300_000]), rate: random.pick([1, 0.991, 1.009]) },
        retries: random.pick([0, 2]),
        onEvent: [],
        ...(isReleased ? { library: released } : { push: !this.has("no push") || random.chance(0.5) }),
      });
      for (const link of process.links) bringFaults(scene, link, plan.upsets, plan.rate, () => this.isStormy);
      return process;
    });
  }

  /** Nothing goes wrong in this run, so nothing may fail. */
  get isCalm(): boolean {
    return !this.plan.upsets.length;
  }

  has(feature: Feature): boolean {
    return this.plan.features.includes(feature);
  }

  /** Lets an error pass that a call may give in this run. */
  expected = (error: Error): undefined => {
    if (error === this.failure) return;
    if (!/^Lock|^AbortError/.test(error.name)) throw error;
    const isTooShort = error.message.includes("before the reply") || error.message.includes("ran out before");
    const isAllowed = !this.isCalm || error.name !== "LockStoreError" || isTooShort;
    this.trace.require(isAllowed, "calls succeed", () => error.message);
  };

  /** A ttl that the network leaves time to renew, and that does not keep the dead's keys for days. */
  ttl(): number {
    const { ttls, roundTrips } = this.plan;
    const shortest = 8 * Math.max(...roundTrips);
    return this.scene.random.pick([...ttls.filter((ttl) => ttl > shortest && ttl <= 60_000), shortest + 2_000]);
  }

  work(): Promise<void> {
    const { chance, spread } = this.scene.random;
    return sleep(chance(0.06) ? spread(500, 12_000) : spread(1, 200));
  }

  /** Has a lease that the library took for its caller checked, until this is disposed of. Some are held on. */
  section({ machine }: Process, lease: Lease, what: string): Disposable {
    this.trace.sections++;
    this.trace.note(`${lease.token.slice(0, 4)} ${what}`);
    if (lease.remaining && this.scene.random.chance(0.2)) lease.holdUntil(this.work());
    const call = this.checker.call([...lease.keys], { ttl: 0 });
    // As for a resumed lease, it is not known when it was asked for, so its fence is not compared.
    return { [Symbol.dispose]: this.checker.believe(call, lease, machine, true) };
  }

  async play(workload: Workload): Promise<void> {
    const { scene, plan, trace } = this;
    const actors = times(plan.callers, (i): Actor => {
      const process = this.#processes[i % plan.processes];
      return {
        ...process,
        name: `caller ${i}`,
        machine: plan.workers ? scene.machine(process.machine.clocks) : process.machine,
      };
    });
    const busy = new Map(actors.map((actor) => [actor, scene.now]));
    for (const actor of actors) {
      actor.machine.run(async () => {
        for (let call = 0; call < plan.callsEach && this.isStormy && !trace.violation; call++) {
          busy.set(actor, scene.now);
          await workload.act(actor).catch((error) => trace.require(false, "calls fail clearly", () => error.stack));
        }
        busy.delete(actor);
      });
    }
    const living = () => [...busy].filter(([{ machine }]) => machine.state !== "dead");
    while (living().length && !trace.violation) {
      await scene.time.sleep(scene.random.spread(100, 20_000));
      await this.#upset(scene.random.pick(actors).machine);
      const stuck = living().find(([, since]) => scene.now - since > 3_600_000);
      trace.require(!stuck, "every call ends", () => stuck![0].name);
    }
    this.isStormy = false;
    if (trace.violation) return;
    // The last copies of requests arrive.
    await scene.time.sleep(320_000);
    await workload.settle(scene.process({ onEvent: [] }));
    await scene.time.sleep(20 * DAY);
    await this.checker.atEnd();
  }

  async #upset(machine: Machine): Promise<void> {
    const { chance, spread } = this.scene.random;
    const { upsets } = this.plan;
    if (upsets.includes("pauses") && chance(0.1)) {
      const ms = spread(10, 30_000);
      this.trace.note(`a process pauses for ${ms} ms`);
      machine.pause(ms);
    } else if (upsets.includes("deaths") && chance(0.03)) {
      this.trace.note("a process dies");
      machine.kill();
    } else if (upsets.includes("clock steps") && chance(0.05)) {
      const ms = spread(5, 120_000);
      this.trace.note(`the store's clock steps back ${ms} ms`);
      await this.checker.steppingBack(ms);
    }
  }
}

/** Runs one seed. The same seed and plan give the same run. */
export function simulate(
  seed: number,
  plan: Plan,
  workload: (run: Run) => Workload,
  released?: Library,
): Promise<Outcome> {
  const { tuning, workers, syncTokens, stores } = plan;
  return inScene({ seed, tuning, workers, syncTokens, stores }, async (scene) => {
    const run = new Run(scene, plan, released);
    await run.play(workload(run));
    const { sections, digest, violation } = run.trace;
    return { sections, digest, violation };
  });
}

export function explain({ promise, detail, trace }: Violation): string {
  return [...trace, `Broken: ${promise}: ${detail}`].join("\n");
}

/** For a test's message. */
export function describe(seed: number, violation: Violation): string {
  return `${explain(violation)}\nThe test's seed was ${seed}.`;
}
