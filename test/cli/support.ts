import { type ChildOptions, runToEnd } from "../support/process.ts";
import type { World } from "../support/world.ts";

export const MAIN = "src/cli/main.ts";

/** Runs the command to its end. A line is split at its spaces. */
export function cli({ env }: World, line: string | string[], options?: ChildOptions) {
  return runToEnd(MAIN, { env, args: typeof line === "string" ? line.split(" ") : line, ...options });
}

export async function cliJson(world: World, ...args: string[]) {
  return JSON.parse((await cli(world, [...args, "--json"])).stdout);
}
