import type { Engine } from "../lock/engine.ts";
import type { Lease } from "../lock/lease.ts";
import type { Settings } from "../lock/options.ts";
import type { CachedValue, Found } from "./cached_value.ts";

/** A value as its JSON, which is "" for undefined. */
export interface Value {
  json: string;
  age: Found["age"];
}

/** One call of `once`. */
export interface OnceCall {
  engine: Engine;
  cached: CachedValue;
  settings: Settings;
  /** When to give up, by `now()`. */
  end: number;
  stale: number;
  compute(lease: Lease, previousJson: string): unknown;
  keepFor(json: string): number;
  accepts(value: Value): boolean;
}
