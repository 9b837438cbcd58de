import { CATCH_UP } from "../generated/redis.ts";
import { LockStoreError } from "../support/errors.ts";
import { ignore, now, sleep, within } from "../support/time.ts";
import { type Endpoint, endpointOf, identityOf, post, type RedisClient } from "./client.ts";
import { isKilled, isTooLarge, messageOf, toStoreError, unreadable } from "./failure.ts";
import type { Trial } from "./key_locking.ts";
import { type Body, type Knowledge, knowledgeOf, perScope } from "./knowledge.ts";
import { readReply, type Reply } from "./reply.ts";
import { KEY_LOCKING, type Script } from "./script.ts";
import { keepNewestToken, usesSyncToken } from "./sync_token.ts";
import { joinWave } from "./waves.ts";

/** Another caller's body is waited for this long, in case its request hangs or has ended with a Worker's. */
const BODY_IN_FLIGHT = 1_000;
/** So many misses are sent again at once. After a pause each would need a request, since each has its own timer. */
const QUICK_MISSES = 4;
/** How often a script that the store killed is run again. Every script is safe to repeat, and that completes it. */
const RERUNS = 2;

/** For each client, the catch-ups that are about to be sent, by key. */
const catchUpsOf = perScope<Promise<unknown>>();

export interface CallOptions {
  /** The key that a failure is reported for. */
  key: string;
  /** Stops waiting for the answer. The request itself cannot be recalled. */
  signal?: AbortSignal;
  /** A deadline shorter than the usual one. A store that answers slowly gets longer. */
  timeout?: number;
}

interface Call {
  /** False once its caller has timed out or left. */
  isAwaited: boolean;
}

/** One script with its arguments. */
interface Run extends Call {
  script: Script;
  keys: string[];
  args: string[];
}

/** Calls one database through the user's client, with a deadline, and fails only with `LockStoreError`. */
export class Rest {
  readonly endpoint: Endpoint | undefined;
  /** Equal for two clients only if they are sure to reach one database. */
  readonly identity: string | object;
  readonly known: Knowledge;

  constructor(private redis: RedisClient, private requestTimeout: number) {
    this.endpoint = endpointOf(redis);
    this.identity = this.endpoint ? identityOf(this.endpoint) : redis;
    this.known = knowledgeOf(this.identity);
  }

  /**
   * The client, if it has a sync token or is about to get its first. Such a client sees another's writes only once it
   * has had the reply to a later script.
   */
  get reader(): object | undefined {
    return usesSyncToken(this.redis, this.known) ? this.redis : undefined;
  }

  /** Brings the client's sync token up to date, if it has one. Callers that are woken together share the request. */
  async catchUp({ key, signal }: CallOptions): Promise<void> {
    if (!this.reader) return;
    const unsent = catchUpsOf({ scope: this.redis });
    const send = () => {
      unsent.delete(key);
      return this.run(CATCH_UP, [], [], { key });
    };
    if (!unsent.has(key)) unsent.set(key, Promise.resolve().then(send));
    await within(unsent.get(key)!, Infinity, ignore, signal);
  }

  /** Runs a script, and gives its reply. An argument that is not text goes as JSON. */
  run<T>(script: Script, keys: string[], args: unknown[], options: CallOptions): Promise<Reply<T>> {
    const texts = args.map((arg) => typeof arg === "string" ? arg : JSON.stringify(arg));
    // No two requests are equal, so a cache around `fetch`, such as Next.js has, can answer none of them.
    texts.push(Math.floor(Math.random() * 2 ** 52).toString(36));
    const run: Run = { script, keys, args: texts, isAwaited: true };
    return this.#withDeadline(run, () => this.#evaluate<T>(run, options.key), options);
  }

