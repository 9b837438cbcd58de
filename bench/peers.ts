import { drawChart } from "./chart.ts";
import { CONTENDERS } from "./contenders.ts";
import { tables } from "./report.ts";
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

/** edge-lock beside its peers. It also redraws the chart. */
export async function peers(): Promise<string> {
  await using near = await startRig(0);
  await using far = await startRig(20);
  const results = {
    near: await compare(near, 0),
    far: await compare(far, 20),
    queues: { 100: await workloads.longQueue(near, 100), 1000: await workloads.longQueue(near, 1000) },
    heaps: await workloads.memory(near),
  };
  await Deno.writeTextFile(new URL("./chart.svg", import.meta.url), await drawChart(results.far));
  return tables(results);
}
