import { type Fault, startProxy } from "edge-lock/testing";
import { type Bank, BANKS, checkBooks } from "../support/ledger.ts";
import { runToEnd } from "../support/process.ts";
import { seeded } from "../support/random.ts";
import { sleep, times, until } from "../support/wait.ts";
import { check } from "./checker.ts";
import { type Entry, KINDS, type Plan, type Span, wallClock } from "./types.ts";

/** The share of requests that each fault strikes, and its time. */
const FAULTS: [Fault, rate: number, ms?: number][] = [
  ["delay", 0.03, 20],
  ["slow-reply", 0.002, 400],
  ["lost-reply", 0.01],
  ["late", 0.005, 80],
  ["twice", 0.02, 40],
  ["twice", 0.0005, 2_500],
  ["hang", 0.001],
  ["bad-gateway", 0.001],
  ["unauthorized", 0.0005],
  ["quota", 0.0005],
  ["silent-stream", 0.005],
  ["no-subscribe", 0.02],
  ["reject-key-locking", 0.002],
];

/** Deletes all of the library's keys at once, and leaves the ledger. */
const DELETE_LOCKS = "for _, key in ipairs(redis.call('KEYS', 'edge-lock#*')) do redis.call('DEL', key) end";

export interface Round extends Pick<Plan, "seed" | "clients" | "keys" | "lapses"> {
  processes: number;
  /** For how long the faults are on. */
  ms: number;
  library?: string;
  kinds?: string[];
}

/** Runs processes of clients against faulty proxies, then switches the faults off, and checks what was believed. */
export async function runRound(round: Round): Promise<{ sections: Record<string, number>; violations: string[] }> {
  const { processes, ms, library = import.meta.resolve("../../mod.ts"), ...rest } = round;
  const random = seeded(round.seed);
  await using stack = new AsyncDisposableStack();
  const calm = stack.use(await startProxy());
  const faulty = stack.use(await startProxy({ redis: calm.redisUrl }));
  const quorum = await Promise.all(times(3, async () => stack.use(await startProxy())));
  const shaken = [faulty, ...quorum];
  for (const proxy of shaken) {
    for (const [fault, rate, ms] of FAULTS) proxy.inject(fault, { ms, when: () => random.chance(rate) });
  }
  for (const proxy of [calm, faulty]) proxy.inject("stale-replica", { ms: 1_000 });

  const address = ({ url, token }: Plan["calm"]) => ({ url, token });
  const connections = { calm: address(calm), faulty: address(faulty), quorum: quorum.map(address) };
  let hasOneEnded = false;
  const running = Promise.all(times(processes, (i) => {
    const plan: Plan = { kinds: KINDS, ...rest, ...connections, library, seed: round.seed * 10 + i };
    return runToEnd("test/history/client.ts", { args: [JSON.stringify(plan)] }).finally(() => hasOneEnded = true);
  }));
  await until(async () => hasOneEnded || Number(await calm.command("GET", "loaded")) === processes, 60_000);
  const stopAt = wallClock() + ms;
  await calm.command("SET", "stopAt", stopAt);

  const flushes: Span[] = [];
  for (const moment of times(Math.ceil(ms / 10_000), () => 0.3 + random.below(40) / 100).sort()) {
    await sleep(stopAt - ms * (1 - moment) - wallClock());
    faulty.dropStreams();
    await faulty.flushScripts();
    await sleep(200);
    const from = wallClock();
    await faulty.command("EVAL", DELETE_LOCKS, 0);
    flushes.push({ from, until: wallClock() });
  }
  await sleep(stopAt - wallClock());
  for (const proxy of shaken) proxy.heal();

  const results = await running;
  const history: Entry[] = results.flatMap(({ stdout }) =>
    stdout.split("\n").filter(Boolean).map((l) => JSON.parse(l))
  );
  const sections: Record<string, number> = {};
  for (const entry of history) if (entry.type === "section") sections[entry.kind] = (sections[entry.kind] ?? 0) + 1;
  const banked = history.filter(({ type }) => type === "banked").length;
  if (banked) sections.ledger = banked;

  const crashes = results.filter(({ code }) => code).map(({ stderr }) => `a process crashed: ${stderr}`);
  const violations = [...crashes, ...check(history, flushes, processes * round.clients)];
  for (const bank of Object.keys(BANKS) as Bank[]) {
    const { command } = bank === "quorum" ? quorum[0] : calm;
    await checkBooks(
      bank,
      command,
      (promise, detail) => violations.push(`not true that ${promise}: ${JSON.stringify(detail)}`),
    );
  }
  return { sections, violations };
}

/** From `SEED`, to repeat a run, or else a new one. */
export function chooseSeed(): number {
  return Number(Deno.env.get("SEED") ?? Math.floor(Math.random() * 100_000));
}