  /** Sends a plain command. */
  call<T>(send: (redis: RedisClient) => Promise<T>, options: CallOptions): Promise<T> {
    const call = { isAwaited: true };
    const start = () => keepNewestToken(this.redis, this.known, this.#send(0, () => send(this.redis)), call);
    return this.#withDeadline(call, start, options);
  }

  async #withDeadline<T>(call: Call, send: () => Promise<T>, options: CallOptions): Promise<T> {
    const { key, signal, timeout = Infinity } = options;
    const { endpoint, known: { hang } } = this;
    const ms = Math.min(Math.max(timeout, 2 * hang.lastAnswerTook), this.requestTimeout);
    const start = () => hang.watch(send());
    const heldBack = hang.isOn ? new AbortController() : undefined;
    try {
      const sent = heldBack ? hang.wait((signal) => this.#probe(signal), heldBack.signal).then(start) : start();
      return await within(sent, ms, () => {
        // One that was held back has had only part of its time. A TCP client's commands share one connection.
        if (!heldBack && !endpoint?.subscribe) hang.isOn = true;
        throw new LockStoreError("timeout", key, new Error(`no answer within ${Math.round(ms)} ms`));
      }, signal);
    } catch (error) {
      signal?.throwIfAborted();
      throw toStoreError(error, key, endpoint?.authorization.split(" ")[1]);
    } finally {
      call.isAwaited = false;
      heldBack?.abort();
    }
  }

  /**
   * It is a script, since a replica could answer a plain command while the primary hangs. A client that shows no
   * endpoint has to send it itself, so that one stays open.
   */
  async #probe(signal: AbortSignal): Promise<unknown> {
    const script = CATCH_UP.parts.join("");
    if (!this.endpoint) return await this.redis.eval(script, [], []);
    await (await post(this.endpoint, "", { body: JSON.stringify(["EVAL", script, 0]), signal })).body?.cancel();
  }

  async #evaluate<T>(run: Run, key: string): Promise<Reply<T>> {
    const { known } = this;
    const trial = known.keyLocking.newTrial();
    for (let reruns = 0;;) {
      try {
        const sent = this.#sendScript(run, trial).then(readReply<T>);
        const reply = await keepNewestToken(this.redis, known, sent, run, (reply) => reply?.now);
        if (!reply) throw unreadable(key);
        trial.succeeded(reply);
        if (reply.now) known.noteClock(reply.now);
        return reply;
      } catch (error) {
        if (isKilled(error) ? reruns++ >= RERUNS : !run.isAwaited || !trial.triesAgain(error)) throw error;
      }
    }
  }

  /**
   * Sends the script's hash, and its body if that is as short or the store lacks it. In a burst, one caller sends the
   * body and the others send the hash again. They share only plain data, which is all that requests on Workers may.
   */
  async #sendScript(run: Run, trial: Trial): Promise<unknown> {
    const { script, keys, args } = run;
    const characters = lengthOf(keys) + lengthOf(args);
    // Once a body has arrived, one more miss shows that the store does not keep it.
    let hasArrived = false;
    for (let misses = 0;; misses++) {
      const isFlagged = trial.chooseFlag();
      const hash = isFlagged ? script.flaggedHash : script.hash;
      const body = this.known.bodyOf(hash);
      const { arrivals } = body;
      const sendBody = () => this.#sendBody((isFlagged ? KEY_LOCKING : "") + script.parts.join(""), body, run);
      if (lengthOf(script.parts) <= hash.length) return await sendBody();
      try {
        return await this.#send(characters, () => this.redis.evalsha(hash, keys, args));
      } catch (error) {
        if (!run.isAwaited || !messageOf(error).includes("NOSCRIPT")) throw error;
      }
      if (hasArrived || body.arrivals === arrivals && now() >= body.expectedUntil) return await sendBody();
      if (misses >= QUICK_MISSES && body.arrivals === arrivals) await sleep(BODY_IN_FLIGHT / 4);
      hasArrived = body.arrivals > arrivals;
    }
  }

  async #sendBody(text: string, body: Body, { keys, args }: Run): Promise<unknown> {
    body.expectedUntil = now() + BODY_IN_FLIGHT;
    try {
      const characters = text.length + lengthOf(keys) + lengthOf(args);
      const result = await this.#send(characters, () => this.redis.eval(text, keys, args));
      body.arrivals++;
      return result;
    } finally {
      body.expectedUntil = 0;
    }
  }

  /** If a request or its reply is too large, that may be another command's doing, so this one goes again alone. */
  async #send<T>(characters: number, send: () => Promise<T>): Promise<T> {
    try {
      const turn = joinWave(this.redis, characters);
      if (turn) await turn;
      return await send();
    } catch (error) {
      if (!isTooLarge(error)) throw error;
      await joinWave(this.redis, Infinity);
      return await send();
    }
  }
}

function lengthOf(texts: string[]): number {
  return texts.reduce((sum, text) => sum + text.length, 0);
}
