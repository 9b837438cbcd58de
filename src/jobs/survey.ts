// What is in the way of jobs, from Redis alone. The command line has no job's options to go by.
import { engineOf, soleDatabase } from "../lock/engine.ts";
import { inUse, toInfo } from "../lock/inspection.ts";
import type { Store } from "../lock/store/protocol.ts";
import type { Locker } from "../locker.ts";
import { readCounter } from "./inspection.ts";
import { lockKeyOf, parseKey, pauseKeyOf, stateKeyOf } from "./keys.ts";
import { JobRecords, type Order } from "./records.ts";

/** How many there are, and the first of them. */
export interface Listing<Item> {
  count: number;
  items: Item[];
}

/** A window that is full. Where an earlier release wrote it, `limit` is null, and it may have room. */
export interface FullWindow {
  per: number;
  /** What the window's `key` gave, as JSON. Null for a window of the whole job. */
  key: string | null;
  used: number;
  limit: number | null;
  resetsIn: number;
}

export interface Run {
  key: string;
  id: string;
  age: number;
  remaining: number;
  /** It has ended, and its `cooldown` has not. */
  cooldown: boolean;
}

/** Times are milliseconds. */
export interface JobSurvey {
  name: string;
  /** The time left on its own pause, or on one that it gave its group. */
  paused: number;
  /** The group, if the pause is a group's. */
  pauseGroup?: string;
  unique: Listing<{ key: string; id: string; remaining: number }>;
  rate: Listing<FullWindow>;
  order: Listing<Order & { key: string }>;
  runs: Listing<Run>;
}

/** Redis does not know a group's jobs, apart from the one that paused it. An earlier release stores not even that. */
export interface PausedGroup {
  name: string;
  paused: number;
  by: string | null;
}

export interface Survey {
  jobs: JobSurvey[];
  groups: PausedGroup[];
}

/** For one job, the subjects of its keys. */
type Subjects = Record<"unique" | "rate" | "order", Set<string>>;

const noSubjects = (): Subjects => ({ unique: new Set(), rate: new Set(), order: new Set() });

export function recordsOf(locker: Locker, name = ""): JobRecords {
  return new JobRecords(soleDatabase(engineOf(locker), "a job"), name);
}

/** Each job that Redis has anything of, or `only` that one, and each paused group. A listing has `most` items. */
export async function surveyJobs(locker: Locker, only: string | undefined, most: number): Promise<Survey> {
  const records = recordsOf(locker, only);
  const subjectsByJob = new Map<string, Subjects>();
  const groupNames = new Set<string>();
  for await (const page of records.scan("")) {
    for (const key of page.flatMap((key) => parseKey(key) ?? [])) {
      if (key.role === "pause" && key.of === "group") groupNames.add(key.name);
      else if (!subjectsByJob.has(key.name)) subjectsByJob.set(key.name, noSubjects());
      if (key.role === "unique" || key.role === "rate" || key.role === "order") {
        subjectsByJob.get(key.name)![key.role].add(key.subject);
      }
    }
  }
  const groups = await readGroups(records, [...groupNames].sort());
  const runsByJob = await readRuns(engineOf(locker).store, only);
  const known = new Set([...subjectsByJob.keys(), ...runsByJob.keys(), ...groups.flatMap(({ by }) => by ?? [])]);
  const names = [...known].filter((name) => only === undefined || name === only).sort();
  const pauses = await records.timed(names.map((name) => pauseKeyOf("job", name)));

  const jobs: JobSurvey[] = [];
  for (const [i, name] of names.entries()) {
    const subjects = subjectsByJob.get(name) ?? noSubjects();
    const group = pauses[i].left ? undefined : groups.find(({ by }) => by === name);
    const runs = runsByJob.get(name) ?? [];
    const [unique, rate, order] = await Promise.all([
      readMarkers(records, name, [...subjects.unique].sort(), most),
      readFullWindows(records, name, [...subjects.rate].sort(), most),
      readOrders(records, name, [...subjects.order].sort(), most),
    ]);
    const pause = group ? { paused: group.paused, pauseGroup: group.name } : { paused: pauses[i].left };
    jobs.push({ name, ...pause, unique, rate, order, runs: { count: runs.length, items: runs.slice(0, most) } });
  }
  return { jobs, groups };
}

