import { defineJob, type JobOptions } from "../mod.ts";
import { drain } from "../test/jobs/backlog.ts";
import { sleep } from "../test/support/wait.ts";
import { columns } from "./report.ts";
import { lockerOn, startRig } from "./rig.ts";

export async function backlogs(): Promise<string> {
  await using rig = await startRig(20);
  const measure = async (count: number, ideal: number, options: Omit<JobOptions<number, unknown>, "name">) => {
    const { each, ms } = await drain(defineJob(lockerOn(rig), { name: crypto.randomUUID(), ...options }), count);
    return { "deliveries a job": each.toFixed(2), "time / ideal": (ms / ideal).toFixed(2) };
  };
  const rated = { rate: { limit: 5, per: 400 }, run() {} };
  const ordered = { ordered: true, key: () => "all", run: () => sleep(1_000) };
  const tables = await Promise.all([
    columns("jobs at 5 in 400 ms", [50, 100, 1_000], (count) => measure(count, (count / 5 - 1) * 400, rated)),
    columns("ordered jobs of 1 s", [10, 30, 60], (count) => measure(count, count * 1_000, ordered)),
  ]);
  return tables.join("\n\n");
}
