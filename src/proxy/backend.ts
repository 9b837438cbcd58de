import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { tmpdir } from "node:os";
import process from "node:process";
import { within } from "../support/time.ts";
import { createEmbedded } from "./embedded.ts";

/** The Redis behind a proxy. */
interface Backend {
  kind: "redis-server" | "embedded" | "external";
  url: string;
  stop(): Promise<void>;
}

/** Uses the given URL, or starts a throwaway Redis: the real one if it is on PATH, else the embedded one. */
export async function startBackend(redis?: string): Promise<Backend> {
  if (redis === "embedded") return startEmbedded();
  if (redis === undefined) return await startRedisServer() ?? startEmbedded();
  if (!/^rediss?:\/\//.test(redis)) throw new TypeError('redis must be a redis:// or rediss:// URL, or "embedded"');
  return { kind: "external", url: redis, stop: () => Promise.resolve() };
}

async function startEmbedded(): Promise<Backend> {
  const { core, state, executor } = await createEmbedded({ databaseCount: 16 });
  const sockets = new Set<Socket>();
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.add(socket.once("close", () => sockets.delete(socket)));
    core.attachSession(new core.SocketConnectionTransport(socket), { state, executor });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    kind: "embedded",
    url: `redis://127.0.0.1:${(server.address() as AddressInfo).port}`,
    async stop() {
      const closed = once(server.close(), "close");
      await Promise.all(
        [...sockets].map((socket) => new Promise((resolve) => socket.once("close", resolve).destroy())),
      );
      // On Deno 2.5, a server says that it has closed by a timer, and never if its sockets have been destroyed.
      await within(closed, 100, () => []);
      state.close();
    },
  };
}

/** Gives null when there is no `redis-server` to run. */
async function startRedisServer(triesLeft = 5): Promise<Backend | null> {
  const port = await freePort();
  const args = ["--bind", "127.0.0.1", "--port", `${port}`, "--save", "", "--appendonly", "no", "--dir", tmpdir()];
  const child = spawn("redis-server", args, { stdio: ["ignore", "pipe", "ignore"] });
  const closed = child.pid ? tether(child) : undefined;
  let log = "";
  const outcome = await new Promise<"ready" | "missing" | "exited">((resolve) => {
    child.once("error", () => resolve("missing"));
    closed?.then(() => resolve("exited"));
    child.stdout?.on("data", (chunk) => {
      log = (log + chunk).slice(-2000);
      if (/ready to accept connections/i.test(log)) resolve("ready");
    });
  });
  if (outcome === "missing") return null;
  if (outcome === "exited") {
    // Another process can take the port between our probe and the server's bind.
    if (/already in use/i.test(log) && triesLeft > 1) return startRedisServer(triesLeft - 1);
    throw new Error(`redis-server did not start:\n${log}`);
  }
  return {
    kind: "redis-server",
    url: `redis://127.0.0.1:${port}`,
    async stop() {
      child.kill("SIGKILL");
      await closed;
    },
  };
}

async function freePort(): Promise<number> {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address() as AddressInfo;
  await new Promise((resolve) => probe.close(resolve));
  return port;
}

/**
 * Has `child` killed when this process ends, however it ends. Resolves once the child has gone, and nothing that
 * watched it is left.
 */
async function tether(child: ChildProcess): Promise<void> {
  const kill = () => void child.kill("SIGKILL");
  // `Deno.exit` fires only `unload`.
  process.once("exit", kill);
  globalThis.addEventListener?.("unload", kill);
  const watcher = startWatcher(child.pid!);
  await whenClosed(child);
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
    const gone = whenClosed(shell);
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

function whenClosed(child: ChildProcess): Promise<void> {
  return new Promise((resolve) => child.once("close", () => resolve()));
}
