// `jobs`: what is in the way of jobs, from Redis alone. The command line has no job's options to go by.
import { lockKeyOf, type ParsedKey, parseKey, pauseKeyOf, stateKeyOf } from "../jobs/keys.ts";
import { JobRecords } from "../jobs/records.ts";
import { engineOf } from "../lock/engine.ts";
import { inUse, toInfo } from "../lock/inspection.ts";
import { printable } from "../support/printable.ts";
import type { Context } from "./connection.ts";
import { display } from "./display.ts";
import { findHints } from "./hints.ts";
import { counted, formatDuration, json, print, shellWord, table, tell } from "./output.ts";

/** How many markers, windows, orders and runs of a job are read. Each costs a billed command or a few. */
const MOST = { ofEachJob: 10, ofOneJob: 500 };

/** The subjects of one job's keys, by their role. */
type Subjects = Partial<Record<string, Set<string>>>;
type JobSurvey = Awaited<ReturnType<typeof surveyJobs>>["jobs"][number];
/** `cooldown` means that it has ended, and its cooldown has not. */
type Run = { key: string; id: string; age: number; remaining: number; cooldown: boolean };
type Row = [state: string, key: string | null, left: number | null, detail: string];

export function showJobs(context: Context): Promise<number> {
  const name = context.operands.at(0);
  const isEmpty = ({ jobs, groups }: Awaited<ReturnType<typeof surveyJobs>>) =>
    !jobs.length && !groups.some((group) => name === undefined || group.name === name);
  return display(context, {
    read: () => surveyJobs(context, name),
    isEmpty,
    findHints: () => findHints(context, name ?? ""),
    render({ jobs, groups }) {
      const rows = jobs.flatMap((job) => rowsOf(job).map((row) => cellsOf(job.name, row)));
      for (const { name, paused, by } of groups) {
        const detail = `every job with this pauseGroup is paused${by === null ? "" : `, by ${by}`}`;
        rows.push(cellsOf(name, ["group paused", null, paused, detail]));
      }
      const nothing = name === undefined ? "No jobs." : `Redis has nothing of the job ${printable(name)}.`;
      const lines = isEmpty({ jobs, groups }) ? [nothing] : [];
      return [...lines, ...rows.length ? [table("JOB STATE KEY LEFT DETAIL", rows)] : []].join("\n");
    },
  });
}

function cellsOf(name: string, [state, key, left, detail]: Row): string[] {
  return [name, state, key || "-", formatDuration(left), detail];
}

function rowsOf({ paused, pauseGroup, runs, unique, rate, order }: JobSurvey): Row[] {
  const pause: Row = ["paused", null, paused, pauseGroup === undefined ? "" : `with its pauseGroup ${pauseGroup}`];
  const rows = [
    ...paused ? [pause] : [],
    ...listed("running", runs, ({ key, id, age, remaining, cooldown }) => {
      return [cooldown ? "cooldown" : "running", key, remaining, `id ${id}, began ${formatDuration(age)} ago`];
    }),
    ...listed("unique", unique, ({ key, id, remaining }) => ["unique", key, remaining, `id ${id}`]),
    ...listed("rate", rate, ({ key, per, used, limit, resetsIn }) => {
      const use = `${used} of ${limit ?? "?"} in ${formatDuration(per)}`;
      if (limit === null) return ["rate", key, resetsIn, `${use}; an earlier release stored no limit`];
      return ["rate full", key, resetsIn, use];
    }),
    ...listed("order", order, ({ key, count, next, hasBegun, dueIn }) => {
      const due = dueIn === undefined ? "" : `, ${formatDuration(Math.abs(dueIn))} ${dueIn < 0 ? "late" : "from now"}`;
      return ["order", key, null, `${count} queued; next is id ${next}${hasBegun ? ", which has begun" : due}`];
    }),
  ];
  return rows.length ? rows : [["idle", null, null, ""]];
}

function listed<Item>(
  state: string,
  { count, items }: { count: number; items: Item[] },
  toRow: (item: Item) => Row,
): Row[] {
  const rest: Row = [state, "...", null, `${count - items.length} more, ${count} in all`];
  return count > items.length ? [...items.map(toRow), rest] : items.map(toRow);
}

/** `jobs NAME` with `--unpause`, `--clear-unique` or both. */
export async function mendJob(context: Context): Promise<number> {
  const { database, operands: [name], flags } = context;
  const records = new JobRecords(database, name);
  const pause = flags.unpause ? await unpause(records, name) : undefined;
  const cleared = flags["clear-unique"] ? await records.clearMarkers(name) : undefined;
  if (!pause?.unpaused && !cleared) (await findHints(context)).forEach(tell);
  const subject = pause?.pauseGroup === undefined ? name : `every job of the pauseGroup ${pause.pauseGroup}`;
  const lines = pause ? [pause.unpaused ? `Unpaused ${subject}.` : `${name} has no pause of its own.`] : [];
  if (cleared !== undefined) lines.push(`Removed ${counted(cleared, "unique marker")} of ${name}.`);
  print(flags.json ? json({ name, ...pause, cleared }) : lines.map(printable).join("\n"));
  return 0;
}

