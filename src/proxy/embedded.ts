import type { Buffer } from "node:buffer";
import type * as Core from "js-redis-server/core";
import { type LuaHost, LuaThread } from "./lua_thread.ts";
import { needs } from "./optional.ts";

/** A shorter script takes less time to compile than to hand to another thread. */
const LARGE_SCRIPT = 4096;

/** All databases share it: a script runs to its end in one turn, and leaves nothing behind in Lua. */
let sharedLua: Promise<Core.RedisLuaRuntime> | undefined;

async function loadLua({ createRedisLuaRuntime, RedisLuaRuntime }: typeof Core, { profile }: Core.RedisServerState) {
  const [plain, thread] = await Promise.all([createRedisLuaRuntime(profile), LuaThread.start()]);
  if (!thread) return plain;
  const create = (host: LuaHost) => ({
    evalWithArgs: (script: Buffer, keys: Buffer[], args: Buffer[]) => thread.run(script, keys, args, host),
  });
  return new class extends RedisLuaRuntime {
    override eval(...call: Parameters<Core.RedisLuaRuntime["eval"]>) {
      // The choice of protocol would outlast a script on the thread.
      const staysHere = call[0].length < LARGE_SCRIPT || call[0].includes("setresp");
      return staysHere ? plain.eval(...call) : super.eval(...call);
    }
  }({ create } as never);
}

/** The parts of an empty `js-redis-server` that compiles a large script once. */
export async function createEmbedded(options: Core.RedisServerStateOptions): Promise<{
  core: typeof Core;
  state: Core.RedisServerState;
  executor: Core.CommandExecutor;
}> {
  const core = await needs("js-redis-server", () => import("js-redis-server/core"));
  const state = new class extends core.RedisServerState {
    override getLuaRuntime() {
      return sharedLua ??= loadLua(core, this);
    }
  }(options);
  // Loading Lua takes real time, which a test with fake timers would not wait for later.
  await state.getLuaRuntime();
  return { core, state, executor: core.createRedisCommandExecutor() };
}
