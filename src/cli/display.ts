import process from "node:process";
import { printable } from "../support/printable.ts";
import { sleep } from "../support/time.ts";
import type { Flags } from "./arguments.ts";
import { parseDuration } from "./duration.ts";
import { toFailure } from "./failure.ts";
import type { Hints } from "./hints.ts";
import { quitKey } from "./keyboard.ts";
import { json, print, tell } from "./output.ts";

/** Something to print, as data and as text. */
export interface View<T> {
  read(): Promise<T>;
  render(data: T): string;
  /** Whether what the user asked for was not found. */
  isEmpty?(data: T): boolean;
}

/**
 * Prints a view once, or with `--watch` until the user quits. Only a failure of the first look ends a watch.
 * If the first look finds nothing, `findHints` is asked, once. Its lines go to standard error, past any pipe.
 */
export async function display<T>(view: View<T>, flags: Flags, findHints?: Hints): Promise<number> {
  const interval = Math.max(parseDuration("interval", flags.interval) ?? 2_000, 100);
  const redraws = flags.watch && !flags.json && process.stdout.isTTY;
  const format = flags.json ? json : view.render;
  const first = await view.read();
  let hints = view.isEmpty?.(first) && findHints ? await findHints() : [];

  const show = (text: string) => {
    if (redraws) print(`\x1b[H\x1b[2J${[text, ...hints.map(printable)].join("\n")}\n\nPress q to quit.`);
    else print(flags.watch && !flags.json ? `${text}\n` : text);
  };
  const watch = async (): Promise<never> => {
    while (true) {
      await sleep(interval);
      try {
        const data = await view.read();
        if (!view.isEmpty?.(data)) hints = [];
        show(format(data));
      } catch (error) {
        const { message } = toFailure(error);
        show(flags.json ? json({ error: message }) : printable(message));
      }
    }
  };
  show(format(first));
  if (!redraws) hints.forEach(tell);
  return flags.watch ? await Promise.race([quitKey(), watch()]) : 0;
}
