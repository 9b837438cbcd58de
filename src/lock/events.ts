import type { LockBusyError, LockInterruptedError, LockLostError } from "./errors.ts";
import { ignore, now } from "../support/time.ts";
import type { LockOptions, WaitUntil } from "./options.ts";

/**
 * One step in the life of a lock. It never carries a token.
 *
 * A wait ends with `acquired`, `busy`, `cancelled`, `error` during `"acquire"`, or `interrupted` with no `fence`.
 * A lease ends with `released`, `lost`, or `error` during `"release"`, unless it is detached. Its own `interrupted`
 * has its `fence`, and ends nothing.
 */
export type LockEvent =
  & {
    /** The same for all events of one acquisition. */
    id: string;
    /** The first of `keys`. */
    key: string;
    /** The keys asked for, or once there is a lease, the keys held. */
    keys: readonly string[];
    /** The call's `tags`. */
    tags: Readonly<Record<string, string>>;
    /** Milliseconds from the call until it acquired the lock, or so far. */
    waited: number;
    /** Milliseconds since it acquired the lock, or 0 before it. */
    held: number;
  }
  & (
    | { type: "queued" | "cancelled" }
    | { type: "acquired" | "renewed" | "released"; fence: number }
    | { type: "busy"; error: LockBusyError }
    | { type: "interrupted"; fence?: number; reason: string | undefined; error: LockInterruptedError }
    | { type: "lost"; fence: number; error: LockLostError }
    | { type: "error"; during: "acquire" | "renew" | "release" | "background"; error: unknown }
  );

/** The part of an event that depends on its type. */
type Detail<E = LockEvent> = E extends LockEvent ? Omit<E, Exclude<keyof LockEvent, "type">> : never;

/** Hears events. Its errors are dropped. A promise that it returns is given to `waitUntil`, and never awaited. */
export type LockListener = (event: LockEvent) => unknown;

/** Reports one step of an acquisition. The step that is its grant also says which keys were `taken`. */
export type Emit = (detail: Detail, taken?: string[]) => void;

/** One acquisition's way out to the listeners. Nothing that they do comes back as an error. */
export function emitter(listeners: LockListener[], keys: string[], { tags, waitUntil }: LockOptions): Emit {
  if (!listeners.length) return ignore;
  const id = crypto.randomUUID();
  const started = now();
  let granted: number | undefined;
  return (detail, taken) => {
    const at = now();
    if (taken) [keys, granted] = [taken, at];
    const held = at - (granted ?? at);
    const waited = (granted ?? at) - started;
    const event: LockEvent = { ...detail, id, key: keys[0], keys: [...keys], tags: { ...tags }, waited, held };
    for (const listener of listeners) {
      try {
        const result = listener(event);
        if (result instanceof Promise) keepAlive(waitUntil, result.catch(ignore));
      } catch { /* A listener must not harm the lock. */ }
    }
  };
}

/** Says whether the platform took the work on. `work` must not reject, which would fail a queue batch. */
export function keepAlive(waitUntil: WaitUntil | undefined, work: Promise<unknown>): boolean {
  try {
    if (typeof waitUntil === "function") waitUntil(work);
    else waitUntil?.waitUntil(work);
    return waitUntil !== undefined;
  } catch {
    return false;
  }
}
