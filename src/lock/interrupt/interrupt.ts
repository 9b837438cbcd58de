import { INTERRUPT } from "../../generated/lock.ts";
import { type Check, checkOptions, safeInteger, text } from "../../support/check.ts";
import { type Engine, soleDatabase } from "../engine.ts";
import { isKey } from "../options.ts";
import { RedisStore } from "../store/redis_store.ts";

/** Options for {@linkcode Locker.interrupt}. */
export interface InterruptOptions {
  /** Up to 256 bytes of text, which those who are interrupted find in `LockInterruptedError.reason`. */
  reason?: string;
  /** Interrupts only the holder that has this fencing token, and no waiter. */
  fence?: number;
}

const RULES: Record<keyof InterruptOptions, Check> = { reason: text(0, 256), fence: safeInteger(1) };

/** One request does it, unless the key is a crowd or the request was slow. See ../lua/interrupt.lua. */
export async function interrupt(engine: Engine, key: string, options: InterruptOptions): Promise<boolean> {
  isKey("key", key);
  const { reason, fence } = checkOptions(options, RULES);
  const database = soleDatabase(engine, "interrupt");
  const keys = [database.newMarker()];
  let last: { asked: boolean; upTo?: string; cursor?: string } = { asked: false, cursor: "0" };
  let asked = false;
  while (last.cursor) {
    const args = [{ reason, fence: fence?.toString(), upTo: last.upTo, cursor: last.cursor }];
    last = await new RedisStore(database).runOnLock<typeof last>(key, { script: INTERRUPT, keys, args });
    asked ||= last.asked;
  }
  return asked;
}
