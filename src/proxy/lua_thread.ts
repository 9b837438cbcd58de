// The embedded Redis compiles a script at every call, and its Lua keeps nothing from one script to the next. So large
// scripts run inside one that does not end, and that holds them compiled. It needs a thread to wait on. The two threads
// take turns: the caller's is blocked meanwhile, as it is by any script, and runs each Redis command itself.
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { createRequire } from "node:module";

/** A reply in the form that `lua-redis-wasm` gives and takes. */
export type LuaValue = null | number | bigint | boolean | string | Buffer | LuaValue[] | { [field: string]: LuaValue };

// The engine limits the instructions of each script that it starts, so the resident one ends after some rounds. An
// error ends it too, and so reaches the caller in the engine's own words. It talks by commands that Redis does not have.
const INSTRUCTIONS = 2e9;
const RESIDENT = `
local compiled, request = {}, redis.call('resident:begin')
for round = 1000, 1, -1 do
  if collectgarbage('count') > 8192 then collectgarbage() end
  local number, keys, args, source = unpack(request)
  if source then compiled[number] = assert(loadstring('local KEYS, ARGV = ... ' .. source, '@user_script')) end
  local reply = compiled[number](keys, args)
  if round == 1 then return reply end
  if type(reply) == 'string' then request = redis.call('resident:string', reply)
  else request = redis.call('resident:packed', cmsgpack.pack(reply)) end
end`;
const MOST_COMPILED = 24;
/** A shorter script takes less time to compile than to hand to another thread. */
const LARGE_SCRIPT = 4096;

/** JSON has no bytes and no big integers, so a string is bytes in base64, and the rest is tagged. */
function pack(value: LuaValue | undefined): unknown {
  if (Buffer.isBuffer(value)) return value.toString("base64");
  if (Array.isArray(value)) return value.map(pack);
  if (typeof value === "string") return { text: value };
  if (typeof value === "bigint") return { integer: String(value) };
  if (typeof value !== "object" || !value) return value;
  return { fields: Object.entries(value).filter(([, item]) => item !== undefined).map(([k, item]) => [k, pack(item)]) };
}

function unpack(value: unknown): LuaValue {
  if (typeof value === "string") return Buffer.from(value, "base64");
  if (Array.isArray(value)) return value.map(unpack);
  if (typeof value !== "object" || !value) return value as LuaValue;
  const { text, integer, fields } = value as { text?: string; integer?: string; fields: [string, unknown][] };
  if (integer) return BigInt(integer);
  return text ?? Object.fromEntries(fields.map(([name, item]) => [name, unpack(item)]));
}

function toError(error: unknown): LuaValue {
  return { err: Buffer.from(error instanceof Error ? error.message : String(error)) };
}

const [TURN, LENGTH, USERS] = [0, 1, 2];
/** As the number of users, it means that the thread has ended. */
const ENDED = -1e9;

/** One side of the memory that the threads share: whose turn it is, a message, and how many databases are open. */
class Mailbox {
  readonly header: Int32Array;
  #body: Buffer;

  constructor(memory: SharedArrayBuffer, private side: 0 | 1) {
    this.header = new Int32Array(memory, 0, 3);
    this.#body = Buffer.from(memory, this.header.byteLength);
  }

  get hasEnded(): boolean {
    return Atomics.load(this.header, USERS) < 0;
  }

