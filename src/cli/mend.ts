import process from "node:process";
import { createInterface } from "node:readline";
import { forceEach } from "../lock/inspection.ts";
import { engineOf } from "../lock/engine.ts";
import type { Locker } from "../locker.ts";
import { printable } from "../support/printable.ts";
import type { Flags } from "./arguments.ts";
import { Failure } from "./failure.ts";
import type { Hints } from "./hints.ts";
import { counted, json, tell } from "./output.ts";
import { findLocks, patternHint } from "./search.ts";

export async function release(locker: Locker, key: string, flags: Flags, findHints: Hints): Promise<number> {
  const released = await locker.forceRelease(key);
  const text = released ? `Released ${key}.` : `${key} was not held.${patternHint(key)}`;
  console.log(flags.json ? json({ key, released }) : printable(text));
  if (!released) (await findHints()).forEach(tell);
  return 0;
}

export async function clear(locker: Locker, prefix: string, flags: Flags): Promise<number> {
  const found = await findLocks(locker, prefix);
  const keys = found.locks.map(({ key }) => key);
  if (!keys.length) return report(0);
  // A script may mean the `*` literally, and releasing a live holder's key is not undone.
  if (flags.yes && found.isPattern) {
    tell(
      `with --yes, ${prefix} is the start of the keys and no pattern; as a pattern it matches ${
        counted(keys.length, "lock")
      }`,
    );
    return report(0);
  }
  if (flags.yes) return report(await forceEach(engineOf(locker).store, keys));
  const shown = printable(keys.slice(0, 5).join(", ")) + (keys.length > 5 ? ", ..." : "");
  const answer = await ask(
    `Release ${counted(keys.length, "lock")} (${shown})? Their holders may still be working. [y/N] `,
  );
  if (answer === undefined) throw new Failure("clear got no answer; pass --yes to go ahead without one");
  if (!/^y(es)?$/i.test(answer.trim())) throw new Failure("nothing was released", 1);
  // Only the keys that were agreed to, not those taken since.
  return report(await forceEach(engineOf(locker).store, keys));
}

function report(count: number): number {
  console.log(`Released ${counted(count, "lock")}.`);
  return 0;
}

async function ask(question: string): Promise<string | undefined> {
  process.stderr.write(question);
  const lines = createInterface({ input: process.stdin });
  try {
    for await (const line of lines) return line;
    process.stderr.write("\n");
  } finally {
    lines.close();
  }
}
