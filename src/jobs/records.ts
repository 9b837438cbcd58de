import { JOB_DELETE, JOB_READ } from "../generated/jobs.ts";
import type { Database } from "../redis/database.ts";
import { JOB_KIND, stateKeyOf } from "./keys.ts";

/** How many keys one script reads or deletes. */
const BATCH = 100;

/** The jobs of one key that have yet to end. */
export interface Order {
  count: number;
  /** The id of the first. */
  next?: string;
  /** Whether a run of the first has begun. It may have crashed since. */
  hasBegun?: boolean;
  /** When the first is due back or was first missed, from now. Negative if it is late. */
  dueIn?: number;
}

/** Reads and deletes the keys of jobs by name, which needs no job's options. */
export class JobRecords {
  #options: { key: string };

  /** `name` is only for errors. */
  constructor(private database: Database, name: string) {
    this.#options = { key: `job:${encodeURIComponent(name)}` };
  }

  /** Pages of the keys that start with `prefix`. A key may come twice. */
  scan(prefix: string): AsyncIterable<string[]> {
    return this.database.scan(JOB_KIND, prefix);
  }

  /** One billed command for each batch, where `timed` has one more for each key. */
  async texts(keys: string[]): Promise<(string | undefined)[]> {
    return (await this.#read<{ text?: string }>("texts", keys)).map(({ text }) => text);
  }

  /** A key that is missing has no text, and 0 milliseconds left. */
  timed(keys: string[]): Promise<{ text?: string; left: number }[]> {
    return this.#read("timed", keys);
  }

  orders(name: string, keys: string[]): Promise<Order[]> {
    const pairs = keys.flatMap((key) => [stateKeyOf("order", name, key), stateKeyOf("expected", name, key)]);
    return this.#read("orders", pairs);
  }

  /** Says whether the key was there. */
  async delete(key: string): Promise<boolean> {
    return await this.#delete([{ key, text: "" }]) > 0;
  }

  /** Removes each `unique` marker of a job, and says how many. */
  async clearMarkers(name: string): Promise<number> {
    const prefix = stateKeyOf("unique", name, "");
    let count = 0;
    for await (const page of this.scan(prefix)) {
      for (const keys of batches([...new Set(page)])) {
        // Only the envelopes that were seen lose their markers, however late the request to delete them arrives.
        const ids = await this.texts(keys);
        const markers = keys.flatMap((key, i) => ids[i] ? [{ key, text: ids[i] }] : []);
        if (markers.length) count += await this.#delete(markers);
      }
    }
    return count;
  }

  async #read<Entry>(what: "texts" | "timed" | "orders", keys: string[]): Promise<Entry[]> {
    const entries: Entry[] = [];
    for (const batch of batches(keys)) {
      const names = batch.map((key) => this.database.name(JOB_KIND, key));
      const reply = await this.database.rest.run<{ entries: Entry[] }>(JOB_READ, names, [what], this.#options);
      entries.push(...reply.entries);
    }
    return entries;
  }

  async #delete(targets: { key: string; text: string }[]): Promise<number> {
    const { database } = this;
    const keys = [database.newMarker(), ...targets.map(({ key }) => database.name(JOB_KIND, key))];
    const texts = targets.map(({ text }) => text);
    return (await database.runRecent<{ count: number }>(JOB_DELETE, keys, texts, this.#options)).count;
  }
}

function* batches(keys: string[]): Generator<string[]> {
  for (let i = 0; i < keys.length; i += BATCH) yield keys.slice(i, i + BATCH);
}
