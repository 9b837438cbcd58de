import type { Locker } from "../locker.ts";
import { printable } from "../support/printable.ts";
import type { Flags } from "./arguments.ts";
import { Failure } from "./failure.ts";
import { json, print } from "./output.ts";
import { patternHint } from "./search.ts";

/** Asks the key's interruptible holders and waiters to stop. It does not wait until they have. */
export async function interrupt(locker: Locker, key: string, flags: Flags): Promise<number> {
  if (flags.fence !== undefined && !/^\d+$/.test(flags.fence)) {
    throw new Failure(`--fence takes a number from the FENCE column of show: ${flags.fence}`);
  }
  const fence = flags.fence === undefined ? undefined : Number(flags.fence);
  const interrupted = await locker.interrupt(key, { reason: flags.reason, fence });
  if (flags.json) print(json({ key, interrupted }));
  else print(printable(interrupted ? `Interrupted ${key}.` : await whyNobody(locker, key, fence)));
  return 0;
}

async function whyNobody(locker: Locker, key: string, fence?: number): Promise<string> {
  const { holders, waiters } = await locker.inspect(key);
  if (!holders.length && !waiters.length) return `${key} was not held.${patternHint(key)}`;
  if (fence !== undefined && !holders.some((holder) => holder.fence === fence)) {
    return `No holder of ${key} has the fence ${fence}.`;
  }
  return `Nobody was interrupted: only an interruptible call can be. \`edge-lock release\` takes ${key} by force.`;
}
