import process from "node:process";
import { printable } from "../support/printable.ts";
import { ignore, sleep } from "../support/time.ts";
import { parseDuration } from "./arguments.ts";
import { inForeground } from "./command.ts";
import type { Context } from "./connection.ts";
import { toFailure } from "./failure.ts";
import { json, print, tell } from "./output.ts";

const CTRL_C = "\x03";

/** Something to print, as data and as text. */
interface View<T> {
  read(): Promise<T>;
  render(data: T): string;
  /** Whether what the user asked for was not found. */
  isEmpty?(data: T): boolean;
  /** What the user may have meant. It is asked once, if the first look finds nothing. */
  findHints?(): Promise<string[]>;
}

/**
 * Prints a view once, or with `--watch` until the user quits. Only a failure of the first look ends a watch.
 * Hints go to standard error, past any pipe.
 */
export async function display<T>({ flags, credentials }: Context, view: View<T>): Promise<number> {
  const interval = Math.max(parseDuration("interval", flags.interval) ?? 2_000, 100);
  const redraws = flags.watch && !flags.json && process.stdout.isTTY;
  const format = flags.json ? json : view.render;
  const first = await view.read();
  let hints = view.isEmpty?.(first) && await view.findHints?.() || [];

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
        const { message } = toFailure(error, credentials);
        show(flags.json ? json({ error: message }) : printable(message));
      }
    }
  };
  show(format(first));
  if (!redraws) hints.forEach(tell);
  return flags.watch ? await Promise.race([quitKey(), watch()]) : 0;
}

/** Gives the exit status once the user has pressed `q` or Ctrl-C. */
function quitKey(): Promise<number> {
  const { stdin, stdout } = process;
  return new Promise((resolve) => {
    // A pager, or the shell of a background job, has the terminal.
    if (stdin.isTTY && !(stdout.isTTY && (process.platform === "win32" || inForeground()))) return;
    if (stdin.isTTY) stdin.setRawMode(true);
    stdin.on("error", ignore).on("data", (bytes) => {
      const [key] = String(bytes).match(stdin.isTTY ? new RegExp(`[qQ${CTRL_C}]`) : /^[qQ]$/m) ?? [];
      if (!key) return;
      if (stdin.isTTY) stdin.setRawMode(false);
      resolve(key === CTRL_C ? 130 : 0);
    });
  });
}
