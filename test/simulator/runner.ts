// One core's process of main.ts. It runs the seed that it is started with, and then each that it is sent.
import process from "node:process";
import { explain } from "./run.ts";
import { runSeed } from "./seeds.ts";

export interface Report {
  sections: number;
  failure?: string;
}

async function run(seed: number): Promise<void> {
  const { sections, violation } = await runSeed(seed);
  process.send!({ sections, failure: violation && explain(violation) } satisfies Report);
}

process.on("message", run);
await run(Number(Deno.args[0]));
