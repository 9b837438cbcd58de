import { createHash } from "node:crypto";
import type { Command } from "./protocol.ts";

// Shadows `redis` with a copy that checks each call's keys. `check` spares the commonest calls
// the full look, so that the guard weighs little in a measurement. It is joined into one line, so that the line
// numbers in a script's errors stay true.
const GUARD = `
local redis = (function(real)
  local function refusal(args)
    local declared = {}
    for _, key in ipairs(KEYS) do declared[key] = true end
    local function among(names, name) return string.find(names, ' ' .. name .. ' ', 1, true) end
    local name, first, last, step = string.upper(args[1]), 2, 2, 1
    if among(' TIME PUBLISH PING ECHO ', name) then return end
    if among(' FLUSHDB FLUSHALL KEYS SCAN DBSIZE RANDOMKEY ', name) then
      return 'ERR ' .. name .. ' needs the whole database, which allow-key-locking forbids'
    elseif among(' MGET DEL UNLINK EXISTS TOUCH SDIFF SINTER SUNION SDIFFSTORE SINTERSTORE SUNIONSTORE PFCOUNT PFMERGE ', name) then
      last = #args
    elseif among(' MSET MSETNX ', name) then last, step = #args, 2
    elseif among(' RENAME RENAMENX COPY SMOVE LMOVE RPOPLPUSH ZRANGESTORE GEOSEARCHSTORE ', name) then last = 3
    elseif among(' ZDIFF ZINTER ZUNION ZINTERCARD SINTERCARD LMPOP ZMPOP ', name) then first, last = 3, 2 + args[2]
    elseif among(' ZDIFFSTORE ZINTERSTORE ZUNIONSTORE ', name) then last = 3 + args[3] args[3] = args[2]
    elseif name == 'BITOP' then first, last = 3, #args
    end
    for i = first, last, step do
      if not declared[tostring(args[i])] then
        return 'ERR script tried accessing undeclared key: ' .. tostring(args[i])
      end
    end
  end
  local function check(name, key, ...)
    if name == 'TIME' or key == KEYS[1] and (name == 'GET' or name == 'SET') then return end
    return refusal({ name, key, ... })
  end
  return setmetatable({
    call = function(...) local why = check(...) if why then error(why, 0) end return real.call(...) end,
    pcall = function(...) local why = check(...) if why then return { err = why } end return real.pcall(...) end,
  }, { __index = real })
end)(redis)`.replace(/\s+/g, " ");

const FLAGGED = /^#!lua flags=(?:[\w-]+,)*allow-key-locking[^\n]*/;
const sha1 = (text: string) => createHash("sha1").update(text).digest("hex");

/** Lets plain Redis run scripts flagged `allow-key-locking`, and holds them to the keys that they declare. */
export class KeyLocking {
  /** From the hash that the client knows to the hash of the guarded script. */
  #hashes = new Map<string, string>();

  /** Gives the command for Redis, and for SCRIPT LOAD the hash to answer with. */
  translate(command: Command): { command: Command; hash?: string } {
    const [name, first = "", ...rest] = command;
    if (name === "EVAL" || name === "EVAL_RO") return { command: [name, this.#guard(first), ...rest] };
    if (name === "EVALSHA" || name === "EVALSHA_RO") return { command: [name, this.#hash(first), ...rest] };
    const action = name === "SCRIPT" && first.toUpperCase();
    if (action === "EXISTS") return { command: [name, first, ...rest.map((hash) => this.#hash(hash))] };
    if (action === "LOAD" && rest.length === 1) {
      return { command: [name, first, this.#guard(rest[0])], hash: sha1(rest[0]) };
    }
    return { command };
  }

  #hash(hash: string): string {
    return this.#hashes.get(hash.toLowerCase()) ?? hash;
  }

  #guard(script: string): string {
    if (!FLAGGED.test(script)) return script;
    const guarded = script.replace(FLAGGED, () => GUARD);
    this.#hashes.set(sha1(script), sha1(guarded));
    return guarded;
  }
}
