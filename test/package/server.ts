import { spawn } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import process from "node:process";
import { until } from "../support/wait.ts";

export const PATIENCE = 90_000;

/** Keeps the tools from calling their makers, or the registry for what they have. */
export const QUIET = {
  NEXT_TELEMETRY_DISABLED: "1",
  WRANGLER_SEND_METRICS: "false",
  WRANGLER_HIDE_BANNER: "true",
  CLOUDFLARE_CF_FETCH_ENABLED: "false",
  DENO_NO_UPDATE_CHECK: "1",
  npm_config_audit: "false",
  npm_config_prefer_offline: "true",
};

/** Runs a shell command until this is disposed of, and then stops it with all that it started. */
export function serve(cwd: string, command: string, env: Record<string, string> = {}) {
  const child = spawn("sh", ["-c", command], { cwd, detached: true, env: { ...process.env, ...QUIET, ...env } });
  const exited = once(child, "exit");
  const server = {
    pid: child.pid!,
    output: "",
    /** Waits until it has printed this, and gives the match. */
    says(pattern: RegExp): Promise<string> {
      return until(() => pattern.exec(server.output)?.[0], PATIENCE).catch(() => {
        throw new Error(`${command} never said ${pattern}:\n${server.output}`);
      });
    },
    async [Symbol.asyncDispose]() {
      try {
        process.kill(-child.pid!, "SIGKILL");
      } catch { /* It has ended. */ }
      await exited;
      for (const stream of [child.stdin, child.stdout, child.stderr]) stream.destroy();
    },
  };
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => server.output += text);
  return server;
}

export async function freePort(): Promise<number> {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address() as AddressInfo;
  await new Promise((resolve) => probe.close(resolve));
  return port;
}
