import { onAbort } from "../support/abort.ts";
import { LockLostError } from "../lock/errors.ts";
import { fromJson } from "../support/json.ts";
import { type Engine, privateSettings, soleDatabase } from "../lock/engine.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Settings } from "../lock/options.ts";
import { insist } from "../lock/retry.ts";
import { type Guards, JobState, ownIdOf, type Subject, type Verdict, type Window } from "./state.ts";
import type { Step } from "../lock/store/protocol.ts";
import { after, DAY, ignore } from "../support/time.ts";
import type { JobEnvelope } from "./envelope.ts";
import { identifyChoice } from "./identity.ts";
import { envelopeLockKeyOf, lockKeyOf, pauseKeyOf } from "./keys.ts";
import { type JobOptions, lockKeys } from "./options.ts";
import type { JobOutcome } from "./outcome.ts";
import { type Ended, runJob } from "./run.ts";

/** One delivery of an envelope. */
interface Delivery<Args> {
  envelope: JobEnvelope<Args>;
  subject: Subject;
  platformRetries: boolean;
}

type Entry = { status: "granted"; lease: HeldLease; runs: number } | Verdict;

/** Takes one job's envelopes through its guards. The guards are steps of the acquire and release scripts. */
export class Runner<Args, Result> {
  readonly state: JobState;
  readonly guards: Guards;
  #settings: Settings;

