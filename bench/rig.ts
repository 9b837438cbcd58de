import { Redis } from "@upstash/redis";
import type { Fault, Traffic } from "edge-lock/testing";
import { Locker, type LockerOptions } from "../mod.ts";
import { commandStats } from "../test/support/command_stats.ts";

export interface Cost {
  requests: number;
  billed: number;
  bytes: number;
  scriptMicroseconds: number;
  seconds: number;
}

/** A running `server.ts`. */
export interface Rig extends AsyncDisposable {
  url: string;
  token: string;
  tcp: number;
  command(...command: (string | number)[]): Promise<unknown>;
  traffic(): Promise<Traffic>;
  /** Starts a fault that lasts for `ms`. */
  inject(fault: Fault, ms: number): Promise<unknown>;
  cost(work: () => Promise<unknown>): Promise<Cost>;
  /** Of the scripts since Redis's statistics were reset, in microseconds of wall time. */
  scriptTimes(): Promise<{ median: number; p99: number; most: number }>;
}

/** A Locker with a client of its own. */
export function lockerOn({ url, token }: Pick<Rig, "url" | "token">, options?: Partial<LockerOptions>): Locker {
  return new Locker({ redis: new Redis({ url, token }), ...options });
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
    inject: async (fault, ms) => (await fetch(control, { method: "PUT", body: JSON.stringify({ fault, ms }) })).json(),
    async cost(work) {
      const read = async () => ({ ...await rig.traffic(), ...await commandStats(rig) });
      const before = await read();
      const started = performance.now();
      await work();
      const seconds = (performance.now() - started) / 1000;
      const after = await read();
      const counters = ["requests", "billed", "bytes", "scriptMicroseconds"] as const;
      const [requests, billed, bytes, scriptMicroseconds] = counters.map((name) => after[name] - before[name]);
      return { requests, billed, bytes, scriptMicroseconds, seconds };
    },
    async scriptTimes() {
      const info = await rig.command("INFO", "latencystats") as string;
      const [median, p99, most] = /evalsha:p50=(.*),p99=(.*),p100=(.*)/.exec(info)!.slice(1).map(Number);
      return { median, p99, most };
    },
    [Symbol.asyncDispose]: () => child.stdin.close().then(() => child.status).then(() => {}),
  };
  await rig.command("CONFIG", "SET", "latency-tracking-info-percentiles", "50 99 100");
  return rig;
}
