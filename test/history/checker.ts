import { staleReads } from "../support/ledger.ts";
import { type Entry, LEDGER_TTL, type Section, type Span } from "./types.ts";

/** Gives each way in which a history breaks the promises. `flushes` are the times at which the data was deleted. */
export function check(history: Entry[], flushes: Span[], clients: number): string[] {
  const of = <T extends Entry["type"]>(type: T) => history.filter((e): e is Entry & { type: T } => e.type === type);
  const flushIn = (from: number, until: number) => flushes.find((flush) => from < flush.until && flush.from < until);
  const violations: string[] = [];
  const report = (what: string, ...entries: unknown[]) => violations.push(`${what}: ${JSON.stringify(entries)}`);

  // Lost data lets in a second holder, but only until the first one's term ends. The quorum's data is never flushed.
  const byKey = new Map<string, Section[]>();
  for (const section of of("section")) {
    const flush = section.kind !== "redlock" && flushIn(section.asked, section.until);
    const heldThrough = section.kind !== "redlock" && flushes.find(({ from }) => from > section.from);
    if (heldThrough && section.until > heldThrough.until + section.ttl) report("revived after a flush", section);
    if (flush) continue;
    for (const key of section.keys) (byKey.get(key) ?? byKey.set(key, []).get(key)!).push(section);
  }

  for (const [key, sections] of byKey) {
    sections.sort((a, b) => a.from - b.from);
    let inside: Section[] = [];
    for (const section of sections) {
      inside = [...inside.filter(({ until }) => until > section.from), section];
      if (!mayShare(inside, key)) report(`overlap on ${key}`, ...inside);
    }
    const fenced = sections.filter(({ fence }) => fence);
    const alone = fenced.filter(({ limit, shared }) => limit === 1 && !shared);
    for (const pair of outOfOrder(fenced, (a) => a.from, (b) => b.asked)) report(`fence fell on ${key}`, ...pair);
    for (const pair of outOfOrder(alone, (a) => a.from, (b) => b.from)) report(`fence fell on ${key}`, ...pair);
    const polite = fenced.filter(({ owner, fair }) => fair && !owner);
    for (const pair of outOfOrder(polite, (a) => a.queued, (b) => b.asked)) report(`queue jumped on ${key}`, ...pair);
  }

  for (const [key, values] of Map.groupBy(of("value"), ({ key }) => key)) {
    const flushed = flushIn(Math.min(...values.map(({ asked }) => asked)), Math.max(...values.map(({ at }) => at)));
    if (!flushed && new Set(values.map(({ value }) => value)).size > 1) report(`two values for ${key}`, ...values);
  }
  const counts = Map.groupBy(of("counted"), ({ key }) => key);
  for (const opened of of("opened")) {
    const ids = counts.get(opened.key)!.filter(({ asked }) => asked < opened.at).map(({ id }) => id);
    if (new Set(ids).size < opened.count) report("a latch opened early", opened);
  }
  // A holder that has lost its key without knowing writes while the next one reads.
  const forced = new Set(of("forced").map(({ fence }) => fence));
  const writes = of("wrote").filter(({ fence, asked, at }) => !forced.has(fence) && !flushIn(asked - LEDGER_TTL, at));
  for (const pair of staleReads([...of("read"), ...writes])) report("a holder missed an earlier one's write", ...pair);

  if (of("finished").length < clients) violations.push(`only ${of("finished").length} of ${clients} clients finished`);
  return violations;
}

/** One owner's holds under one fence are one holder. */
function mayShare(inside: Section[], key: string): boolean {
  const holders = [...new Map(inside.map((s) => [s.owner ? `${s.owner} ${s.fence}` : s, s])).values()];
  const slots = holders.filter(({ keys, kind }) => keys[0] === key && kind !== "redlock").map(({ slot }) => slot);
  const permits = holders.reduce((sum, holder) => sum + holder.permits, 0);
  return new Set(slots).size === slots.length &&
    holders.every(({ shared, limit, slot = 0 }) => shared === holders[0].shared && permits <= limit && slot < limit);
}

/** Pairs in which `a` came before `b`, by the two given times, and yet has no lower fence. */
function* outOfOrder(sections: Section[], before: (a: Section) => number | undefined, after: (b: Section) => number) {
  const earlier = sections.filter(before).sort((a, b) => before(a)! - before(b)!);
  let highest: Section | undefined, next = 0;
  for (const b of sections.toSorted((x, y) => after(x) - after(y))) {
    for (; next < earlier.length && before(earlier[next])! < after(b); next++) {
      if (earlier[next].fence! >= (highest?.fence ?? 0)) highest = earlier[next];
    }
    const joined = b.owner && highest?.owner === b.owner && highest.fence === b.fence;
    if (highest && highest.fence! >= b.fence! && !joined) yield [highest, b];
  }
}
