import { callable, checkOptions } from "../support/check.ts";
import { LockBusyError } from "./errors.ts";
import { type Engine, runUnder } from "./engine.ts";
import { isKeySource, type Keys, LOCK_RULES, type LockOptions, toKeys } from "./options.ts";

/** Options for {@linkcode Locker.wrap}. */
export interface WrapOptions<Args extends unknown[], Busy = never> extends LockOptions {
  /** The key, or a function from the call's arguments to it. If that gives null, the call runs without the lock. */
  key: Keys | ((...args: Args) => Keys | null | PromiseLike<Keys | null>);
  /** Gives the call's result if the key is busy, in place of the error. */
  onBusy?: (error: LockBusyError, ...args: Args) => Busy;
}

/** The type of a wrapped function: an async one's own, or else the same with a promise for its result. */
export type Wrapped<Fn extends (...args: never[]) => unknown> = ReturnType<Fn> extends Promise<unknown> ? Fn
  : (this: ThisParameterType<Fn>, ...args: Parameters<Fn>) => Promise<Awaited<ReturnType<Fn>>>;

const RULES = { ...LOCK_RULES, key: isKeySource, onBusy: callable };

export function wrap<Args extends unknown[]>(
  engine: Engine,
  fn: (...args: Args) => unknown,
  options: WrapOptions<Args, unknown>,
): (...args: Args) => Promise<unknown> {
  callable("fn", fn);
  const { key, onBusy, ...rest } = checkOptions(options, RULES, ["key"]);
  const settings = engine.settings(rest);
  return async function (this: unknown, ...args) {
    const keys = typeof key === "function" ? await key(...args) : key;
    if (keys === null) return await fn.apply(this, args);
    let lease;
    try {
      lease = await engine.acquire(toKeys(keys), settings);
    } catch (error) {
      if (onBusy && error instanceof LockBusyError) return await onBusy.call(this, error, ...args);
      throw error;
    }
    return await runUnder(lease, () => fn.apply(this, args));
  };
}
