import { Buffer } from "node:buffer";
import type * as Core from "js-redis-server/core";
import { type LuaHost, LuaThread, type LuaValue } from "./lua_thread.ts";

/** Imports an optional peer, and says how to install it if it is missing. */
export function needs<Module>(name: string, load: () => Promise<Module>): Promise<Module> {
  return load().catch((cause) => {
    const message = `edge-lock/testing needs the package ${name}. Install it: npm install --save-dev ${name}`;
    throw new Error(message, { cause });
  });
}

/** Loading Lua takes longer than most tests, so databases share it. A script leaves nothing behind there. */
let sharedLua: Promise<Core.RedisLuaRuntime> | undefined;

/** The parts of an empty `js-redis-server` that compiles a large script once. `state.close()` ends it. */
export async function createEmbedded(options: Core.RedisServerStateOptions): Promise<{
  core: typeof Core;
  state: Core.RedisServerState;
  executor: Core.CommandExecutor;
}> {
  const core = await needs("js-redis-server", () => import("js-redis-server/core"));
  // Loading takes real time, which a test with fake timers would not wait for later.
  const plain = await (sharedLua ??= core.createRedisLuaRuntime(core.resolveCompatibilityProfile()));
  let thread = await LuaThread.join();

  const unpack = Buffer.from("return cmsgpack.unpack(ARGV[1])");
  const toReply = (packed: Buffer) => plain.eval(unpack, [], [packed], undefined as never) as LuaValue;
  const create = ({ redisCall }: LuaHost) => ({
    evalWithArgs: (script: Buffer, keys: Buffer[], args: Buffer[]) =>
      thread!.run(script, keys, args, { redisCall, toReply }),
  });
  const lua = new class extends core.RedisLuaRuntime {
    override eval(...call: Parameters<Core.RedisLuaRuntime["eval"]>) {
      try {
        return thread?.takes(call[0]) ? super.eval(...call) : plain.eval(...call);
      } catch (error) {
        // It has run out of memory, and does not recover. The next database gets a new one.
        sharedLua = undefined;
        throw error;
      }
    }
  }({ create } as never);

  // The standard one gives a new copy each time, which the thread would have to read through to know it.
  const scriptCache = new class extends core.RedisScriptCache {
    #copies: Record<string, Buffer | null> = {};
    override get = (hash: string) => this.exists(hash) ? this.#copies[hash] ??= super.get(hash) : null;
  }();

  const state = new class extends core.RedisServerState {
    override getLuaRuntime = () => Promise.resolve(lua);
    override close() {
      super.close();
      thread?.leave();
      thread = undefined;
    }
  }({ ...options, scriptCache });
  return { core, state, executor: core.createRedisCommandExecutor() };
}
