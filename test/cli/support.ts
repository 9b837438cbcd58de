import process from "node:process";
import { Writable } from "node:stream";
import { type ChildOptions, runToEnd } from "../support/process.ts";
import type { World } from "../support/world.ts";

export const MAIN = "src/cli/main.ts";

/**
 * Runs the command to its end. A line is split at its spaces. A process takes twenty times as long to start as most
 * commands take to run, so only those get one that need input, a folder, signals or a connection of their own.
 */
export function cli({ env }: World, line: string | string[], options?: ChildOptions) {
  const args = typeof line === "string" ? line.split(" ") : line;
  if (options || ["run", "doctor", "clear"].includes(args[0])) return runToEnd(MAIN, { env, args, ...options });
  return runHere(args, env);
}

export async function cliJson(world: World, ...args: string[]) {
  return JSON.parse((await cli(world, [...args, "--json"])).stdout);
}

/** Imports the entry point anew, with stand-ins for what a process would give it. One runs at a time. */
export async function runHere(args: string[], env: Record<string, string>) {
  const said = { stdout: "", stderr: "" };
  const { promise: code, resolve: exit } = Promise.withResolvers<number>();
  const stdout = new Writable({ write: (bytes, _, done) => (said.stdout += bytes, done()) });
  using _process = replace(process, { argv: ["deno", MAIN, ...args], env, stdout, exit });
  using _console = replace(console, { error: (line: string) => said.stderr += `${line}\n` });
  await import(`../../${MAIN}?${crypto.randomUUID()}`);
  return { code: await code, ...said };
}

function replace(target: object, values: Record<string, unknown>): Disposable {
  const originals = Object.keys(values).map((name) => [name, Object.getOwnPropertyDescriptor(target, name)] as const);
  for (const [name, value] of Object.entries(values)) {
    Object.defineProperty(target, name, { value, configurable: true });
  }
  return {
    [Symbol.dispose]() {
      for (const [name, original] of originals) {
        if (original) Object.defineProperty(target, name, original);
        else Reflect.deleteProperty(target, name);
      }
    },
  };
}
