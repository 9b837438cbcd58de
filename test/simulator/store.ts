import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import type { openDatabase } from "../../src/proxy/memory.ts";
import type { Command, Reply } from "../../src/proxy/protocol.ts";
import { killAfter as killingAfter } from "../../src/proxy/scripts.ts";
import { Replica } from "../../src/proxy/upstream.ts";
import { SCRIPTS } from "../support/scripts.ts";
import { Machine, type VirtualTime } from "./virtual_time.ts";

/** Figures of lock/lua/lib/limits.lua to replace, such as `{ SMALL: 2 }`. */
export type Tuning = Record<string, number | boolean>;

export interface Mishap {
  killAfter?: number;
  /** How far behind a GET may be. */
  lag?: number;
  /** The last write that the client has seen, which a replica must have. */
  syncToken?: string;
}

/** One script, once it has run. */
export interface Ran {
  keys: string[];
  args: string[];
  reply: Reply;
  wasKilled: boolean;
}

export type Database = Awaited<ReturnType<typeof openDatabase>>;

interface Script {
  source: string;
  hash: string;
  killableHash?: string;
}

/** It is killed after as many commands as its last argument says. It returns its error, and so stays compiled. */
const killable = (source: string) =>
  `${killingAfter("tonumber(table.remove(ARGV))")} local ok, reply = pcall(function() ${source}\nend)
  if ok then return reply end
  return type(reply) == 'table' and reply or redis.error_reply(reply)`;

/** Only these are read by plain GET: the values of `once`, and the user's own keys. */
const isReplicated = (key: string) => key.includes("#value:") || !key.includes("#");

/** The database of a simulation: that of `memoryRedis`, on a clock of its own. */
export class Store {
  readonly machine: Machine;
  readonly observers: ((ran: Ran) => void | Promise<void>)[] = [];
  /** False makes it a new database, which has a script only once it has been sent. */
  hasScripts = true;
  #replica = new Replica();
  #scripts = new Map<string, Script>();

  constructor(time: VirtualTime, private database: Database, private tuning: Tuning) {
    this.machine = new Machine(time);
  }

  get syncToken(): string {
    return this.#replica.syncToken;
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

  // The checker reads after every script, and these take a tenth of the time of a command.

  text(key: string): string | null {
    return this.machine.run(() => this.database.data.getString(Buffer.from(key)))?.toString() ?? null;
  }

  fields(key: string): Map<string, string> {
    const fields = this.machine.run(() => this.database.data.getHash(Buffer.from(key)))?.fields.values() ?? [];
    return new Map(Array.from(fields, ({ field, value }) => [field.toString(), value.toString()]));
  }

  scores(key: string): Map<string, string> {
    const members = this.machine.run(() => this.database.data.getSortedSet(Buffer.from(key)))?.members.values() ?? [];
    return new Map(Array.from(members, ({ member, score }) => [member.toString(), String(score)]));
  }

  neverExpires(key: string): boolean {
    return this.machine.run(() => this.database.data.getExpiration(Buffer.from(key))).kind === "persistent";
  }

  /** Keys that have expired are deleted first, as a real server would have done. */
  async stepClockBack(ms: number): Promise<void> {
    for (const key of await this.command<string[]>("KEYS", "*")) await this.command("EXISTS", key);
    this.machine.clocks.skew -= ms;
  }

  subscribe(channel: string): ReadableStreamDefaultReader<Uint8Array> {
    return this.database.subscribe(channel).body!.getReader();
  }

  async serve(command: Command, { killAfter, lag, syncToken = "" }: Mishap): Promise<Reply> {
    const [name, first, count, ...rest] = command;
    if (!name.startsWith("EVAL")) {
      const stale = lag && name === "GET" && this.machine.run(() => this.#replica.staleReply(first, lag, syncToken));
      if (name === "SET") this.#beforeWriting([first]);
      return await (stale || this.#send(command)) as Reply;
    }
    const script = name === "EVAL" ? await this.#load(first) : await this.#find(first);
    if (!script) return { error: "NOSCRIPT No matching script" };
    const [keys, args] = [rest.slice(0, Number(count)), rest.slice(Number(count))];
    if (killAfter !== undefined) script.killableHash ??= await this.command("SCRIPT", "LOAD", killable(script.source));
    this.#beforeWriting(keys);
    const reply = await this.#send(
      killAfter === undefined
        ? ["EVALSHA", script.hash, count, ...rest]
        : ["EVALSHA", script.killableHash!, count, ...rest, String(killAfter)],
    );
    const wasKilled = "error" in reply && reply.error.includes("execution timed out");
    // A probe, or the script that refreshes a sync token, has no keys.
    for (const observer of keys.length ? this.observers : []) await observer({ keys, args, reply, wasKilled });
    return reply;
  }

  #beforeWriting(keys: string[]): void {
    const replicated = keys.filter(isReplicated);
    const read = (key: string) => Promise.resolve({ result: this.text(key) });
    this.machine.run(() => this.#replica.note(["EVAL", "", `${replicated.length}`, ...replicated], read));
  }

  async #find(hash: string) {
    const body = this.hasScripts && SCRIPTS.get(hash);
    return this.#scripts.get(hash) ?? (body ? await this.#load(body) : undefined);
  }

  #send(body: Command): Promise<Reply> {
    return this.machine.run(() => this.database.run(body));
  }

  /** The flag is dropped because checking it is slow, and the tests over HTTP do that. */
  async #load(body: string): Promise<Script> {
    let source = body.replace(/^#!.*/, "");
    for (const [name, value] of Object.entries(this.tuning)) {
      source = source.replace(new RegExp(`^${name} = \\w+,$`, "m"), `${name} = ${value},`);
    }
    const script = { source, hash: await this.command<string>("SCRIPT", "LOAD", source) };
    this.#scripts.set(createHash("sha1").update(body).digest("hex"), script);
    return script;
  }
}
