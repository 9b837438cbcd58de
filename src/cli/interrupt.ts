import type { LockInfo } from "../lock/inspection.ts";
import type { Locker } from "../locker.ts";
import { printable } from "../support/printable.ts";
import type { Flags } from "./arguments.ts";
import { Failure } from "./failure.ts";
import type { Hints } from "./hints.ts";
import { json, print, tell } from "./output.ts";
import { patternHint } from "./search.ts";

/** Asks the key's interruptible holders and waiters to stop. It does not wait until they have. */
export async function interrupt(locker: Locker, key: string, flags: Flags, findHints: Hints): Promise<number> {
  if (flags.fence !== undefined && !/^\d+$/.test(flags.fence)) {
    throw new Failure(`--fence takes a number from the FENCE column of show: ${flags.fence}`);
  }
  const fence = flags.fence === undefined ? undefined : Number(flags.fence);
  const interrupted = await locker.interrupt(key, { reason: flags.reason, fence });
  const lock = interrupted ? undefined : await locker.inspect(key);
  print(flags.json ? json({ key, interrupted }) : printable(lock ? whyNobody(lock, fence) : `Interrupted ${key}.`));
  if (lock && !lock.holders.length && !lock.waiters.length) (await findHints()).forEach(tell);
  return 0;
}

function whyNobody({ key, holders, waiters }: LockInfo, fence?: number): string {
  if (!holders.length && !waiters.length) return `${key} was not held.${patternHint(key)}`;
  if (fence !== undefined && !holders.some((holder) => holder.fence === fence)) {
    return `No holder of ${key} has the fence ${fence}.`;
  }
  return `Nobody was interrupted: only an interruptible call can be. \`edge-lock release\` takes ${key} by force.`;
}
