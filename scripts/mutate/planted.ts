import { readFileSync } from "node:fs";
import { type Mutant, ROOT } from "./mutant.ts";

function mutant(file: string, original: string, replacement: string): Mutant {
  const start = readFileSync(ROOT + file, "utf8").indexOf(original);
  if (start < 0) throw new Error(`${file} no longer has ${original}`);
  return { file, start, end: start + original.length, replacement };
}

/** Mistakes that break a guarantee, and that no small operator makes. */
export const PLANTED = {
  "no drift margin": mutant(
    "src/lock/store/grant.ts",
    "span - span / 100 - Math.min(Math.max(span / 10, 3), 50)",
    "span",
  ),
  "one holder too many": mutant(
    "src/lock/lua/lib/admission.lua",
    "tally.permits + ask.permits <=",
    "tally.permits <=",
  ),
  "no owner check on release": mutant(
    "src/lock/lua/lib/release.lua",
    "local holder = Holders.find(record, Request.token)",
    "local holder = record.holders[1]",
  ),
  "a pushed grant timed from its arrival": mutant(
    "src/lock/waiting/waiter.ts",
    "this.token, latest)",
    "this.token, { sent: [performance.now(), Date.now()], now: message.now })",
  ),
  "a stale renewal's answer believed": mutant("src/lock/watchdog.ts", "renewal.seq < this.#shortened", "false"),
};
