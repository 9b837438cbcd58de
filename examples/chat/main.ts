// `deno task start`: a local store, and two servers that share it, until Ctrl-C.
import { startProxy } from "edge-lock/testing";

async function startServer(env: Record<string, string>) {
  // Without the flag, Deno also aborts the signal of a request that went well.
  const args = ["run", "-A", "--quiet", "--unstable-no-legacy-abort", import.meta.resolve("./server.ts")];
  const cwd = import.meta.dirname;
  const child = new Deno.Command(Deno.execPath(), { args, cwd, env, stdin: "piped", stdout: "piped" }).spawn();
  const { value } = await child.stdout.getReader().read();
  if (!value) throw new Error("a server did not start");
  return {
    url: new TextDecoder().decode(value).trim(),
    async [Symbol.asyncDispose]() {
      await child.stdin.close();
      await child.status;
    },
  };
}

const stopped = new Promise<void>((resolve) => {
  Deno.addSignalListener("SIGINT", resolve);
  if (Deno.build.os !== "windows") Deno.addSignalListener("SIGTERM", resolve);
});

await using store = await startProxy();
const env = { UPSTASH_REDIS_REST_URL: store.url, UPSTASH_REDIS_REST_TOKEN: store.token };
await using first = await startServer(env);
await using second = await startServer(env);

console.log(`Two servers share one thread. Open each in a window of its own:\n\n  ${first.url}\n  ${second.url}\n`);
console.log("Ctrl-C stops them, and forgets the thread.");
await stopped;
