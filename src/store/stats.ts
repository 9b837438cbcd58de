import type { Database } from "./database.ts";
import { BASE, RESEND_WINDOW } from "./lua/base.ts";
import { list } from "./rest.ts";

// Each tag is a hash with the fields `<counter>:<value>`. The tag "" has the totals of everything.

/**
 * Adds to counters, once however often it is sent.
 * KEYS: a marker for this addition; the set of tags; each tag's hash. ARGV: `[[tag, value]]`; the amounts; keep.
 */
const ADD = BASE + `
if not redis.call('SET', KEYS[1], '1', 'NX', 'PX', '${RESEND_WINDOW}') then return reply({}) end
local names = {}
for i, tag in ipairs(cjson.decode(ARGV[1])) do
  for counter, amount in pairs(cjson.decode(ARGV[2])) do
    redis.call('HINCRBY', KEYS[i + 2], counter .. ':' .. tag[2], int(amount))
  end
  redis.call('PEXPIRE', KEYS[i + 2], ARGV[3])
  if tag[1] ~= '' then table.insert(names, tag[1]) end
end
if #names > 0 then
  redis.call('SADD', KEYS[2], unpack(names))
  redis.call('PEXPIRE', KEYS[2], ARGV[3])
end
return reply({})
`;

/** KEYS: one key. ARGV: a command that reads a list from it, and its arguments. Reply: `{ items }`. */
const QUERY = BASE + `
local items = redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))
for i = 1, #items do items[i] = items[i] or '0' end
return reply({ items = items })
`;

/** Counters by tag and value. */
export class Counters {
  constructor(private database: Database, private keep: number) {}

  async add(id: string, tags: Record<string, string>, amounts: Record<string, number>): Promise<void> {
    const pairs = [["", ""], ...Object.entries(tags)];
    await this.#run(ADD, [`added:${id}`, "tags", ...pairs.map(([tag]) => `tag:${tag}`)], [pairs, amounts, this.keep]);
  }

  async tags(): Promise<string[]> {
    return (await this.#query("tags", "SMEMBERS")).sort();
  }

  async values(tag: string): Promise<string[]> {
    const fields = await this.#query(`tag:${tag}`, "HKEYS");
    return [...new Set(fields.map((field) => field.slice(field.indexOf(":") + 1)))].sort();
  }

  async read(tag: string, value: string, counters: string[]): Promise<number[]> {
    return (await this.#query(`tag:${tag}`, "HMGET", ...counters.map((counter) => `${counter}:${value}`))).map(Number);
  }

  async #query(key: string, ...command: string[]): Promise<string[]> {
    return list((await this.#run<{ items: string[] }>(QUERY, [key], command)).items);
  }

  #run<T>(script: string, keys: string[], args: unknown[]): Promise<T> {
    return this.database.rest.run<T>(script, keys.map((key) => this.database.name("stats1", key)), args, {
      key: "stats",
    });
  }
}
