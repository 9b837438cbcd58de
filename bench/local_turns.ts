// Run as a program, this is one of the processes, and prints what its clients saw.
import { sleep, times } from "../test/support/wait.ts";
import { lockerOn, type Rig } from "./rig.ts";
import { quantile } from "./workloads.ts";

const PROCESSES = 4;
const SECONDS = 8;

interface Orders extends Pick<Rig, "url" | "token"> {
  clients: number;
  turns: number;
  startAt: number;
}

interface Seen {
  waits: number[];
  /** From a release to the next entry, where no request lay between. */
  localHandOvers: number[];
}

async function runClients({ clients, turns, startAt, ...store }: Orders): Promise<Seen> {
  const locker = lockerOn(store, { localTurns: turns, wait: Infinity, maxWaiters: Infinity });
  const seen: Seen = { waits: [], localHandOvers: [] };
  let last = { token: "", releasedAt: 0 };
  await sleep(startAt - Date.now());
  const signal = AbortSignal.timeout(SECONDS * 1000);
  await Promise.allSettled(times(clients, async () => {
    while (true) {
      const asked = performance.now();
      await locker.withLock("turns", async ({ token }) => {
        seen.waits.push(performance.now() - asked);
        if (token === last.token) seen.localHandOvers.push(performance.now() - last.releasedAt);
        await sleep(10);
        last = { token, releasedAt: performance.now() };
      }, { signal });
    }
  }));
  return seen;
}

async function measure(rig: Rig, clients: number, turns: number) {
  const orders: Orders = {
    url: rig.url,
    token: rig.token,
    clients: clients / PROCESSES,
    turns,
    startAt: Date.now() + 1_500,
  };
  const args = ["run", "-A", "--quiet", import.meta.url, JSON.stringify(orders)];
  let seen: Seen[] = [];
  const { billed } = await rig.cost(async () => {
    const outputs = await Promise.all(times(PROCESSES, () => new Deno.Command(Deno.execPath(), { args }).output()));
    seen = outputs.map(({ stdout }) => JSON.parse(new TextDecoder().decode(stdout)));
  });
  await rig.command("FLUSHDB");
  const waits = seen.flatMap(({ waits }) => waits);
  return {
    rate: (waits.length / SECONDS).toFixed(1),
    billed: (billed / waits.length).toFixed(1),
    wait: (quantile(waits, 0.99) / 1000).toFixed(2),
    handOver: quantile(seen.flatMap(({ localHandOvers }) => localHandOvers), 0.5),
  };
}

export async function localTurns(rig: Rig, clients: number): Promise<Record<string, string>> {
  const [plain, local] = [await measure(rig, clients, 1), await measure(rig, clients, 8)];
  return {
    "plain: sections a second": plain.rate,
    "localTurns 8: sections a second": local.rate,
    "plain: billed a section": plain.billed,
    "localTurns 8: billed a section": local.billed,
    "plain: 99th-percentile wait (s)": plain.wait,
    "localTurns 8: 99th-percentile wait (s)": local.wait,
    "local hand-over, median (ms)": local.handOver.toFixed(2),
  };
}

if (import.meta.main) console.log(JSON.stringify(await runClients(JSON.parse(Deno.args[0]))));
