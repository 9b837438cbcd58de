// The embedded Redis compiles a script at every call, and its Lua keeps nothing from one script to the next. So large
// scripts run inside one that does not end, and that holds them compiled. It needs a thread to wait on. The two threads
// take turns: the caller's is blocked meanwhile, as it is by any script, and still runs each Redis command itself.
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { createRequire } from "node:module";

/** A reply in the form that `lua-redis-wasm` gives and takes. */
export type LuaValue = null | number | bigint | boolean | string | Buffer | LuaValue[] | { [field: string]: LuaValue };

/** What runs a script's commands. */
export interface LuaHost {
  redisCall(args: Buffer[]): LuaValue;
}

const FETCH_SOURCE = "\0source";
const FINISH = "\0finish";
/** The engine counts instructions for each script that it starts, so the resident one starts afresh now and then. */
const ROUNDS = 1000;
const INSTRUCTIONS = 2e9;
const MAILBOX_BYTES = 128 * 1024 * 1024;
const PATIENCE = 120_000;

// An error, or a reply that JSON would change, ends it. So those reach the caller in the engine's own way.
const RESIDENT = `
local function isPlain(value)
  if type(value) == 'number' then return value % 1 == 0 and math.abs(value) < 1e14 end
  if type(value) ~= 'table' then return type(value) == 'string' or not value end
  local count = 0
  for _, item in pairs(value) do
    count = count + 1
    if value[count] == nil or not isPlain(item) then return false end
  end
  return true
end

local compiled, request = {}, ARGV
for round = 1, ${ROUNDS} do
  local hash, keyCount = request[1], tonumber(request[2])
  local keys, args = {}, {}
  for i = 1, keyCount do keys[i] = request[2 + i] end
  for i = 1, #request - 2 - keyCount do args[i] = request[2 + keyCount + i] end
  compiled[hash] = compiled[hash]
    or assert(loadstring('local KEYS, ARGV = ... ' .. redis.call('\\0source'), '@user_script'))
  local reply = compiled[hash](keys, args)
  if round == ${ROUNDS} or not isPlain(reply) then return reply end
  request = redis.call('\\0finish', cjson.encode(reply))
end`;

/** JSON has no bytes and no big integers, so a string is bytes, and the rest is tagged. */
function pack(value: LuaValue | undefined): unknown {
  if (Buffer.isBuffer(value)) return value.toString("latin1");
  if (Array.isArray(value)) return value.map(pack);
  if (typeof value === "string") return { text: value };
  if (typeof value === "bigint") return { integer: String(value) };
  if (typeof value !== "object" || !value) return value;
  return { fields: Object.entries(value).filter(([, item]) => item !== undefined).map(([k, item]) => [k, pack(item)]) };
}

function unpack(value: unknown): LuaValue {
  if (typeof value === "string") return Buffer.from(value, "latin1");
  if (Array.isArray(value)) return value.map(unpack);
  if (typeof value !== "object" || !value) return value as LuaValue;
  const { text, integer, fields } = value as { text?: string; integer?: string; fields: [string, unknown][] };
  if (integer) return BigInt(integer);
  return text ?? Object.fromEntries(fields.map(([name, item]) => [name, unpack(item)]));
}

/** A plain reply, from the JSON that Lua made of it. There, an empty list is an object. */
function toReply(value: unknown): LuaValue {
  if (typeof value === "string") return Buffer.from(value, "latin1");
  if (typeof value === "number") return value;
  return value ? Object.values(value).map(toReply) : null;
}

/** One side of the memory that the threads share. It holds whose turn it is, a message's length, and the message. */
class Mailbox {
  #header: Int32Array;
  #body: Buffer;

  constructor(memory: SharedArrayBuffer, private side: 0 | 1, private patience: number) {
    this.#header = new Int32Array(memory, 0, 2);
    this.#body = Buffer.from(memory, 8);
  }

