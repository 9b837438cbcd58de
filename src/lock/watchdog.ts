import type { Grant, Store, Term } from "../store/types.ts";
import { after, ignore, stamp } from "../time.ts";
import type { Emit } from "./events.ts";
import type { Settings } from "./options.ts";
import { timeLeft } from "./term.ts";

export interface Watchdog {
  /** Reads the clock, and declares the loss if the timer has not had the chance to. */
  remaining(): number;
  /** Sets the time left to `ttl` if `exact`, else to at least that. A loss goes to `onLost`; a failure is thrown. */
  renew(ttl: number, exact: boolean): Promise<void>;
  stop(): void;
}

/**
 * Keeps one lease's clock: renews in time, and declares the loss when it could not. It keeps `grant` up to date with
 * what the store answers. `seq` is the number of the last renewal so far.
 */
export function startWatchdog(
  store: Store,
  grant: Grant,
  settings: Settings,
  emit: Emit,
  seq: number,
  onLost: (why: string, cause?: unknown) => void,
): Watchdog {
  let cancelTimer = ignore;
  let stopped = false;
  /** Stops waiting for the watchdog's own renewals, so that their deadlines do not outlive the lease. */
  let requests: AbortController | undefined;
  /** The last renewal that may have shortened the lease. Answers to earlier ones are out of date. */
  let shortened = 0;
  let lastFailure: unknown;

  function stop(): void {
    stopped = true;
    cancelTimer();
    requests?.abort();
  }

  function lose(why: string, cause?: unknown): void {
    stop();
    onLost(why, cause);
  }

  function remaining(): number {
    if (stopped) return 0;
    const left = timeLeft(grant.term);
    if (!left) lose(grant.term.final ? "it reached maxHold" : "it was not renewed in time", lastFailure);
    return left;
  }

  async function renew(ttl: number, exact: boolean, signal?: AbortSignal): Promise<void> {
    if (!remaining()) return;
    const mine = ++seq;
    if (exact) {
      // The store may shorten the lease without our ever hearing back, so stop believing in the longer one first.
      shortened = mine;
      const shorter = { from: stamp(), span: ttl };
      if (timeLeft(shorter) < timeLeft(grant.term)) adopt(shorter);
    }
    const renewed = await store.renew(grant, { ttl: Math.ceil(ttl), seq: mine, exact }, { signal });
    grant.provisional = false;
    if (!renewed?.alone) grant.idle = undefined;
    if (!remaining()) return;
    if (!renewed) return lose("the store no longer has it");
    seq = Math.max(seq, renewed.seq);
    lastFailure = undefined;
    if (mine < shortened) return;
    const longer = timeLeft(renewed.term) > timeLeft(grant.term) ? renewed.term : grant.term;
    adopt({ ...longer, final: renewed.term.final });
    emit({ type: "renewed", fence: grant.fence });
  }

  function adopt(term: Term): void {
    grant.term = term;
    const left = timeLeft(term);
    arm(left, left - Math.min(left, settings.ttl) * 2 / 3);
  }

  function renews(): boolean {
    return settings.renew && !grant.term.final;
  }

  function arm(left: number, untilRenewal: number): void {
    cancelTimer();
    cancelTimer = after(Math.ceil(renews() ? Math.min(untilRenewal, left) : left), tick);
  }

  // The retry is set before the answer comes, so that a renewal that hangs is survived like one that fails.
  function tick(): void {
    const left = remaining();
    if (!left) return;
    arm(left, Math.max(Math.min(left / 2, 5_000), 15));
    if (!renews()) return;
    renew(settings.ttl, false, (requests ??= new AbortController()).signal).catch((error) => {
      if (stopped) return;
      lastFailure = error;
      emit({ type: "error", during: "renew", error });
    });
  }

  adopt(grant.term);
  return { remaining, renew, stop };
}
