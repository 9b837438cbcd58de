import type { HeldLease } from "../lock/held_lease.ts";
import { after, ignore, within } from "../support/time.ts";
import { letTimersRun } from "./bodies.ts";

/** A body that nobody starts to read in this time was dropped, as by an outer middleware, and counts as a hang-up. */
const UNREAD = 10_000;

interface Following {
  drain: number;
  onHangUp(): void;
  finish(cutOff: boolean): Promise<void>;
}

/**
 * Passes the response's body through, and calls `finish` once whatever writes it has ended. The client sees the end
 * of the body after `finish` resolves, and an error if the lease is lost first.
 *
 * A stream's writer may run on after the client hangs up, and cancelling their stream would hide when they end.
 * So the body is read on for up to `drain` milliseconds; `finish` is told if it had to be cut off.
 */
export function followBody(
  response: Response,
  lease: HeldLease,
  { drain, onHangUp, finish }: Following,
): Response {
  const source = response.body!.getReader();
  let ending: Promise<void> | undefined;
  let stopTimer = ignore;
  const end = (cutOff = false) => {
    stopTimer();
    return ending ??= finish(cutOff);
  };

  const readToEnd = async () => {
    for (let chunks = 1; !(await source.read()).done; chunks++) await letTimersRun(chunks);
    return false;
  };

  let abandoned = false;
  const abandon = async (reason: unknown) => {
    abandoned = true;
    if (!ending) onHangUp();
    stopTimer();
    end(await within(readToEnd().catch(() => false), drain, () => true));
    source.cancel(reason).catch(ignore);
  };

  const body = new ReadableStream<Uint8Array>({
    start(controller) {
      stopTimer = after(UNREAD, () => {
        const error = new Error("the response's body was not read in time");
        controller.error(error);
        abandon(error);
      });
      const signal = lease.lossSignal;
      signal.addEventListener("abort", () => {
        controller.error(signal.reason);
        source.cancel(signal.reason).catch(ignore);
        // A turn later, since the abort may come from inside `finish`.
        queueMicrotask(end);
      });
    },
    async pull(controller) {
      stopTimer();
      const chunk = await source.read().catch((error) => end().then(() => Promise.reject(error)));
      if (abandoned) return;
      if (!chunk.done) return controller.enqueue(chunk.value);
      await end();
      controller.close();
    },
    cancel: (reason) => void abandon(reason),
  }, { highWaterMark: 0 });
  return new Response(body, response);
}