  exchange(message: LuaValue): LuaValue {
    const text = JSON.stringify(pack(message));
    if (text.length > this.#body.length) return this.exchange(toError("a value is too large for the embedded Redis"));
    this.header[LENGTH] = this.#body.write(text);
    Atomics.store(this.header, TURN, 1 - this.side);
    Atomics.notify(this.header, TURN);
    return this.receive();
  }

  /** The thread ends after a second with no database, since Jest would otherwise leave one behind for each file. */
  receive(): LuaValue {
    while (!this.hasEnded) {
      const outcome = Atomics.wait(this.header, TURN, 1 - this.side, this.side ? 1_000 : 120_000);
      if (Atomics.load(this.header, TURN) === this.side) {
        return unpack(JSON.parse(this.#body.toString("utf8", 0, this.header[LENGTH])));
      }
      if (outcome !== "timed-out") continue;
      if (this.side) Atomics.compareExchange(this.header, USERS, 0, ENDED);
      else Atomics.store(this.header, USERS, ENDED);
    }
    throw new Error("the thread that runs Lua does not answer");
  }
}

/** What a database does for its scripts. */
export interface LuaHost {
  redisCall(command: Buffer[]): LuaValue;
  /** Turns a Lua value, which `cmsgpack` has packed, into a reply. */
  toReply(packed: Buffer): LuaValue;
}

/** The caller's side. All databases share one, since a script runs to its end in one turn, and leaves nothing in Lua. */
export class LuaThread {
  static #shared?: Promise<LuaThread | undefined>;
  /** The hash of each large script that has been seen, or null if it cannot run here. */
  #hashes = new WeakMap<Buffer, string | null>();
  /** The number under which the thread holds each of them. */
  #compiled = new Map<string, number>();

  private constructor(private mailbox: Mailbox) {}

  /** Keeps the thread until `leave`, though it keeps no process alive. Gives nothing where there can be none. */
  static async join(): Promise<LuaThread | undefined> {
    const shared = LuaThread.#shared ??= LuaThread.#start().catch(() => undefined);
    const thread = await shared;
    if (!thread || Atomics.add(thread.mailbox.header, USERS, 1) >= 0) return thread;
    if (LuaThread.#shared === shared) LuaThread.#shared = undefined;
    return LuaThread.join();
  }

  leave(): void {
    Atomics.sub(this.mailbox.header, USERS, 1);
  }

  static async #start(): Promise<LuaThread | undefined> {
    const { url } = import.meta;
    // In a bundle, the thread would load the user's whole program.
    if (!/\/lua_thread\.[jt]s$/.test(url)) return undefined;
    const { Worker } = await import("node:worker_threads");
    const memory = new SharedArrayBuffer(128 * 1024 * 1024);
    const main = `import("node:worker_threads").then(async ({ parentPort, workerData: { url, memory } }) => {
      const serve = await import(url).then((module) => module.prepare(memory)).catch(() => {});
      parentPort.postMessage(Boolean(serve));
      serve?.().catch(() => {});
    })`;
    const worker = new Worker(main, { eval: true, workerData: { url, memory }, execArgv: [] });
    const isReady = await new Promise((resolve, reject) => {
      worker.once("message", resolve).on("error", reject).once("exit", reject);
    }).finally(() => worker.unref());
    return isReady ? new LuaThread(new Mailbox(memory, 0)) : undefined;
  }

  takes(script: Buffer): boolean {
    if (script.length < LARGE_SCRIPT) return false;
    if (!this.#hashes.has(script)) {
      // The choice of protocol would outlast the script.
      const canRun = !script.toString().includes("setresp");
      this.#hashes.set(script, canRun ? createHash("sha1").update(script).digest("hex") : null);
    }
    return this.#hashes.get(script) !== null;
  }

  run(script: Buffer, keys: Buffer[], args: Buffer[], host: LuaHost): LuaValue {
    const hash = this.#hashes.get(script)!;
    const isNew = !this.#compiled.has(hash);
    if (isNew && this.#compiled.size === MOST_COMPILED) this.#compiled.clear();
    if (isNew) this.#compiled.set(hash, this.#compiled.size);
    const request = [this.#compiled.get(hash)!, keys, args, isNew ? script : null];
    for (let answer: LuaValue = request;;) {
      const message = this.mailbox.exchange(answer);
      if (!Array.isArray(message)) {
        this.#compiled.clear();
        const { ended } = message as { ended: { meta?: { sha: string } } | null };
        if (ended?.meta) ended.meta.sha = hash;
        return ended;
      }
      const command = message as Buffer[];
      const name = command[0]?.toString();
      if (name === "resident:string") return command[1];
      if (name === "resident:packed") return host.toReply(command[1]);
      try {
        answer = name === "resident:begin" ? request : host.redisCall(command);
      } catch (error) {
        answer = toError(error);
      }
    }
  }
}

/** The thread's side. It loads the engine that the embedded Redis depends on, and gives the loop that serves. */
export async function prepare(memory: SharedArrayBuffer): Promise<() => Promise<void>> {
  const { load } = createRequire(import.meta.resolve("js-redis-server"))("lua-redis-wasm");
  const mailbox = new Mailbox(memory, 1);
  const relay = (command: Buffer[]) => mailbox.exchange(command);
  const newEngine = async () => {
    const module = await load({ profile: "redis-8.0", limits: { maxFuel: INSTRUCTIONS } });
    return module.create({ redisCall: relay, redisPcall: relay, log() {} });
  };
  let engine = await newEngine();
  return async () => {
    for (mailbox.receive(); true;) {
      let ended: LuaValue;
      try {
        ended = engine.eval(RESIDENT);
      } catch (error) {
        // An engine that has run out of memory does not recover.
        [ended, engine] = [toError(error), await newEngine()];
      }
      mailbox.exchange({ ended });
    }
  };
}
