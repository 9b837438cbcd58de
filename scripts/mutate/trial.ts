import { spawn } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import process from "node:process";
import { createInterface } from "node:readline";
import config from "../../deno.json" with { type: "json" };
import { copyProject, type Mutant, plant } from "./mutant.ts";
import type { TimedTest } from "./ranking.ts";
import type { Report, Test } from "./runner.ts";

/** A test has hung if it takes five times as long as usual, and this much more. */
const GRACE = 5_000;

interface Run {
  passed: TimedTest[];
  failed?: Test;
}

/** A copy of the project, in which one mutant at a time is tried. */
export class Copy implements Disposable {
  #folder = mkdtempSync(`${tmpdir()}/edge-lock-`);

  constructor() {
    copyProject(this.#folder);
    const imports = { ...config.imports, "@std/assert": "./test/support/assert.ts" };
    writeFileSync(`${this.#folder}/deno.json`, JSON.stringify({ ...config, imports }));
  }

  /** Runs a share of the tests on the code as it is, and gives their times. */
  async timeTests(part: number, parts: number): Promise<TimedTest[]> {
    const { passed, failed } = await this.#run([`${part}`, `${parts}`], () => 300_000);
    if (failed) throw new Error(`This test fails without any mutant: ${failed.name}`);
    return passed;
  }

  /** Gives the first of the tests that the mutant fails, if there is one. A failure has to repeat in a new process. */
  async try(mutant: Mutant, tests: TimedTest[]): Promise<Test | undefined> {
    const undo = plant(mutant, this.#folder);
    try {
      let doubted: Test | undefined;
      for (let rest = tests;;) {
        writeFileSync(`${this.#folder}/order.json`, JSON.stringify(rest));
        const { passed, failed } = await this.#run(["order.json"], (position) => 5 * rest[position].ms + GRACE);
        if (doubted && passed.length) console.log(`FLAKY   ${doubted.name}`);
        if (!failed || !passed.length) return failed;
        doubted = failed;
        rest = rest.slice(passed.length);
      }
    } finally {
      undo();
    }
  }

  [Symbol.dispose](): void {
    rmSync(this.#folder, { recursive: true });
  }

  async #run(args: string[], limitAt: (position: number) => number): Promise<Run> {
    // In a process group of its own, so that its servers end with it.
    const child = spawn(Deno.execPath(), ["run", "-A", "scripts/mutate/runner.ts", ...args], {
      cwd: this.#folder,
      detached: true,
      // Only a failure without a mutant is worth reading.
      stdio: ["ignore", "pipe", args.length === 1 ? "ignore" : "inherit"],
    });
    const endGroup = () => {
      try {
        process.kill(-child.pid!, "SIGKILL");
      } catch { /* It has left nothing behind. */ }
    };
    const exited = new Promise((resolve) => child.once("exit", resolve)).finally(endGroup);
    const passed: TimedTest[] = [];
    let latest: Test | undefined;
    let hung: ReturnType<typeof setTimeout> | undefined;
    for await (const line of createInterface(child.stdout)) {
      if (!line.startsWith("REPORT ")) continue;
      const report: Report = JSON.parse(line.slice("REPORT ".length));
      if ("passed" in report) passed.push({ ...report.passed, ms: report.ms });
      else {
        latest = report.started;
        clearTimeout(hung);
        hung = setTimeout(endGroup, limitAt(passed.length));
      }
    }
    clearTimeout(hung);
    if (!latest) throw new Error("The tests did not start");
    return { passed, failed: await exited === 0 ? undefined : latest };
  }
}