  constructor(private engine: Engine, private options: JobOptions<Args, Result>) {
    const { name, pauseGroup, unique, ordered, ttl, maxHold, tags, cooldown = 0, concurrency = 1 } = options;
    const { remember = DAY, uniqueFor = DAY / 24, orderTimeout = 300_000, maxLostRuns = 5 } = options;
    this.guards = {
      name,
      pause: pauseGroup ? pauseKeyOf("group", pauseGroup) : pauseKeyOf("job", name),
      remember: Math.ceil(remember),
      concurrency: Math.min(concurrency, 1e9),
      cooldown: Math.ceil(cooldown),
      maxLostRuns: Math.min(maxLostRuns, 1e9),
      ...(unique && { unique, uniqueFor: Math.ceil(uniqueFor) }),
      ...(ordered && { orderTimeout: Math.ceil(orderTimeout) }),
    };
    this.state = new JobState(soleDatabase(engine, "a job"), this.guards);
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

  async process(envelope: JobEnvelope<Args>, platformRetries = false): Promise<JobOutcome<Args, Result>> {
    let subject: Subject = envelope;
    while (true) {
      subject = { ...subject, locks: this.#locksOf(envelope) };
      const result = await this.#deliver({ envelope, subject, platformRetries });
      switch (result.status) {
        case "another's id":
          subject = { ...subject, id: ownIdOf(subject), argsHash: undefined };
          break;
        case "stale":
          envelope = { ...envelope, attempt: result.attempt, args: fromJson<Args>(result.args) };
          subject = { ...subject, attempt: result.attempt };
          if (result.retryAfter <= 0) break;
          return { status: "deferred", reason: "retry", retryAfter: result.retryAfter, envelope };
        case "deferred":
          return { status: "deferred", reason: result.reason, retryAfter: result.retryAfter, envelope };
        case "duplicate":
          return { status: "duplicate" };
        case "ran":
          return result.outcome;
      }
    }
  }

  /** One rate window for each that the options give. */
  windows(args: Args): Promise<Window[]> {
    return Promise.all(
      [this.options.rate ?? []].flat().map(async ({ limit, per, key }, i) => ({
        limit,
        per: Math.ceil(per),
        // By position too, so that the user 7 and the team 7 have separate windows.
        id: `${Math.ceil(per)}:${key ? `${i}:${await identifyChoice(key(args), "rate.key")}` : ""}`,
      })),
    );
  }

  /** The job's other locks come first, so that a start, which spends, is never followed by a refusal. */
  async #deliver(delivery: Delivery<Args>): Promise<Verdict | { status: "ran"; outcome: JobOutcome<Args, Result> }> {
    const { envelope, subject } = delivery;
    const rate = await this.windows(envelope.args);
    const { name } = this.options;
    const settings = { ...this.#settings, meta: { job: name, id: envelope.id }, label: `job ${name} ${envelope.id}` };
    const otherKeys = this.#otherKeys(subject);
    let others: HeldLease | undefined;
    if (otherKeys.length) {
      const terms = { ...settings, limit: 1, cooldown: 0 };
      const entry = await this.#enter(otherKeys, terms, this.state.begin("reserve", subject, rate));
      if (entry.status !== "granted") return entry;
      others = entry.lease;
    }
    let lease: HeldLease | undefined;
    try {
      const keys = [lockKeyOf(name, envelope.key)];
      const entry = await this.#enter(keys, settings, this.state.begin("start", subject, rate));
      if (entry.status !== "granted") return entry;
      lease = entry.lease;
      onAbort(others?.lossSignal, () => queueMicrotask(() => lease!.forfeit("one of the job's locks was lost")));
      others?.throwIfLost();
      return { status: "ran", outcome: await this.#run(delivery, lease, entry.runs) };
    } finally {
      await lease?.backgroundWork();
      await lease?.[Symbol.asyncDispose]();
      await others?.[Symbol.asyncDispose]();
    }
  }

  async #enter(keys: string[], settings: Settings, step: Step): Promise<Entry> {
    const tried = await this.engine.attempt<unknown, Verdict>(keys, settings, { step });
    if (tried.status === "decided") return tried.verdict;
    if (tried.status === "busy") return tried.outcome as Verdict;
    return { status: "granted", lease: tried.lease, runs: (tried.outcome as { runs?: number })?.runs ?? 0 };
  }

  async #run({ envelope, subject, platformRetries }: Delivery<Args>, lease: HeldLease, runs: number) {
    const { maxLostRuns } = this.guards;
    if (runs > maxLostRuns) {
      const error = new LockLostError(lease.key, `${maxLostRuns} runs of the job crashed or outlasted their lease`);
      const outcome = { status: "failed", error } as const;
      await this.#record(lease, subject, { outcome });
      return outcome;
    }
    const stopTouching = this.#keepMarker(subject);
    const isLastChance = runs === maxLostRuns;
    const ended = await runJob(this.options, this.state, { envelope, lease, isLastChance, platformRetries })
      .finally(stopTouching);
    await this.#record(lease, subject, ended);
    return ended.outcome;
  }

  /**
   * If the store does not confirm an ending, this throws, so that the message comes again. A failure is reported all
   * the same, or its redelivery could be a silent duplicate. So for a failure, the store is asked a few times.
   */
  async #record(lease: HeldLease, subject: Subject, { outcome, deferral }: Ended<Args, Result>): Promise<void> {
    await lease.backgroundWork();
    const record = () => lease.end(this.state.end(subject, deferral));
    if (outcome.status === "failed") await insist(record).catch(ignore);
    else if (deferral?.wasLost) await record().catch(ignore);
    else await record();
  }

  /** An `until-done` marker has to outlast a run that is longer than `uniqueFor`. */
  #keepMarker(subject: Subject): () => void {
    const { unique, uniqueFor } = this.guards;
    let cancelTimer = ignore;
    const touchLater = () => {
      cancelTimer = after(Math.max(uniqueFor! / 3, 50), () => {
        this.state.touch(subject).catch(ignore);
        touchLater();
      });
    };
    if (unique === "until-done") touchLater();
    return () => cancelTimer();
  }

  /** With room for several jobs on the key, two deliveries of one envelope need a lock of their own. */
  #otherKeys({ id, locks = [] }: Subject): string[] {
    return this.#settings.limit > 1 ? [...locks, envelopeLockKeyOf(this.guards.name, id)] : locks;
  }

  #locksOf({ args }: JobEnvelope<Args>): string[] {
    const { locks = [] } = this.options;
    return lockKeys(typeof locks === "function" ? locks(args) : locks);
  }
}
