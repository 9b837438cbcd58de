// `deno task simulate [SECTIONS | TIME]`: runs seeds on every core, from SEED or a new one, until that many critical
// sections have run or that time, such as 30s or 10m, has passed. It reports each seed that fails, and goes on.
// JOBS=1 uses one core, and `deno task simulate 0` replays one seed.
import { fork } from "node:child_process";
import { clearTimeout, setTimeout } from "node:timers";
import { fileURLToPath } from "node:url";
import { times } from "../support/wait.ts";
import type { Report } from "./runner.ts";

/** A seed takes a second or so. */
const PATIENCE = 300_000;

const [, amount, unit] = /^(\d+)([sm]?)$/.exec(Deno.args[0] ?? "200000") ?? [];
if (!amount) throw new RangeError(`Give a number of critical sections, or a time such as 60s: ${Deno.args[0]}`);
const first = Number(Deno.env.get("SEED") ?? Math.floor(Math.random() * 1e9));
const jobs = Number(Deno.env.get("JOBS") ?? navigator.hardwareConcurrency);
if (!Number.isSafeInteger(first) || !(jobs >= 1)) throw new RangeError("SEED and JOBS must be whole numbers");

const started = performance.now();
const seconds = () => (performance.now() - started) / 1000;
const failed: number[] = [];
let sections = 0;
let next = first;

function takeSeed(): number | undefined {
  const progress = unit ? seconds() / (unit === "m" ? 60 : 1) : sections;
  return next === first || progress < Number(amount) ? next++ : undefined;
}

function record(seed: number, { sections: more, failure }: Report): void {
  sections += more;
  if (failure) {
    failed.push(seed);
    console.error(`${failure}\nReplay it with: SEED=${seed} deno task simulate 0\n`);
  }
  if ((seed - first) % 500 === 499) console.log(`${sections} critical sections so far, ${failed.length} seeds failed`);
}

/** Runs seeds in a process of their own, until there are none left or one of them ends it. */
function runFrom(seed: number): Promise<void> {
  const runner = fork(fileURLToPath(import.meta.resolve("./runner.ts")), [String(seed)]);
  const watchdog = setTimeout(() => runner.kill("SIGKILL"), PATIENCE);
  let current: number | undefined = seed;
  runner.on("message", (report: Report) => {
    record(current!, report);
    watchdog.refresh();
    current = takeSeed();
    if (current === undefined) runner.kill();
    else runner.send(current);
  });
  return new Promise((resolve) =>
    runner.once("exit", () => {
      clearTimeout(watchdog);
      if (current !== undefined) record(current, { sections: 0, failure: "Broken: the run crashed, or did not end" });
      resolve();
    })
  );
}

await Promise.all(times(jobs, async () => {
  for (let seed = takeSeed(); seed !== undefined; seed = takeSeed()) await runFrom(seed);
}));
const verdict = failed.length ? `${failed.length} failed: ${failed.join(", ")}` : "no violation";
console.log(`${sections} critical sections in ${Math.round(seconds())} s, seeds ${first} to ${next - 1}, ${verdict}`);
Deno.exitCode = failed.length ? 1 : 0;
