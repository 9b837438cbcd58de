import { createHash } from "node:crypto";
import type { MemoryRedis } from "edge-lock/testing";
import type { Command, Reply } from "../../src/proxy/protocol.ts";
import { Replica } from "../../src/proxy/replica.ts";
import { guardScript } from "../../src/proxy/scripts.ts";
import { SCRIPTS } from "../support/scripts.ts";
import { Machine, type VirtualTime } from "./virtual_time.ts";

/** Figures of lock/lua/lib/limits.lua to replace, such as `{ SMALL: 2 }`. */
export type Tuning = Record<string, number | boolean>;

export interface Mishap {
  killAfter?: number;
  /** How far behind a GET may be. */
  lag?: number;
}

/** One script, once it has run. */
export interface Ran {
  keys: string[];
  args: string[];
  reply: Reply;
  wasKilled: boolean;
}

interface Requester {
  request(request: { body: Command }): Promise<Reply>;
  edgeLockFetch(url: string): Promise<Response>;
}

/** The database of a simulation: `memoryRedis`, on a clock of its own. */
export class Store {
  readonly machine: Machine;
  readonly observers: ((ran: Ran) => void | Promise<void>)[] = [];
  /** False makes it a new database, which has a script only once it has been sent. */
  hasScripts = true;
  #requester: Requester;
  #replica = new Replica();
  #scripts = new Map<string, { source: string; hash: string }>();

  constructor(time: VirtualTime, redis: MemoryRedis, private tuning: Tuning) {
    this.machine = new Machine(time);
    this.#requester = (redis as unknown as { client: Requester }).client;
  }

  get now(): number {
    return this.machine.wallTime;
  }

  /** Runs a command past the network and the observers. */
  async command<T>(name: string, ...args: (string | number)[]): Promise<T> {
    const reply = await this.#send([name, ...args.map(String)]);
    if ("error" in reply) throw new Error(reply.error);
    return reply.result as T;
  }

  /** Keys that have expired are deleted first, as a real server would have done. */
  async stepClockBack(ms: number): Promise<void> {
    for (const key of await this.command<string[]>("KEYS", "*")) await this.command("EXISTS", key);
    this.machine.clocks.skew -= ms;
  }

  async subscribe(channel: string): Promise<ReadableStreamDefaultReader<Uint8Array>> {
    return (await this.#requester.edgeLockFetch(`/subscribe/${channel}`)).body!.getReader();
  }

  async serve(command: Command, { killAfter, lag }: Mishap): Promise<Reply> {
    const [name, first, count, ...rest] = command;
    if (!name.startsWith("EVAL")) {
      const stale = lag && name === "GET" && this.machine.run(() => this.#replica.staleReply(first, lag, ""));
      return await (stale || this.#send(command)) as Reply;
    }
    const script = name === "EVAL" ? await this.#load(first) : await this.#find(first);
    if (!script) return { error: "NOSCRIPT No matching script" };
    const [keys, args] = [rest.slice(0, Number(count)), rest.slice(Number(count))];
    const values = keys.filter((key) => key.includes("#value:"));
    this.machine.run(() =>
      this.#replica.note(["EVAL", "", `${values.length}`, ...values], (k) => this.#send(["GET", k]))
    );
    const reply = await this.#send(
      killAfter === undefined
        ? ["EVALSHA", script.hash, count, ...rest]
        : ["EVAL", guardScript(script.source, { killAfter }), count, ...rest],
    );
    const wasKilled = "error" in reply && reply.error.includes("execution timed out");
    for (const observer of this.observers) await observer({ keys, args, reply, wasKilled });
    return reply;
  }

  async #find(hash: string) {
    const body = this.hasScripts && SCRIPTS.get(hash);
    return this.#scripts.get(hash) ?? (body ? await this.#load(body) : undefined);
  }

  #send(body: Command): Promise<Reply> {
    return this.machine.run(() => this.#requester.request({ body }));
  }

  /** The flag is dropped because checking it is slow, and the tests over HTTP do that. */
  async #load(body: string) {
    let source = body.replace(/^#!.*/, "");
    for (const [name, value] of Object.entries(this.tuning)) {
      source = source.replace(new RegExp(`^${name} = \\w+,$`, "m"), `${name} = ${value},`);
    }
    const script = { source, hash: await this.command<string>("SCRIPT", "LOAD", source) };
    this.#scripts.set(createHash("sha1").update(body).digest("hex"), script);
    return script;
  }
}
