import { LockBusyError } from "../errors.ts";
import { type Engine, privateSettings, soleDatabase } from "../lock/engine.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import { fromJson } from "../json.ts";
import type { Settings } from "../lock/options.ts";
import { JobState, type Verdict, type Window } from "../store/jobs.ts";
import { DAY, ignore, jitter } from "../time.ts";
import { attempt } from "./attempt.ts";
import type { JobEnvelope } from "./envelope.ts";
import { copy, identify } from "./identity.ts";
import { type JobOptions, lockKeys } from "./options.ts";
import type { JobOutcome } from "./outcome.ts";

type Refused = Exclude<Verdict, { status: "ok" }>;
type Stale = Extract<Verdict, { status: "stale" }>;

/** Takes one job's envelopes through its guards: leases first, then the checks in Redis, then the run. */
export class Runner<Args, Result> {
  readonly state: JobState;
  #name: string;
  #settings: Settings;

  constructor(private engine: Engine, private options: JobOptions<Args, Result>) {
    const { name, pauseGroup, unique, ordered, rate, ttl, maxHold, cooldown, tags, concurrency } = options;
    const { remember = DAY, uniqueFor = DAY / 24, orderTimeout = 300_000 } = options;
    this.#name = encodeURIComponent(name);
    this.state = new JobState(soleDatabase(engine, "a job"), {
      name: this.#name,
      pause: pauseGroup ? `group:${pauseGroup}` : `job:${name}`,
      remember: Math.ceil(remember),
      ...(unique && { unique, uniqueFor: Math.ceil(uniqueFor) }),
      ...(ordered && { orderTimeout: Math.ceil(orderTimeout) }),
      rated: Boolean(rate),
    });
    this.#settings = privateSettings(engine, {
      ttl,
      maxHold,
      cooldown,
      tags,
      limit: concurrency,
      wait: 0,
      renew: true,
    });
  }

  keyOf(args: Args): Promise<string> {
    return identify(this.options.key ? this.options.key(args) : args, this.options.key ? "key" : "args");
  }

  async wrap(given: Args, id: string = crypto.randomUUID()): Promise<JobEnvelope<Args>> {
    const args = copy(given, "args");
    return { v: 1, job: this.options.name, id, key: await this.keyOf(args), args, attempt: 1 };
  }

  async process(envelope: JobEnvelope<Args>): Promise<JobOutcome<Args, Result>> {
    const result = await this.#guard(envelope);
    if (result.status !== "stale") return result;
    const next = { ...envelope, attempt: result.attempt, args: fromJson<Args>(result.args) };
    if (result.retryAfter <= 0) return this.process(next);
    return { status: "deferred", reason: "retry", retryAfter: result.retryAfter, envelope: next };
  }

  async #guard(envelope: JobEnvelope<Args>): Promise<JobOutcome<Args, Result> | Stale> {
    const rate = await this.#windows(envelope.args);
    const further = this.#furtherKeys(envelope);
    // A job whose turn has not come must not take the lease from the one whose turn it is.
    if (this.options.ordered) {
      const verdict = await this.state.step("look", envelope);
      if (verdict.status !== "ok") return refusal(verdict, envelope);
    }
    const leases: HeldLease[] = [];
    let ran = false;
    try {
      const meta = { job: this.options.name, id: envelope.id };
      leases.push(await this.engine.acquire([`job:${this.#name}:${envelope.key}`], { ...this.#settings, meta }));
      if (further.length) {
        leases.push(await this.engine.acquire(further, { ...this.#settings, meta, limit: 1, cooldown: 0 }));
        leases[1].signal.addEventListener("abort", () => leases[0].forfeit("one of the job's locks was lost"));
      }
      const verdict = await this.state.step("start", envelope, { rate });
      if (verdict.status !== "ok") return refusal(verdict, envelope);
      leases.forEach((lease) => lease.throwIfLost());
      ran = true;
      return await attempt(this.options, this.state, envelope, leases[0]);
    } catch (error) {
      if (!(error instanceof LockBusyError)) throw error;
      // A holder usually ends long before its lease would, so only a cooldown's end is worth waiting for.
      const busy = jitter(Math.min(error.retryAfter, Math.max(this.#settings.cooldown, 1_000)) + 20, 0.2);
      return refusal(await this.state.step("look", envelope, { busy }) as Refused, envelope);
    } finally {
      for (const lease of leases) await (ran ? lease.finish() : lease.releaseWith({ cooldown: 0 }).catch(ignore));
    }
  }

  /** With room for several jobs on the key, two deliveries of one envelope need a lock of their own. */
  #furtherKeys({ args, id }: JobEnvelope<Args>): string[] {
    const { locks = [] } = this.options;
    const keys = lockKeys(typeof locks === "function" ? locks(args) : locks);
    return this.#settings.limit > 1 ? [...keys, `job:${this.#name}#${id}`] : keys;
  }

  #windows(args: Args): Promise<Window[]> {
    return Promise.all(
      [this.options.rate ?? []].flat().map(async ({ limit, per, key }, i) => ({
        limit,
        per: Math.ceil(per),
        // By position too, so that the user 7 and the team 7 have separate windows.
        key: key ? `${i}:${await identify(key(args), "rate.key")}` : "",
      })),
    );
  }
}

function refusal<Args>(verdict: Refused, envelope: JobEnvelope<Args>): JobOutcome<Args, never> | Stale {
  if (verdict.status === "stale") return verdict;
  if (verdict.status === "duplicate") return { status: "duplicate" };
  return { status: "deferred", reason: verdict.reason, retryAfter: verdict.retryAfter, envelope };
}
