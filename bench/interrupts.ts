import type { Lease, LockOptions } from "../mod.ts";
import { sleep, times } from "../test/support/wait.ts";
import { CONTENDERS } from "./contenders.ts";
import { table } from "./report.ts";
import { lockerOn, startRig } from "./rig.ts";
import { quantile, roundTrip } from "./workloads.ts";

const SAMPLES = 41;

const whenAborted = ({ signal }: Lease) =>
  new Promise<number>((resolve) => signal.onabort = () => resolve(performance.now()));

export async function interrupts(): Promise<string> {
  await using rig = await startRig(20);
  const [holder, other] = [lockerOn(rig), lockerOn(rig)];
  const rtt = await roundTrip(() => CONTENDERS["edge-lock"](rig));

  /** `stop` is given the time at which the holder's signal aborts, and gives the time that counts. */
  const median = async (stop: (aborted: Promise<number>) => Promise<number>) => {
    const samples = await Array.fromAsync(times(SAMPLES, (i) => i), async (i) => {
      const aborted = holder.withLock("k", whenAborted, { interruptible: true });
      await sleep(5 * rtt + i);
      const started = performance.now();
      return await stop(aborted) - started;
    });
    return (quantile(samples, 0.5) / rtt).toFixed(2);
  };
  const requests = async (options: LockOptions) =>
    (await rig.cost(() => holder.withLock("k", () => sleep(5 * rtt), options))).requests;

  return table([
    ["", "measured"],
    [
      "from `interrupt()` until the holder's signal aborts (round trips)",
      await median((aborted) => other.interrupt("k").then(() => aborted)),
    ],
    [
      "from a superseding call until it enters (round trips)",
      await median(() => other.withLock("k", () => performance.now(), { supersede: true })),
    ],
    ["requests of a plain holder", await requests({})],
    ["requests of an interruptible holder", await requests({ interruptible: true })],
  ]);
}
