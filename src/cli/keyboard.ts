import process from "node:process";
import { inForeground } from "./processes.ts";

const CTRL_C = "\x03";

/** Gives the exit status once the user has pressed `q` or Ctrl-C. */
export function quitKey(): Promise<number> {
  const { stdin, stdout } = process;
  return new Promise((resolve) => {
    // A pager, or the shell of a background job, has the terminal.
    if (stdin.isTTY && !(stdout.isTTY && (process.platform === "win32" || inForeground()))) return;
    if (stdin.isTTY) stdin.setRawMode(true);
    stdin.on("error", () => {}).on("data", (bytes) => {
      const [key] = String(bytes).match(stdin.isTTY ? new RegExp(`[qQ${CTRL_C}]`) : /^[qQ]$/m) ?? [];
      if (!key) return;
      if (stdin.isTTY) stdin.setRawMode(false);
      resolve(key === CTRL_C ? 130 : 0);
    });
  });
}
