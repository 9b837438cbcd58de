// The two ways into a burst. Each finds its place, and then takes part until a run has had the item there.
import { deferred } from "../support/inbox.ts";
import { ignore, now, within } from "../support/time.ts";
import { keepAlive } from "../lock/events.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Wait } from "./burst_wait.ts";
import { REPORT_AFTER, takePart, type Work } from "./runner.ts";

export interface BurstCall extends Omit<Wait, "roundTrip"> {
  work: Work;
}

/** Says whether this caller ran the burst. */
export function addItem(call: BurstCall, json: string): Promise<boolean> {
  const { burst, settings: { signal, waitUntil }, work } = call;
  signal?.throwIfAborted();
  const started = now();
  const ran = burst.add(json, signal).then((place) => takePart({ ...call, roundTrip: now() - started }, work, place));
  keepAlive(waitUntil, ran.catch(ignore));
  return ran;
}

/** Says whether there was anything to run. A run of this caller's own goes on in the background. */
export async function flush(call: BurstCall): Promise<boolean> {
  const { burst, settings: { signal, waitUntil }, work } = call;
  signal?.throwIfAborted();
  const started = now();
  const place = await within(burst.flush(), Infinity, () => undefined, signal);
  if (!place) return false;

  const running = deferred<void>();
  let ownLease: HeldLease | undefined;
  const run: Work["run"] = (items, lease) => {
    ownLease = lease;
    running.resolve();
    return work.run(items, lease);
  };
  const ended = takePart({ ...call, roundTrip: now() - started }, { ...work, run }, place).then(ignore, (error) => {
    if (!ownLease) throw error;
    ownLease.report(error);
  });
  keepAlive(waitUntil, ended.catch(ignore));
  // As for any caller, a short run has ended by the time that it hears of it.
  await Promise.race([ended, running.promise.then(() => within(ended, REPORT_AFTER, ignore))]);
  return true;
}
