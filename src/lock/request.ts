import { toJson } from "../support/json.ts";
import { type LockRequest, type Step, UNLIMITED } from "./store/protocol.ts";
import type { Settings } from "./options.ts";

/** Scripts print 14 digits, so a `maxHold` of decades counts as none. */
const LONGEST_MAX_HOLD = 1e12;
const LONGEST_LABEL = 200;

interface Wanted {
  /** How many of the keys to take, of which the last `also` are fixed. */
  count: number;
  also: number;
  step?: Step;
}

/** What the store is asked for, given a call's settings. */
export function toRequest(keys: string[], settings: Settings, { count, also, step }: Wanted): LockRequest {
  const { ttl, limit, permits, mode, owner, reentry, renew, maxHold, meta, fair, nested, localTurns } = settings;
  const isGroup = keys.length > 1;
  const isMixed = also > 0 && count < keys.length;
  const takesTurns = localTurns > 1;
  return {
    keys,
    ask: {
      ttl: Math.ceil(ttl),
      limit: Math.min(limit, UNLIMITED),
      permits,
      shared: mode === "shared" || undefined,
      owner,
      reentry: owner ? reentry ?? "join" : undefined,
      fixed: owner && !renew ? true : undefined,
      // Each turn has a `maxHold` of its own, which the process enforces.
      maxHold: maxHold < LONGEST_MAX_HOLD && !takesTurns ? Math.ceil(maxHold) : undefined,
      meta: meta === undefined ? meta : toJson("meta", meta),
      label: settings.label && [...settings.label].slice(0, LONGEST_LABEL).join("").replace(/\p{Cs}/gu, "?"),
      group: isGroup || undefined,
      size: isGroup && !isMixed ? keys.length : undefined,
      count: isGroup ? count : undefined,
      also: isMixed ? also : undefined,
      grace: settings.interruptible ? Math.ceil(settings.grace) : undefined,
      supersedes: settings.supersede || undefined,
      passes: !fair ? "all" : nested ? "groups" : undefined,
      within: settings.within,
      turns: takesTurns ? localTurns : undefined,
    },
    maxWaiters: Math.min(settings.maxWaiters, UNLIMITED),
    step,
  };
}
