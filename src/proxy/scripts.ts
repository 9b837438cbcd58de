import { createHash } from "node:crypto";
import type { Command } from "./protocol.ts";

// Each of these shadows `redis` with a copy that watches the script's calls. They are joined into one line, so that
// the line numbers in a script's errors stay true.
const oneLine = (lua: string) => lua.replace(/\s+/g, " ");

/** Checks each call's keys. The commonest calls are spared the full look, so that it weighs little in a measurement. */
const DECLARED_KEYS = oneLine(`
local redis = (function(real)
  local declared
  local function refusal(name, key, ...)
    if name == 'TIME' or name == 'PUBLISH' or key == KEYS[1] and (name == 'GET' or name == 'SET') then return end
    if not declared then
      declared = {}
      for _, key in ipairs(KEYS) do declared[key] = true end
    end
    name = string.upper(name)
    local function among(names) return string.find(names, ' ' .. name .. ' ', 1, true) end
    if declared[key] and among(' SET GET HSET HMGET HDEL ZADD ZREM ZMSCORE ZRANGEBYSCORE PEXPIRE ') then return end
    local args = { name, key, ... }
    local first, last, step = 2, 2, 1
    if among(' TIME PUBLISH PING ECHO ') then return end
    if among(' FLUSHDB FLUSHALL KEYS SCAN DBSIZE RANDOMKEY ') then
      return 'ERR ' .. name .. ' needs the whole database, which allow-key-locking forbids'
    elseif among(' MGET DEL UNLINK EXISTS TOUCH SDIFF SINTER SUNION SDIFFSTORE SINTERSTORE SUNIONSTORE PFCOUNT PFMERGE ') then
      last = #args
    elseif among(' MSET MSETNX ') then last, step = #args, 2
    elseif among(' RENAME RENAMENX COPY SMOVE LMOVE RPOPLPUSH ZRANGESTORE GEOSEARCHSTORE ') then last = 3
    elseif among(' ZDIFF ZINTER ZUNION ZINTERCARD SINTERCARD LMPOP ZMPOP ') then first, last = 3, 2 + args[2]
    elseif among(' ZDIFFSTORE ZINTERSTORE ZUNIONSTORE ') then last = 3 + args[3] args[3] = args[2]
    elseif name == 'BITOP' then first, last = 3, #args
    end
    for i = first, last, step do
      if not declared[tostring(args[i])] then
        return 'ERR script tried accessing undeclared key: ' .. tostring(args[i])
      end
    end
  end
  return setmetatable({
    call = function(...) local why = refusal(...) if why then error(why, 0) end return real.call(...) end,
    pcall = function(...) local why = refusal(...) if why then return { err = why } end return real.pcall(...) end,
  }, { __index = real })
end)(redis)`);

/** `commands` is a number, or Lua that gives one. */
export const killAfter = (commands: number | string): string =>
  oneLine(`
local redis = (function(real, left)
  local function counted(run)
    return function(...)
      local result = left > 0 and run(...)
      left = left - 1
      if left <= 0 then error('ERR execution timed out', 0) end
      return result
    end
  end
  return setmetatable({ call = counted(real.call), pcall = counted(real.pcall) }, { __index = real })
end)(redis, ${commands})`);

const forbid = (command: string) =>
  oneLine(`
local redis = (function(real, why)
  return setmetatable({
    call = function(name, ...) if name == '${command}' then error(why, 0) end return real.call(name, ...) end,
    pcall = function(name, ...) if name == '${command}' then return { err = why } end return real.pcall(name, ...) end,
  }, { __index = real })
end)(redis, 'ERR ${command} is not available here')`);

/** What goes wrong with a script. */
export interface Mishaps {
  /** It is killed when it has run this many commands. */
  killAfter?: number;
  /** Commands that it may not use if it is flagged. */
  forbidden?: string[];
}

const FLAGGED = /^#!lua flags=(?:[\w-]+,)*allow-key-locking[^\n]*/;
const sha1 = (text: string) => createHash("sha1").update(text).digest("hex");

/** The script as plain Redis can run it. */
function guardScript(script: string, { killAfter: commands, forbidden = [] }: Mishaps = {}): string {
  const guards = FLAGGED.test(script) ? [DECLARED_KEYS, ...forbidden.map(forbid)] : [];
  if (commands !== undefined) guards.push(killAfter(commands));
  return guards.join(" ") + script.replace(FLAGGED, "");
}

/** By the hash that the client knows. It is shared, so that a second proxy finds the scripts that its Redis has. */
const known = new Map<string, { source: string; guardedHash: string }>();

function guard(source: string): string {
  const guarded = guardScript(source);
  known.set(sha1(source), { source, guardedHash: sha1(guarded) });
  return guarded;
}

/**
 * Lets plain Redis run scripts flagged `allow-key-locking`, and holds them to the keys that they declare. Gives the
 * command for Redis, and for SCRIPT LOAD the hash to answer with.
 */
export function translate(command: Command, mishaps?: Mishaps): { command: Command; hash?: string } {
  const [name, first = "", ...rest] = command;
  const guardedHash = (hash: string) => known.get(hash.toLowerCase())?.guardedHash ?? hash;
  const source = name === "EVAL" ? first : name === "EVALSHA" && known.get(first.toLowerCase())?.source;
  if (source && mishaps) {
    guard(source);
    return { command: ["EVAL", guardScript(source, mishaps), ...rest] };
  }
  if (name === "EVAL" || name === "EVAL_RO") return { command: [name, guard(first), ...rest] };
  if (name === "EVALSHA" || name === "EVALSHA_RO") return { command: [name, guardedHash(first), ...rest] };
  const action = name === "SCRIPT" && first.toUpperCase();
  if (action === "EXISTS") return { command: [name, first, ...rest.map(guardedHash)] };
  if (action === "LOAD" && rest.length === 1) return { command: [name, first, guard(rest[0])], hash: sha1(rest[0]) };
  return { command };
}
