import { spawn } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { tmpdir } from "node:os";
import { createEmbedded } from "./embedded.ts";
import { tether } from "./tether.ts";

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
      for (const socket of sockets) socket.destroy();
      await new Promise((resolve) => server.close(resolve));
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