/** Ends one pause: the job's own; or else one that it gave its group; or else that of a group with this name. */
async function unpause(records: JobRecords, name: string): Promise<{ unpaused: boolean; pauseGroup?: string }> {
  if (await records.delete(pauseKeyOf("job", name))) return { unpaused: true };
  const groups = await readGroups(records, await scanKeys(records, pauseKeyOf("group", "")));
  const group = groups.find(({ by }) => by === name) ?? groups.find((group) => group.name === name);
  if (group) return { unpaused: await records.delete(pauseKeyOf("group", group.name)), pauseGroup: group.name };
  for (const group of groups) {
    tell(`the pauseGroup ${shellWord(group.name)} is paused; if ${shellWord(name)} is in it, unpause it by that name`);
  }
  return { unpaused: false };
}

/** Each job that Redis has anything of, or `only` that one, and each paused group. This is what `--json` prints. */
async function surveyJobs(context: Context, only: string | undefined) {
  const records = new JobRecords(context.database, only ?? "");
  const most = only === undefined ? MOST.ofEachJob : MOST.ofOneJob;
  const keys = await scanKeys(records, "");
  const subjectsByJob = new Map<string, Subjects>();
  for (const key of keys.filter((key) => key.role !== "pause" || key.of === "job")) {
    const subjects = subjectsByJob.get(key.name) ?? {};
    if (key.role !== "pause") (subjects[key.role] ??= new Set()).add(key.subject);
    subjectsByJob.set(key.name, subjects);
  }
  const groups = await readGroups(records, keys);
  const runsByJob = await readRuns(context, only);
  const known = new Set([...subjectsByJob.keys(), ...runsByJob.keys(), ...groups.flatMap(({ by }) => by ?? [])]);
  const names = [...known].filter((name) => only === undefined || name === only).sort();
  const pauses = await records.timed(names.map((name) => pauseKeyOf("job", name)));

  const jobs = [];
  for (const [i, name] of names.entries()) {
    const subjectsOf = (role: string) => [...subjectsByJob.get(name)?.[role] ?? []].sort();
    const group = pauses[i].left ? undefined : groups.find(({ by }) => by === name);
    const runs = runsByJob.get(name) ?? [];
    const [unique, rate, order] = await Promise.all([
      readMarkers(records, name, subjectsOf("unique"), most),
      readFullWindows(records, name, subjectsOf("rate"), most),
      readOrders(records, name, subjectsOf("order"), most),
    ]);
    const pause = { paused: group?.paused ?? pauses[i].left, pauseGroup: group?.name };
    jobs.push({ name, ...pause, unique, rate, order, runs: { count: runs.length, items: runs.slice(0, most) } });
  }
  return { jobs, groups };
}

async function scanKeys(records: JobRecords, prefix: string): Promise<ParsedKey[]> {
  const keys: ParsedKey[] = [];
  for await (const page of records.scan(prefix)) keys.push(...page.flatMap((key) => parseKey(key) ?? []));
  return keys;
}

/** Redis does not know a group's jobs, apart from the one that paused it. An earlier release stores not even that. */
async function readGroups(records: JobRecords, keys: ParsedKey[]) {
  const names = [...new Set(keys.flatMap((key) => key.role === "pause" && key.of === "group" ? key.name : []))].sort();
  const pauses = await records.timed(names.map((name) => pauseKeyOf("group", name)));
  return pauses.flatMap(({ text, left }, i) => text ? [{ name: names[i], paused: left, by: pauserOf(text) }] : []);
}

/** jobs/lua/job_pause.lua gives the format. */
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

/** Commit 574e9ff has the limit in the count's fraction, and earlier ones do not store it. */
function readCounter(count = "0", storedLimit?: string): { used: number; limit?: number } {
  const [, limit = storedLimit] = /\.0{19}1(\d+)$/.exec(count) ?? [];
  return { used: parseInt(count), limit: limit ? Number(limit) : undefined };
}

/** Where an earlier release wrote a window, `limit` is null, and it may have room. */
async function readFullWindows(records: JobRecords, name: string, ids: string[], most: number) {
  const texts = await records.texts(ids.flatMap((id) => [stateKeyOf("rate", name, id), stateKeyOf("limit", name, id)]));
  const full = ids.map((id, i) => ({ id, ...readCounter(texts[2 * i], texts[2 * i + 1]) }))
    .filter(({ used, limit = 1 }) => used >= limit)
    // Those that are surely full come first, and then the likeliest.
    .sort((a, b) => Number(!a.limit) - Number(!b.limit) || b.used - a.used);
  const times = await records.timed(full.slice(0, most).map(({ id }) => stateKeyOf("rate", name, id)));
  const items = times.map(({ left }, i) => {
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
async function readRuns({ locker }: Context, only?: string): Promise<Map<string, Run[]>> {
  const runsByJob = new Map<string, Run[]>();
  for await (
    const batch of inUse(engineOf(locker).store, { prefix: only === undefined ? "job:" : lockKeyOf(only, "") })
  ) {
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