/** Every group that is paused. */
export async function pausedGroups(records: JobRecords): Promise<PausedGroup[]> {
  const prefix = pauseKeyOf("group", "");
  const names = new Set<string>();
  for await (const page of records.scan(prefix)) for (const key of page) names.add(key.slice(prefix.length));
  return await readGroups(records, [...names].sort());
}

async function readGroups(records: JobRecords, names: string[]): Promise<PausedGroup[]> {
  const pauses = await records.timed(names.map((name) => pauseKeyOf("group", name)));
  return pauses.flatMap(({ text, left }, i) => text ? [{ name: names[i], paused: left, by: pauserOf(text) }] : []);
}

/** lua/job_pause.lua gives the format. */
function pauserOf(text: string): string | null {
  try {
    const { v, job } = JSON.parse(text);
    return v === 1 && typeof job === "string" ? job : null;
  } catch {
    return null;
  }
}

async function readMarkers(records: JobRecords, name: string, keys: string[], most: number) {
  const markers = await records.timed(keys.slice(0, most).map((key) => stateKeyOf("unique", name, key)));
  const items = markers.flatMap(({ text, left }, i) => text ? [{ key: keys[i], id: text, remaining: left }] : []);
  return { count: keys.length - markers.length + items.length, items };
}

async function readFullWindows(records: JobRecords, name: string, ids: string[], most: number) {
  const texts = await records.texts(ids.map((id) => stateKeyOf("rate", name, id)));
  const full = ids.map((id, i) => ({ id, ...readCounter(texts[i]) }))
    .filter(({ used, limit = 1 }) => used >= limit)
    // Those that are surely full come first, and then the likeliest.
    .sort((a, b) => Number(!a.limit) - Number(!b.limit) || b.used - a.used);
  const times = await records.timed(full.slice(0, most).map(({ id }) => stateKeyOf("rate", name, id)));
  const items = times.map(({ left }, i): FullWindow => {
    const { id, used, limit = null } = full[i];
    const [, key = null] = /^\d+:\d+:(.*)$/s.exec(id) ?? [];
    return { per: parseInt(id), key, used, limit, resetsIn: left };
  });
  return { count: full.length, items };
}

async function readOrders(records: JobRecords, name: string, keys: string[], most: number) {
  const orders = await records.orders(name, keys.slice(0, most));
  const items = orders.map((order, i) => ({ key: keys[i], ...order })).filter(({ count }) => count);
  return { count: keys.length - orders.length + items.length, items };
}

/** A run is a lease on its job's key, whose `meta` names the job. The oldest come first. */
async function readRuns(store: Store, only?: string): Promise<Map<string, Run[]>> {
  const runsByJob = new Map<string, Run[]>();
  for await (const batch of inUse(store, { prefix: only === undefined ? "job:" : lockKeyOf(only, "") })) {
    for (const { key, holders } of batch.map(toInfo)) {
      for (const { meta, age, remaining, holds } of holders) {
        const { job, id } = Object(meta);
        const start = typeof job === "string" && job.isWellFormed() && lockKeyOf(job, "");
        if (!start || !key.startsWith(start)) continue;
        if (!runsByJob.has(job)) runsByJob.set(job, []);
        runsByJob.get(job)!.push({ key: key.slice(start.length), id: String(id), age, remaining, cooldown: !holds });
      }
    }
  }
  for (const runs of runsByJob.values()) runs.sort((a, b) => b.age - a.age);
  return runsByJob;
}
