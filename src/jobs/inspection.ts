import type { Store } from "../lock/store/protocol.ts";
import { lockKeyOf, stateKeyOf } from "./keys.ts";
import type { JobRecords } from "./records.ts";
import type { Guards, Window } from "./state.ts";

/** One rate window, as it is now. */
export interface RateWindowInfo {
  /** How many runs may start in it. */
  limit: number;
  /** How many have. */
  used: number;
  /** Milliseconds until it ends, or 0 if no run has opened it. */
  resetsIn: number;
}

/** What a job's guards hold for one set of arguments. */
export interface JobInfo {
  /** Milliseconds left on the pause of the job or of its `pauseGroup`, or 0. */
  paused: number;
  /** Milliseconds left on the `unique` marker, or 0. */
  unique: number;
  /** How many runs hold the job's key. One that has crashed counts until its lease expires. */
  running: number;
  /** One for each window of the `rate` option, in its order. */
  rate: RateWindowInfo[];
  /** Only for an `ordered` job: the id of the first that has yet to end, which may be running. Null if there is none. */
  next?: string | null;
}

/** Reads a window's counter. lua/lib/rate.lua gives the format. Earlier releases store no limit. */
export function readCounter(text = "0"): { used: number; limit?: number } {
  const [, limit] = /\.0{19}1(\d+)$/.exec(text) ?? [];
  return { used: parseInt(text), limit: limit ? Number(limit) : undefined };
}

export async function inspectJob(
  store: Store,
  records: JobRecords,
  { name, pause, orderTimeout }: Guards,
  key: string,
  windows: Window[],
): Promise<JobInfo> {
  const counterKeys = windows.map(({ id }) => stateKeyOf("rate", name, id));
  const [[paused, marker, ...counters], [order], [{ holders }]] = await Promise.all([
    records.timed([pause, stateKeyOf("unique", name, key), ...counterKeys]),
    records.orders(name, orderTimeout ? [key] : []),
    store.inspect([lockKeyOf(name, key)]),
  ]);
  return {
    paused: paused.left,
    unique: marker.left,
    running: holders.filter(({ cooling }) => !cooling).length,
    rate: windows.map(({ limit }, i) => ({
      limit,
      used: readCounter(counters[i].text).used,
      resetsIn: counters[i].left,
    })),
    ...order && { next: order.next ?? null },
  };
}
