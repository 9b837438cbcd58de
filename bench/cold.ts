// A new instance's first lock, on a database that has the scripts.
import { readdirSync, readFileSync } from "node:fs";
import { bundle, runScript } from "../test/support/workerd.ts";
import { table } from "./report.ts";
import { type Rig, startRig } from "./rig.ts";
import { type Figures, quantile } from "./workloads.ts";

const SAMPLES = 21;
const PROGRAMS = { "edge-lock": "edge_lock", "@upstash/lock": "upstash_lock" };
const ROWS: Record<string, [label: string, decimals: number]> = {
  requests: ["requests", 0],
  bytes: ["bytes sent", 0],
  time: ["time, in a new Deno process (ms)", 1],
  processor: ["processor time, in a new workerd (ms)", 2],
};

async function inNewProcess(rig: Rig, file: string): Promise<Figures> {
  const program = `import worker from ${JSON.stringify(file)};
    const request = new Request("http://app.invalid", { method: "POST" });
    console.log(await (await worker.fetch(request, ${JSON.stringify({ url: rig.url, token: rig.token })})).text());`;
  let time = NaN;
  const { requests, bytes } = await rig.cost(async () => {
    const { stdout } = await new Deno.Command(Deno.execPath(), { args: ["eval", program] }).output();
    time = parseFloat(new TextDecoder().decode(stdout));
  });
  return { requests, bytes, time };
}

/** Milliseconds that the threads of this process's workerd have run for, by the Linux scheduler's count. */
function workerdTime(): number {
  const threadsOf = (pid: string | number) => readdirSync(`/proc/${pid}/task`).map((id) => `/proc/${pid}/task/${id}`);
  const children = threadsOf(Deno.pid).flatMap((path) => readFileSync(`${path}/children`, "utf8").match(/\d+/g) ?? []);
  const workerd = children.findLast((pid) => readFileSync(`/proc/${pid}/comm`, "utf8").startsWith("workerd"))!;
  return threadsOf(workerd).reduce((sum, path) => sum + parseInt(readFileSync(`${path}/schedstat`, "utf8")), 0) / 1e6;
}

async function inNewWorkerd({ url, token }: Rig, script: string): Promise<Figures> {
  await using worker = await runScript(script, { bindings: { url, token }, compatibilityDate: "2025-01-01" });
  // This warms Miniflare's own Workers, which stand in front, and runs nothing of the lock.
  for (let i = 0; i < 3; i++) await (await fetch(worker.url)).text();
  const before = workerdTime();
  const response = await fetch(worker.url, { method: "POST" });
  if (!response.ok) throw new Error(await response.text());
  await response.text();
  return { processor: workerdTime() - before };
}

export async function cold(): Promise<string> {
  await using rig = await startRig(55);
  const libraries = await Array.fromAsync(Object.values(PROGRAMS), async (name) => {
    const file = `bench/first_lock/${name}.ts`;
    return { file: import.meta.resolve(`../${file}`), script: await bundle(file), samples: [] as Figures[] };
  });
  // The libraries take turns, and the first turn loads the scripts.
  for (let turn = 0; turn <= SAMPLES; turn++) {
    for (const { file, script, samples } of libraries) {
      const sample = { ...await inNewProcess(rig, file), ...await inNewWorkerd(rig, script) };
      if (turn) samples.push(sample);
    }
  }
  const rows = Object.entries(ROWS).map(([name, [label, decimals]]) => {
    const [ours, theirs] = libraries.map(({ samples }) => quantile(samples.map((sample) => sample[name]), 0.5));
    return [label, ours.toFixed(decimals), theirs.toFixed(decimals), (ours / theirs).toFixed(2)];
  });
  return table([["a new instance's first lock", ...Object.keys(PROGRAMS), "ratio"], ...rows]);
}
