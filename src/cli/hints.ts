// What the user may have meant, when a command finds nothing.
import { JOB_KIND, parseKey, pauseKeyOf } from "../jobs/keys.ts";
import { JobRecords } from "../jobs/records.ts";
import { engineOf } from "../lock/engine.ts";
import { MAX_KEYS } from "../lock/options.ts";
import type { Context } from "./connection.ts";
import { formatDuration, shellWord } from "./output.ts";

/** The scan stops after this many pages of about 1,000 keys. */
const PAGES = 10;
/** How many near keys are inspected. A lock's record outlives its leases, so many may be free. */
const MOST_INSPECTED = 5 * MAX_KEYS;
const MOST_NAMED = 5;
/** A key of ours is `<prefix>#<kind>:<key>`, and its kind is one of these or ends in a version. */
const OURS = /^([^#"]+)#(lock|value|response|[a-z]+\d):(.*)$/s;
const DOCTORS_PREFIX = /:doctor-[\da-f]{8}$/;

interface Name {
  prefix: string;
  kind: string;
  key: string;
}

/**
 * Lines that name the locks and jobs whose names are near `text`, and the other prefixes in use. With no `text`, only
 * the prefixes. A failure gives no lines, since the command has its answer, and some tokens may not scan.
 */
export async function findHints(context: Context, text?: string): Promise<string[]> {
  try {
    const { names, isWhole } = await scanSome(context);
    const here = names.filter(({ prefix }) => prefix === context.prefix);
    const elsewhere = names.filter(({ prefix }) => prefix !== context.prefix && !DOCTORS_PREFIX.test(prefix));
    return [
      ...text === undefined ? [] : await nearJobs(context, here, text),
      ...text ? await nearLocks(context, here, text) : [],
      ...otherPrefixes(elsewhere, text),
      ...isWhole ? [] : [`only about ${PAGES},000 keys were searched for near keys and other prefixes`],
    ];
  } catch {
    return [];
  }
}

async function scanSome({ redis, database }: Context): Promise<{ names: Name[]; isWhole: boolean }> {
  const found = new Set<unknown>();
  let cursor = "0";
  let pages = 0;
  do {
    const scan = () => redis.scan(cursor as never, { match: "*#*:*", count: 1000 });
    const [next, page] = await database.rest.call(scan, { key: "" }) as [unknown, unknown[]];
    cursor = String(next);
    for (const name of page) found.add(name);
  } while (cursor !== "0" && ++pages < PAGES);

  const names = [...found].flatMap((name) => {
    const [, prefix, kind, key] = OURS.exec(String(name)) ?? [];
    return prefix ? [{ prefix: prefix.replace(/%2[235]/g, decodeURIComponent), kind, key }] : [];
  });
  return { names, isWhole: cursor === "0" };
}

async function nearLocks({ locker }: Context, names: Name[], text: string): Promise<string[]> {
  const keys = nearest(names.filter(({ kind }) => kind === "lock").map(({ key }) => key), text);
  const used: string[] = [];
  for (let i = 0; i < Math.min(keys.length, MOST_INSPECTED) && used.length <= MOST_NAMED; i += MAX_KEYS) {
    const snapshots = await engineOf(locker).store.inspect(keys.slice(i, i + MAX_KEYS));
    used.push(...snapshots.filter(({ holders, waiters }) => holders.length || waiters.length).map(({ key }) => key));
  }
  return used.length ? [`near keys that are in use: ${some(used)}`] : [];
}

/**
 * A pause under this very name is read even if the scan did not reach it. Any paused group is near, since Redis does
 * not know its jobs.
 */
async function nearJobs(context: Context, names: Name[], text: string): Promise<string[]> {
  const keys = names.flatMap(({ kind, key }) => kind === JOB_KIND && parseKey(key) || []);
  const seen = new Set(keys.map(({ name }) => name));
  const near = text ? [text, ...nearest([...seen], text)] : [];
  const paused = keys.filter((key) => key.role === "pause" && (!text || key.of === "group")).map(({ name }) => name);
  const shown = [...new Set([...near, ...paused])].slice(0, MOST_NAMED);
  const pauses = await new JobRecords(context.database, "")
    .timed(shown.flatMap((name) => [pauseKeyOf("job", name), pauseKeyOf("group", name)]));

  return shown.flatMap((name, i) => {
    const [own, group] = [pauses[2 * i].left, pauses[2 * i + 1].left];
    const word = shellWord(name);
    const see = `see ${suggestion(context, "jobs", name)}`;
    if (own) return [`the job ${word} is paused for ${formatDuration(own)}; ${see}`];
    if (group) return [`the pauseGroup ${word} is paused for ${formatDuration(group)}; ${see}`];
    return seen.has(name) ? [`there is a job ${word}; ${see}`] : [];
  });
}

/** A command to paste into a shell, for the same database and prefix. */
export function suggestion({ flags }: Context, command: string, operand: string): string {
  const kept = (["prefix", "dotenv"] as const).flatMap((name) =>
    flags[name] ? `--${name}=${shellWord(flags[name])}` : []
  );
  const words = ["edge-lock", command, ...kept, ...operand.startsWith("-") ? ["--"] : [], shellWord(operand)];
  return `\`${words.join(" ")}\``;
}

/** Those that have a near key come first. */
function otherPrefixes(names: Name[], text?: string): string[] {
  const likely = text ? names.filter(({ key }) => distance(key, text) < Infinity) : [];
  const prefixes = new Set([...likely.map(({ prefix }) => prefix), ...names.map(({ prefix }) => prefix).sort()]);
  return prefixes.size ? [`other prefixes are in use, which --prefix chooses: ${some([...prefixes])}`] : [];
}

function some(words: string[]): string {
  return words.slice(0, MOST_NAMED).map(shellWord).join(", ") + (words.length > MOST_NAMED ? ", ..." : "");
}

function nearest(candidates: string[], text: string): string[] {
  return candidates.sort().map((candidate) => ({ candidate, by: distance(candidate, text) }))
    .filter(({ by }) => by < Infinity).sort((a, b) => a.by - b.by).map(({ candidate }) => candidate);
}

/** Ranks a name by how it differs from what was typed. Infinity is not near at all. */
function distance(name: string, typed: string): number {
  // A shell drops the quotes of a job's key, such as job:sync:"a1".
  const [key, text] = [name, typed].map((each) => each.toLowerCase().replaceAll('"', ""));
  if (key === text) return 0;
  // A job's name is URL-encoded in the keys of its locks.
  const forms = [text, encodeURIComponent(typed).toLowerCase()];
  if (forms.some((form) => `:${key}:`.includes(`:${form}:`))) return 1;
  if (forms.some((form) => key.includes(form))) return 2;
  if (Math.min(key.length, text.length) < 3) return Infinity;
  return text.includes(key) || isTypo(key, text) ? 3 : Infinity;
}

/** Whether the two differ in one place, by a character or two. */
function isTypo(a: string, b: string): boolean {
  const shorter = Math.min(a.length, b.length);
  let [start, end] = [0, 0];
  while (start < shorter && a[start] === b[start]) start++;
  while (start + end < shorter && a.at(-1 - end) === b.at(-1 - end)) end++;
  return Math.max(a.length, b.length) - start - end <= Math.min(2, shorter / 2);
}
