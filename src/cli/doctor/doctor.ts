import type { Redis } from "@upstash/redis";
import { printable } from "../../support/printable.ts";
import type { Flags } from "../arguments.ts";
import type { Credentials } from "../credentials.ts";
import { toFailure } from "../failure.ts";
import { json, paint } from "../output.ts";
import { VERSION } from "../version.ts";
import { featureChecks } from "./features.ts";
import type { Finding } from "./finding.ts";
import { platformChecks } from "./platform.ts";

const COLOURS = { ok: "green", warn: "yellow", fail: "red" } as const;

/** Runs each check in turn, under a prefix of its own, on keys that soon expire. A `fail` gives the status 1. */
export async function doctor(redis: Redis, credentials: Credentials, flags: Flags): Promise<number> {
  const prefix = `${(flags.prefix ?? "edge-lock").slice(0, 200)}:doctor-${crypto.randomUUID().slice(0, 8)}`;
  const all = { ...await platformChecks(redis, prefix, credentials.url.origin), ...featureChecks(redis, prefix) };

  const checks: (Finding & { name: string })[] = [];
  for (const [name, check] of Object.entries(all)) {
    const { verdict, detail } = await Promise.resolve().then(check)
      .catch((error): Finding => ({ verdict: "fail", detail: toFailure(error, credentials).message }));
    checks.push({ name, verdict, detail });
    if (flags.json) continue;
    console.log(`${paint(COLOURS[verdict], verdict.padEnd(4))}  ${name.padEnd(11)}  ${printable(detail)}`);
  }
  const ok = checks.every(({ verdict }) => verdict !== "fail");
  if (flags.json) console.log(json({ version: VERSION, ok, checks }));
  return ok ? 0 : 1;
}
