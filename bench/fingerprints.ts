// What `idempotent` spends on a JSON body. Each row is measured in a new process, which runs this file.
import { idempotent } from "edge-lock/fetch";
import { lockerOn, type Rig, startRig } from "./rig.ts";

const repeat = (item: string, bytes: number) => `[${`${item},`.repeat(bytes / (item.length + 1) - 2)}${item}]`;

const SHAPES: Record<string, (bytes: number) => string> = {
  "digits": (bytes) => repeat("1", bytes),
  "small objects": (bytes) => repeat('{"b":1,"a":"x"}', bytes),
  "escapes": (bytes) => `"${"\\n".repeat(bytes / 2 - 1)}"`,
  "nested arrays": (bytes) => "[".repeat(bytes / 2) + "]".repeat(bytes / 2),
};

/** The longest body that is sorted, and the longest that is accepted. */
const SIZES = { "64 KiB": 2 ** 16, "10 MiB": 10 * 2 ** 20 };

/** Linux alone tells a process's peak, and lets it be reset. */
async function peakGrowth(work: () => Promise<unknown>): Promise<number> {
  if (Deno.build.os !== "linux") return NaN;
  const peak = () => Number(/VmHWM:\s*(\d+)/.exec(Deno.readTextFileSync("/proc/self/status"))![1]) * 1024;
  Deno.writeTextFileSync("/proc/self/clear_refs", "5");
  const before = peak();
  await work();
  return peak() - before;
}

async function fastest(work: () => unknown): Promise<number> {
  const times = await Array.fromAsync({ length: 3 }, async () => {
    const started = performance.now();
    await work();
    return performance.now() - started;
  });
  return Math.min(...times);
}

async function measure(rig: Pick<Rig, "url" | "token">, shape: string, bytes: number): Promise<string[]> {
  const handler = idempotent({ locker: lockerOn(rig), scope: "bench" }, () => new Response());
  const send = (body: BodyInit) => {
    const headers = { "Idempotency-Key": crypto.randomUUID(), "Content-Type": "application/json" };
    return handler(new Request("http://localhost", { method: "POST", headers, body }));
  };
  const text = SHAPES[shape](bytes);
  const body = new TextEncoder().encode(text);
  const empty = await fastest(() => send("{}"));
  const memory = await peakGrowth(() => send(body));
  const time = Math.max(await fastest(() => send(body)) - empty, 0);
  return [memory / 2 ** 20, time, await fastest(() => JSON.parse(text))].map((figure) => figure.toFixed(1));
}

export async function fingerprints(): Promise<string> {
  await using rig = await startRig(0);
  const rows = [];
  for (const [size, bytes] of Object.entries(SIZES)) {
    for (const shape of Object.keys(SHAPES)) {
      const args = ["run", "-A", "--quiet", import.meta.url, rig.url, rig.token, shape, `${bytes}`];
      const { stdout } = await new Deno.Command(Deno.execPath(), { args, stderr: "inherit" }).output();
      rows.push(`| ${[size, shape, ...JSON.parse(new TextDecoder().decode(stdout))].join(" | ")} |`);
    }
  }
  return [
    "One request to `idempotent` with a JSON body, in a new process. Memory is the rise in its peak resident size, the " +
    "request's own copy included. Times are the best of three, less that of a request with an empty object.\n",
    "| body | shape | memory, MiB | time, ms | `JSON.parse`, ms |",
    "| --- | --- | --- | --- | --- |",
    ...rows,
  ].join("\n");
}

if (import.meta.main) {
  const [url, token, shape, bytes] = Deno.args;
  console.log(JSON.stringify(await measure({ url, token }, shape, Number(bytes))));
}
