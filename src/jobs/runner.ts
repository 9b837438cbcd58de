import { type Engine, privateSettings } from "../lock/engine.ts";
import { LockLostError } from "../lock/errors.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Settings } from "../lock/options.ts";
import { insist } from "../lock/retry.ts";
import type { Step } from "../lock/store/protocol.ts";
import { onAbort } from "../support/abort.ts";
import { expect } from "../support/check.ts";
import { fromJson } from "../support/json.ts";
import { type PauseEnd, toPauseEndOrDefault } from "../support/pause.ts";
import { after, DAY, ignore, jitter } from "../support/time.ts";
import { type JobEnvelope, type JobOutcome, readEnvelope } from "./envelope.ts";
import { canonical, copy, identifyChoice } from "./identity.ts";
import { envelopeLockKeyOf, lockKeyOf } from "./keys.ts";
import { type JobContext, type JobOptions, lockKeys } from "./options.ts";
import { type Deferral, type JobState, ownIdOf, type Subject, type Verdict, type Window } from "./state.ts";

/** One delivery of an envelope. */
interface Delivery<Args> {
  envelope: JobEnvelope<Args>;
  subject: Subject;
  /** The platform retries a failure by itself, as a cron does, so none is final and none is put off. */
  platformRetries: boolean;
}

/** What the caller is told, and what the store is. Without a deferral, the job has ended for good. */
type Ended<Args, Result> = { outcome: JobOutcome<Args, Result>; deferral?: Deferral };

type Entry = { status: "granted"; lease: HeldLease; runs: number } | Verdict;

/** Takes one job's envelopes through its guards. The guards are steps of the acquire and release scripts. */
export class Runner<Args, Result> {
  #settings: Settings;

  constructor(private engine: Engine, private state: JobState, private options: JobOptions<Args, Result>) {
    const { ttl, maxHold, tags, cooldown = 0, concurrency = 1 } = options;
    const terms = { ttl, maxHold, cooldown, tags, limit: concurrency };
    this.#settings = privateSettings(engine, { ...terms, wait: 0, renew: true });
  }

  async process(received: unknown, platformRetries = false): Promise<JobOutcome<Args, Result>> {
    const { name, locks = [] } = this.options;
    let envelope = readEnvelope(received) as JobEnvelope<Args>;
    expect(envelope.job === name, "envelope.job", JSON.stringify(name));
    let subject: Subject = envelope;
    while (true) {
      subject = { ...subject, locks: lockKeys(typeof locks === "function" ? locks(envelope.args) : locks) };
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
    // With room for several jobs on the key, two deliveries of one envelope need a lock of their own.
    const otherKeys = [...subject.locks ?? [], ...settings.limit > 1 ? [envelopeLockKeyOf(name, subject.id)] : []];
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
      const ended = await this.#run(delivery, lease, entry.runs);
      await this.#record(lease, subject, ended);
      return { status: "ran", outcome: ended.outcome };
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

  /** Runs the job's own code, and decides what its ending means. `runs` counts this one and those lost before it. */
  async #run(delivery: Delivery<Args>, lease: HeldLease, runs: number): Promise<Ended<Args, Result>> {
    const { envelope, subject } = delivery;
    const { name, maxLostRuns } = this.state.guards;
    if (runs > maxLostRuns) {
      const error = new LockLostError(lease.key, `${maxLostRuns} runs of the job crashed or outlasted their lease`);
      return { outcome: { status: "failed", error } };
    }
    // Noted beside the throw, so that the pause holds even if the job catches it.
    let pauseEnd: PauseEnd | undefined;
    const pause: JobContext["pause"] = (time) => {
      pauseEnd = toPauseEndOrDefault(time);
      throw new Error(`the job ${name} paused itself`);
    };
    const stopTouching = this.#keepMarker(subject);
    try {
      const { args, attempt, id } = envelope;
      const value = await this.options.run(structuredClone(args), { lease, attempt, id, pause });
      if (!pauseEnd) return { outcome: { status: "done", value } };
    } catch (error) {
      // Running into `maxHold` is the job's own failure. Any other loss is not.
      const wasLost = lease.loss && !lease.final;
      if (!pauseEnd && !wasLost) return this.#afterFailure(delivery, error);
      if (!pauseEnd && runs === maxLostRuns) return { outcome: { status: "failed", error } };
      if (!pauseEnd) return deferred("busy", envelope, { delay: jitter(1_000, 0.5), wasLost: true }, { error });
    } finally {
      stopTouching();
    }
    // A pause is no failure, so without a floor a job that is told "0" would loop.
    return deferred("paused", envelope, { delay: Math.max(await this.state.pause(pauseEnd), 1_000) });
  }

  #afterFailure({ envelope, platformRetries }: Delivery<Args>, error: unknown): Ended<Args, never> {
    const { args, attempt } = envelope;
    const failed = { status: "failed", error } as const;
    if (platformRetries) return { outcome: failed, deferral: { delay: 0, nextArgs: canonical(args, "args") } };
    const { retry = {} } = this.options;
    const { delays, retries = delays?.length ?? 0, backoff = 1_000, maxDelay = DAY / 24, on } = retry;
    try {
      if (attempt > retries || on && !on(error)) return { outcome: failed };
      const longest = Math.min(backoff * 2 ** (attempt - 1), maxDelay);
      const delay = Math.ceil(delays?.[attempt - 1] ?? longest * (1 - Math.random() / 2));
      const nextArgs = copy(retry.args ? retry.args(args, error, attempt) : args, "retry.args");
      const next = { ...envelope, args: nextArgs, attempt: attempt + 1 };
      return deferred("retry", next, { delay, nextArgs: canonical(nextArgs, "args") }, { error });
    } catch (inRetry) {
      const both = new AggregateError([error, inRetry], "the job failed, and so did its retry option");
      return { outcome: { status: "failed", error: both } };
    }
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
    const { unique, uniqueFor } = this.state.guards;
    let cancelTimer = ignore;
    const touchLater = () => {
      cancelTimer = after(Math.max(uniqueFor! / 3, 50), () => {
        this.state.mark("touch", subject).catch(ignore);
        touchLater();
      });
    };
    if (unique === "until-done") touchLater();
    return () => cancelTimer();
  }
}

function deferred<Args>(
  reason: "busy" | "paused" | "retry",
  envelope: JobEnvelope<Args>,
  deferral: Deferral,
  thrown = {},
) {
  return {
    outcome: { status: "deferred", reason, retryAfter: deferral.delay, envelope, ...thrown },
    deferral,
  } as const;
}
