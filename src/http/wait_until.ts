import type { WaitUntil } from "../lock/options.ts";

/** The first of `places` that has a `waitUntil` method, or else Supabase's. */
export function findWaitUntil(places: unknown[]): WaitUntil | undefined {
  const all = [...places, (globalThis as { EdgeRuntime?: unknown }).EdgeRuntime];
  return all.find((place) => typeof (place as { waitUntil?: unknown })?.waitUntil === "function") as WaitUntil;
}
