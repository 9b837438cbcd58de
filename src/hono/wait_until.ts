import type { Context } from "hono";
import type { WaitUntil } from "../lock/options.ts";

/** Finds the object that has `waitUntil`, on Workers, Netlify or Supabase. */
export function findWaitUntil(c: Context): WaitUntil | undefined {
  let workers: unknown;
  try {
    workers = c.executionCtx;
  } catch { /* Hono throws where there is none. */ }
  const places = [workers, c.env?.context, (globalThis as { EdgeRuntime?: unknown }).EdgeRuntime];
  return places.find((place) => typeof (place as { waitUntil?: unknown })?.waitUntil === "function") as WaitUntil;
}
