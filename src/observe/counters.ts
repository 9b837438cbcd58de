import type { Database } from "../redis/database.ts";
import { list } from "../redis/reply.ts";
import { STATS_ADD, STATS_READ } from "../generated/observe.ts";

const OPTIONS = { key: "stats" };

/** Counters by tag and value. lua/stats_add.lua gives the format. */
export class Counters {
  constructor(private database: Database, private keep: number) {}

  async add(id: string, tags: Record<string, string>, amounts: Record<string, number>): Promise<void> {
    const pairs = [["", ""], ...Object.entries(tags)];
    const keys = [`added:${id}`, "tags", ...pairs.map(([tag]) => `tag:${tag}`)].map((key) => this.#name(key));
    await this.database.rest.run(STATS_ADD, keys, [pairs, amounts, this.keep], OPTIONS);
  }

  async tags(): Promise<string[]> {
    return (await this.#read("tags", "SMEMBERS")).sort();
  }

  async values(tag: string): Promise<string[]> {
    const fields = await this.#read(`tag:${tag}`, "HKEYS");
    return [...new Set(fields.map((field) => field.slice(field.indexOf(":") + 1)))].sort();
  }

  async read(tag: string, value: string, counters: string[]): Promise<number[]> {
    return (await this.#read(`tag:${tag}`, "HMGET", ...counters.map((counter) => `${counter}:${value}`))).map(Number);
  }

  async #read(key: string, ...command: string[]): Promise<string[]> {
    const { rest } = this.database;
    return list((await rest.run<{ items: string[] }>(STATS_READ, [this.#name(key)], [command], OPTIONS)).items);
  }

  #name(key: string): string {
    return this.database.name("stats1", key);
  }
}
