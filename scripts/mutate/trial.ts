import { spawn } from "node:child_process";
import process from "node:process";
import { type Mutant, plant } from "./mutant.ts";

/** The parts of test/, each with the source files for which it goes first. */
const SUITES: Record<string, RegExp> = {
  lock: /^$/,
  "property_test.ts": /event_stream/,
  protocol: /crowd|local_turn|fast\//,
  family: /quorum/,
  faults: /rest|failure|knowledge|client|stream/,
  coordination: /once|cache|burst|latch|contend/,
  jobs: /job/,
  http: /request_|steps\/request|responses/,
  hono: /^$/,
  observe: /stats|inspect|snapshot|events/,
  formats: /handle|formats/,
  cli: /probe/,
  simulator: /^$/,
};

/** A test that has been silent for this long has hung. */
const SILENCE = 60_000;

/** Gives the test that the mutant fails, or undefined if it survives them all. */
export async function tryMutant(mutant: Mutant): Promise<string | undefined> {
  const folder = await Deno.makeTempDir();
  try {
    plant(mutant, folder);
    const isNear = (suite: string) => Number(SUITES[suite].test(mutant.file));
    for (const suite of Object.keys(SUITES).sort((a, b) => isNear(b) - isNear(a))) {
      const failure = await firstFailure(folder, suite);
      if (failure) return failure;
    }
  } finally {
    await Deno.remove(folder, { recursive: true });
  }
}

function firstFailure(cwd: string, suite: string): Promise<string | undefined> {
  const args = ["task", "-q", "test", "--no-check", `test/${suite}`];
  // In a process group of its own, so that its servers end with it.
  const child = spawn(Deno.execPath(), args, {
    cwd,
    detached: true,
    env: { ...process.env, NO_COLOR: "1", DENO_JOBS: "1" },
  });
  let output = "";
  let failure: string | undefined;
  const fail = (why: string) => {
    if (!failure) process.kill(-child.pid!, "SIGKILL");
    failure ??= why;
  };
  const silence = setTimeout(() => fail(`test/${suite} hung`), SILENCE) as unknown as NodeJS.Timeout;
  child.stderr.resume();
  child.stdout.on("data", (text) => {
    silence.refresh();
    output += text;
    const [, name] = /^(.*) \.\.\. FAILED/m.exec(output) ?? [];
    if (name) fail(name);
  });
  return new Promise((resolve) =>
    child.once("exit", (code) => {
      clearTimeout(silence);
      resolve(failure ?? (code ? `test/${suite} failed` : undefined));
    })
  );
}
