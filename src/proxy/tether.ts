import { type ChildProcess, spawn } from "node:child_process";
import process from "node:process";

/**
 * Has `child` killed when this process ends, however it ends. Resolves once the child has gone, and nothing that
 * watched it is left.
 */
export async function tether(child: ChildProcess): Promise<void> {
  const kill = () => void child.kill("SIGKILL");
  // `Deno.exit` fires only `unload`.
  process.once("exit", kill);
  globalThis.addEventListener?.("unload", kill);
  const watcher = startWatcher(child.pid!);
  await closed(child);
  process.off("exit", kill);
  globalThis.removeEventListener?.("unload", kill);
  await watcher?.stop();
}

/**
 * A signal, or on Deno an uncaught error, runs no listener. So a shell waits for its input to close, which the system
 * does when this process ends. Where no shell may run, the listeners have to do.
 */
function startWatcher(pid: number): { stop(): Promise<void> } | undefined {
  try {
    const script = 'trap "" INT TERM HUP; read line; kill -9 "$0"';
    const shell = spawn("/bin/sh", ["-c", script, String(pid)], { stdio: ["pipe", "ignore", "ignore"] });
    shell.on("error", () => {});
    if (!shell.pid) return undefined;
    const gone = closed(shell);
    return {
      stop() {
        shell.kill("SIGKILL");
        return gone;
      },
    };
  } catch {
    return undefined;
  }
}

function closed(child: ChildProcess): Promise<void> {
  return new Promise((resolve) => child.once("close", () => resolve()));
}