  exchange(message: LuaValue): LuaValue {
    const text = JSON.stringify(pack(message));
    if (text.length > this.#body.length) return this.exchange(toError("a value is too large for the embedded Redis"));
    this.#header[1] = this.#body.write(text, "latin1");
    Atomics.store(this.#header, 0, 1 - this.side);
    Atomics.notify(this.#header, 0);
    return this.receive();
  }

  receive(): LuaValue {
    while (Atomics.load(this.#header, 0) !== this.side) {
      const outcome = Atomics.wait(this.#header, 0, 1 - this.side, this.patience);
      if (outcome === "timed-out") throw new Error("the thread that runs Lua does not answer");
    }
    return unpack(JSON.parse(this.#body.toString("latin1", 0, this.#header[1])));
  }
}

function toError(error: unknown): LuaValue {
  return { err: Buffer.from(error instanceof Error ? error.message : String(error)) };
}

/** The caller's side. */
export class LuaThread {
  #mailbox: Mailbox;
  #hashes = new Map<string, string>();

  private constructor(memory: SharedArrayBuffer) {
    this.#mailbox = new Mailbox(memory, 0, PATIENCE);
  }

  /** The thread keeps no process alive. Gives nothing where there can be none, as in a bundle. */
  static async start(): Promise<LuaThread | undefined> {
    const { url } = import.meta;
    if (!/\/lua_thread\.[jt]s$/.test(url)) return undefined;
    try {
      const { Worker } = await import("node:worker_threads");
      const memory = new SharedArrayBuffer(MAILBOX_BYTES);
      const main = `import("node:worker_threads").then(async ({ parentPort, workerData: { url, memory } }) => {
        const serve = await import(url).then((module) => module.prepare(memory)).catch(() => {});
        parentPort.postMessage(Boolean(serve));
        serve?.();
      })`;
      const worker = new Worker(main, { eval: true, workerData: { url, memory } });
      const isReady = await new Promise((resolve, reject) => {
        worker.once("message", resolve).on("error", reject).once("exit", reject);
      }).finally(() => worker.unref());
      return isReady ? new LuaThread(memory) : undefined;
    } catch {
      return undefined;
    }
  }

  run(script: Buffer, keys: Buffer[], args: Buffer[], host: LuaHost): LuaValue {
    const sha = this.#hash(script);
    let answer: LuaValue = [Buffer.from(sha), Buffer.from(String(keys.length)), ...keys, ...args];
    while (true) {
      const message = this.#mailbox.exchange(answer);
      if (!Array.isArray(message)) {
        const { ended } = message as { ended: { meta?: { sha: string } } | null };
        if (ended?.meta) ended.meta.sha = sha;
        return ended;
      }
      const command = message as Buffer[];
      const name = command[0]?.toString();
      if (name === FINISH) return toReply(JSON.parse(command[1].toString("latin1")));
      try {
        answer = name === FETCH_SOURCE ? script : host.redisCall(command);
      } catch (error) {
        answer = toError(error);
      }
    }
  }

  #hash(script: Buffer): string {
    const source = script.toString("latin1");
    const hash = this.#hashes.get(source) ?? createHash("sha1").update(script).digest("hex");
    this.#hashes.set(source, hash);
    return hash;
  }
}

/** The thread's side. It loads the engine that the embedded Redis depends on, and gives the loop that serves. */
export async function prepare(memory: SharedArrayBuffer): Promise<() => never> {
  const { load } = createRequire(import.meta.resolve("js-redis-server"))("lua-redis-wasm");
  const mailbox = new Mailbox(memory, 1, Infinity);
  const relay = (command: Buffer[]) => mailbox.exchange(command);
  const module = await load({ profile: "redis-8.0", limits: { maxFuel: INSTRUCTIONS } });
  const engine = module.create({ redisCall: relay, redisPcall: relay, log() {} });
  const reside = (request: LuaValue): LuaValue => {
    try {
      return engine.evalWithArgs(RESIDENT, [], request);
    } catch (error) {
      return toError(error);
    }
  };
  return () => {
    let request = mailbox.receive();
    while (true) request = mailbox.exchange({ ended: reside(request) });
  };
}
