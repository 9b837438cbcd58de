// `deno task bench`: measures, then rewrites the tables in docs/performance.md and the chart beside it.
import { cpus } from "node:os";
import { drawChart } from "./chart.ts";
import { CONTENDERS } from "./contenders.ts";
import { type Results, tables } from "./report.ts";
import { type Rig, startRig } from "./rig.ts";
import * as workloads from "./workloads.ts";

const names = Object.keys(CONTENDERS);

async function compare(rig: Rig, delay: number): Promise<Record<string, workloads.Figures>> {
  const figures = Object.fromEntries(names.map((name) => [name, {} as workloads.Figures]));
  const connect = (name: string) => () => CONTENDERS[name](rig);

  // Rates that lie close together are taken in turns, after one turn to warm up, and the median is kept.
  for (const workload of delay ? [workloads.freeKey] : [workloads.freeKey, workloads.fullSpeed]) {
    const turns: workloads.Figures[][] = [];
    while (turns.length < 10) turns.push(await Array.fromAsync(names, (name) => workload(rig, connect(name))));
    names.forEach((name, i) => {
      for (const figure of Object.keys(turns[0][i])) {
        figures[name][figure] = workloads.quantile(turns.slice(1).map((turn) => turn[i][figure]), 0.5);
      }
    });
    await rig.command("FLUSHDB");
  }
  for (const name of names) {
    console.error(`${delay} ms: ${name}`);
    const roundTrip = await workloads.roundTrip(connect(name));
    Object.assign(
      figures[name],
      { roundTrip },
      await workloads.handOver(connect(name), roundTrip),
      await workloads.contended(rig, connect(name), roundTrip),
      delay ? await workloads.longWait(rig, connect(name)) : {},
    );
  }
  return figures;
}

/** The ticks in which this machine had work, and those of them that a hypervisor gave to others. Linux only. */
function cpuTicks(): { busy: number; stolen: number } {
  if (Deno.build.os !== "linux") return { busy: 0, stolen: 0 };
  const [user, nice, system, , , irq, softIrq, stolen] = Deno.readTextFileSync("/proc/stat").match(/\d+/g)!.map(Number);
  return { busy: user + nice + system + irq + softIrq + stolen, stolen };
}

const atStart = cpuTicks();
await using near = await startRig(0);
await using far = await startRig(20);
const [, redis] = /redis_version:(\S+)/.exec(await near.command("INFO", "server") as string)!;
const results: Results = {
  machine: `${navigator.hardwareConcurrency} cores (${cpus()[0].model}), Deno ${Deno.version.deno}, Redis ${redis}`,
  near: await compare(near, 0),
  far: await compare(far, 20),
  queues: { 100: await workloads.longQueue(near, 100), 1000: await workloads.longQueue(near, 1000) },
  heaps: await workloads.memory(near),
  stolen: (cpuTicks().stolen - atStart.stolen) / (cpuTicks().busy - atStart.busy),
};

const text = tables(results);
console.log(text);
const page = new URL("../docs/performance.md", import.meta.url);
const before = await Deno.readTextFile(page);
await Deno.writeTextFile(
  page,
  before.replace(/(?<=<!-- results -->)[^]*(?=<!-- \/results -->)/, () => `\n\n${text}\n\n`),
);
await Deno.writeTextFile(new URL("performance.svg", page), await drawChart(results.far));
await new Deno.Command(Deno.execPath(), { args: ["fmt", "--quiet", "docs/performance.md"] }).output();
