import { LockStoreError } from "../support/errors.ts";
import { within } from "../support/time.ts";
import { type Endpoint, endpointOf, type RedisClient } from "./client.ts";
import { isKilled, isTooLarge, mayBeTheFlag, messageOf, toStoreError, unreadable } from "./failure.ts";
import { type Knowledge, knowledgeOf } from "./knowledge.ts";
import { readReply, type Reply } from "./reply.ts";
import { KEY_LOCKING, type Script } from "./script.ts";
import { joinWave } from "./waves.ts";

/** After this many bodies of one script, the rest of a burst can count on the store having it. */
const MOST_BODIES = 8;
/** How often a script that the store killed is run again. Every script is safe to repeat, and that completes it. */
const RERUNS = 2;

export interface CallOptions {
  /** The key that a failure is reported for. */
  key: string;
  /** Stops waiting for the answer. The request itself cannot be recalled. */
  signal?: AbortSignal;
  /** A deadline shorter than the usual one. */
  timeout?: number;
}

/** Calls one database through the user's client, with a deadline, and fails only with `LockStoreError`. */
export class Rest {
  readonly endpoint: Endpoint | undefined;
  /** Equal for two clients of one database. */
  readonly identity: unknown;
  readonly known: Knowledge;
  #redis: RedisClient;
  #timeout: number;

  constructor(redis: RedisClient, timeout: number) {
    this.#redis = redis;
    this.#timeout = timeout;
    this.endpoint = endpointOf(redis);
    this.identity = this.endpoint?.url ?? redis;
    this.known = knowledgeOf(this.identity);
  }

  /** Runs a script, and gives its reply. An argument that is not text goes as JSON. */
  run<T>(script: Script, keys: string[], args: unknown[], options: CallOptions): Promise<Reply<T>> {
    const texts = args.map((arg) => typeof arg === "string" ? arg : JSON.stringify(arg));
    // No two requests are equal, so a cache around `fetch`, such as Next.js has, can answer none of them.
    texts.push(Math.floor(Math.random() * 2 ** 52).toString(36));
    return this.#withDeadline(this.#evaluate<T>(script, keys, texts, options.key), options);
  }

  /** Sends a plain command. */
  call<T>(send: (redis: RedisClient) => Promise<T>, options: CallOptions): Promise<T> {
    return this.#withDeadline(this.#send(0, () => send(this.#redis)), options);
  }

  async #withDeadline<T>(request: Promise<T>, { key, signal, timeout = Infinity }: CallOptions): Promise<T> {
    const ms = Math.min(timeout, this.#timeout);
    try {
      return await within(request, ms, () => {
        throw new LockStoreError("timeout", key, new Error(`no answer within ${Math.round(ms)} ms`));
      }, signal);
    } catch (error) {
      signal?.throwIfAborted();
      throw toStoreError(error, key, this.endpoint?.authorization.split(" ")[1]);
    }
  }

  async #evaluate<T>(script: Script, keys: string[], args: string[], key: string): Promise<Reply<T>> {
    const { known } = this;
    const characters = lengthOf(keys) + lengthOf(args);
    let flagged = known.keyLocking;
    let blamesFlag = false;
    for (let reruns = 0;;) {
      try {
        const reply = readReply<T>(await this.#sendScript(script, flagged, keys, args, characters));
        if (!reply) throw unreadable(key);
        if (blamesFlag) known.keyLocking = false;
        if (reply.unpublished) known.noteUnpublished(flagged);
        if (reply.now) known.noteClock(reply.now);
        return reply;
      } catch (error) {
        if (isKilled(error) && reruns++ < RERUNS) continue;
        if (!flagged || !mayBeTheFlag(error)) throw error;
        flagged = false;
        blamesFlag = true;
      }
    }
  }

  /** The first use sends the body, which makes it one request even on a store that has never seen the script. */
  async #sendScript(script: Script, flagged: boolean, keys: string[], args: string[], characters: number) {
    const hash = flagged ? script.flaggedHash : script.hash;
    const { bodiesSent } = this.known;
    const bodies = bodiesSent.get(hash) ?? 0;
    if (bodies < MOST_BODIES) bodiesSent.set(hash, bodies + 1);
    else {
      try {
        return await this.#send(characters, () => this.#redis.evalsha(hash, keys, args));
      } catch (error) {
        if (!messageOf(error).includes("NOSCRIPT")) throw error;
      }
    }
    const body = (flagged ? KEY_LOCKING : "") + script.parts.join("");
    const result = await this.#send(characters + body.length, () => this.#redis.eval(body, keys, args));
    bodiesSent.set(hash, Infinity);
    return result;
  }

  /** If a request or its reply is too large, that may be another command's doing, so this one goes again alone. */
  async #send<T>(characters: number, send: () => Promise<T>): Promise<T> {
    try {
      const turn = joinWave(this.#redis, characters);
      if (turn) await turn;
      return await send();
    } catch (error) {
      if (!isTooLarge(error)) throw error;
      await joinWave(this.#redis, Infinity);
      return await send();
    }
  }
}

function lengthOf(texts: string[]): number {
  return texts.reduce((sum, text) => sum + text.length, 0);
}
