import type { LockBusyError, LockLostError } from "../errors.ts";
import { ignore } from "../time.ts";
import type { LockOptions, WaitUntil } from "./options.ts";

/**
 * One step in the life of a lock. It never carries a token.
 *
 * A wait ends with one of `acquired`, `busy`, `cancelled`, or `error` during `"acquire"`.
 * A lease ends with `released`, `lost`, or `error` during `"release"`, unless it is detached.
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
    /** Milliseconds from the call to the grant, or so far. */
    waited: number;
    /** Milliseconds since the grant, or 0 before it. */
    held: number;
  }
  & (
    | { type: "queued" | "cancelled" }
    | { type: "acquired" | "renewed" | "released"; fence: number }
    | { type: "busy"; error: LockBusyError }
    | { type: "lost"; fence: number; error: LockLostError }
    | { type: "error"; during: "acquire" | "renew" | "release" | "background"; error: unknown }
  );

/** The part of an event that depends on its type. */
type Detail<E = LockEvent> = E extends LockEvent ? Omit<E, Exclude<keyof LockEvent, "type">> : never;

/** Hears events. Its errors are dropped. A promise that it returns is given to `waitUntil`, and never awaited. */
export type LockListener = (event: LockEvent) => unknown;

/** One acquisition's way out to the listeners and the platform. Nothing that they do comes back as an error. */
export class Reporter {
  #id?: string;
  #started: number;
  #granted?: number;

  constructor(private listeners: LockListener[], private keys: string[], private options: LockOptions) {
    this.#started = listeners.length && performance.now();
  }

  granted(keys: string[]): void {
    this.keys = keys;
    this.#granted = this.listeners.length && performance.now();
  }

  emit(detail: Detail): void {
    if (!this.listeners.length) return;
    const now = performance.now();
    const granted = this.#granted ?? now;
    const event: LockEvent = {
      ...detail,
      id: this.#id ??= crypto.randomUUID(),
      key: this.keys[0],
      keys: [...this.keys],
      tags: { ...this.options.tags },
      waited: granted - this.#started,
      held: now - granted,
    };
    for (const listener of this.listeners) {
      try {
        const result = listener(event);
        if (result instanceof Promise) this.keepAlive(result.catch(ignore));
      } catch { /* A listener must not harm the lock. */ }
    }
  }

  /** `work` must not reject. */
  keepAlive(work: Promise<unknown>): void {
    keepAlive(this.options.waitUntil, work);
  }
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
