import { assert, assertEquals } from "@std/assert";
import type { JobEnvelope, JobOutcome } from "../../mod.ts";
import { type Args, RATE, stormJob } from "../fixtures/storm_job.ts";
import { Child } from "../support/process.ts";
import { sleep, times } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { enqueued } from "./support.ts";

interface Run extends Omit<Args, "failures"> {
  attempt: number;
  entered: number;
  left: number;
}

test("80 jobs over 10 keys all end, through duplicates, shuffling, failures and a killed worker", async (world) => {
  const job = stormJob(world.redis);
  const all = times(
    80,
    (i): Args => ({ key: i % 10, n: Math.floor(i / 10), failures: i % 37 ? Number(i % 7 === 0) : 9 }),
  );
  const envelopes = await Array.fromAsync(all, (args) => enqueued(job, args));
  await using doomed = new Child("test/fixtures/storm_job.ts", { env: world.env, args: ["doomed"] });
  await using survivor = new Child("test/fixtures/storm_job.ts", { env: world.env });
  const urls = await Promise.all([doomed, survivor].map(async (worker) => (await worker.says(/http:\S+/))[0]));
  const killed = doomed.says(/stuck/).then(() => (doomed.kill("SIGKILL"), urls.shift()));

  // The queue: each message is late by a random time, one in five comes twice, and what is not answered comes again.
  const endings = new Map<string, string[]>(envelopes.map(({ id }) => [id, []]));
  const deliver = async (envelope: JobEnvelope<Args>, delay: number): Promise<void> => {
    await sleep(delay);
    const url = urls[Math.floor(Math.random() * urls.length)];
    const outcome: JobOutcome<Args> | undefined = await fetch(url, { method: "POST", body: JSON.stringify(envelope) })
      .then((response) => response.json()).catch(() => undefined);
    if (!outcome) return deliver(envelope, 200);
    if (outcome.status === "deferred") return deliver(outcome.envelope, outcome.retryAfter);
    endings.get(envelope.id)!.push(outcome.status);
  };
  const copies = envelopes.flatMap((envelope, i) => i % 5 ? [envelope] : [envelope, envelope]);
  await Promise.all([killed, ...copies.map((copy) => deliver(copy, copy.args.n * 50 + Math.random() * 300))]);

  for (const { id, args } of envelopes) {
    // An ending that the killed worker recorded but never sent shows only as a duplicate.
    const final = endings.get(id)!.filter((status) => status !== "duplicate");
    assert(final.length <= 1 && final.every((status) => status === (args.failures > 2 ? "failed" : "done")));
  }
  const runs: Run[] = (doomed.stdout + survivor.stdout).split("\n").filter((line) => line[0] === "{")
    .map((line) => JSON.parse(line)).sort((a, b) => a.entered - b.entered);
  for (const [key, ofKey] of Map.groupBy(runs, (run) => run.key)) {
    ofKey.slice(1).forEach((run, i) => assert(run.entered >= ofKey[i].left && run.n >= ofKey[i].n, `key ${key}`));
  }
  const attempts = ({ key, n }: Args) => new Set(runs.filter((r) => r.key === key && r.n === n).map((r) => r.attempt));
  assertEquals(all.map((args) => attempts(args).size), all.map(({ failures }) => Math.min(failures + 1, 3)));
  // Any stretch of one window's length meets at most two windows.
  runs.slice(2 * RATE.limit).forEach((run, i) => assert(run.entered - runs[i].entered >= RATE.per * 0.9));
});
