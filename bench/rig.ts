import type { Traffic } from "edge-lock/testing";
import { commandStats } from "../test/support/command_stats.ts";

export interface Cost {
  requests: number;
  billed: number;
  bytes: number;
  seconds: number;
}

/** A running `server.ts`. */
export interface Rig extends AsyncDisposable {
  url: string;
  token: string;
  tcp: number;
  command(...command: (string | number)[]): Promise<unknown>;
  traffic(): Promise<Traffic>;
  cost(work: () => Promise<unknown>): Promise<Cost>;
}

export async function startRig(delay: number): Promise<Rig> {
  const args = ["run", "-A", "--quiet", import.meta.resolve("./server.ts"), `${delay}`];
  const child = new Deno.Command(Deno.execPath(), { args, stdin: "piped", stdout: "piped" }).spawn();
  const { value } = await child.stdout.getReader().read();
  if (!value) throw new Error("the benchmark's server did not start");
  const { control, ...address } = JSON.parse(new TextDecoder().decode(value));
  const rig: Rig = {
    ...address,
    command: async (...command) => (await fetch(control, { method: "POST", body: JSON.stringify(command) })).json(),
    traffic: async () => (await fetch(control)).json(),
    async cost(work) {
      const read = async () => ({ ...await rig.traffic(), ...await commandStats(rig) });
      const before = await read();
      const started = performance.now();
      await work();
      const seconds = (performance.now() - started) / 1000;
      const after = await read();
      const [requests, billed, bytes] = (["requests", "billed", "bytes"] as const).map((name) =>
        after[name] - before[name]
      );
      return { requests, billed, bytes, seconds };
    },
    [Symbol.asyncDispose]: () => child.stdin.close().then(() => child.status).then(() => {}),
  };
  return rig;
}
