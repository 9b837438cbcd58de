import { timed } from "../src/support/time.ts";
import { sleep, times } from "../test/support/wait.ts";
import { type Client, CONTENDERS } from "./contenders.ts";
import type { Rig } from "./rig.ts";

export type Figures = Record<string, number>;
type Connect = () => Promise<Client>;

export function quantile(values: number[], q: number): number {
  return values.toSorted((a, b) => a - b)[Math.min(values.length - 1, Math.floor(values.length * q))];
}

const section = async (client: Client, key: string) => (await client.lock(key))();

/** Runs `count` loops for `ms`, lets each finish its last turn, and gives the number of turns. */
async function loops(count: number, ms: number, turn: (loop: number) => Promise<unknown>): Promise<number> {
  const end = performance.now() + ms;
  let turns = 0;
  await Promise.all(times(count, async (loop) => {
    for (; performance.now() < end; turns++) await turn(loop);
  }));
  return turns;
}

/** With a pause before each, as in the other workloads, so that timers are not in step with the last request. */
export async function roundTrip(connect: Connect): Promise<number> {
  using client = await connect();
  return quantile(await Array.fromAsync(times(60, String), () => sleep(3).then(() => timed(client.ping))), 0.5);
}

/** One client takes and releases one key, again and again. */
export async function freeKey(rig: Rig, connect: Connect, ms = 1_000): Promise<Figures> {
  using client = await connect();
  await section(client, "free");
  let sections = 0;
  const cost = await rig.cost(async () => sections = await loops(1, ms, () => section(client, "free")));
  const { seconds, requests, billed, bytes } = cost;
  return {
    freeRate: sections / seconds,
    freeRequests: requests / sections,
    freeBilled: billed / sections,
    freeBytes: bytes / sections,
  };
}

/** 256 loops share one client, so the SDK pipelines them. Every key is new. */
export async function fullSpeed(rig: Rig, connect: Connect): Promise<Figures> {
  using client = await connect();
  let sections = 0;
  const cost = await rig.cost(async () =>
    sections = await loops(256, 2_000, () => section(client, crypto.randomUUID()))
  );
  return { fullSpeed: sections / cost.seconds, newKeyBytes: cost.bytes / sections };
}

/** From the holder's call to release until the one waiter has the key. The release comes at any phase of a poll. */
export async function handOver(connect: Connect, rtt: number, count = 41): Promise<Figures> {
  using holder = await connect(), waiter = await connect();
  const samples = await Array.fromAsync(times(count, (i) => i), async (i) => {
    const release = await holder.lock("hand-over");
    const entered = waiter.lock("hand-over").then((next) => ({ at: performance.now(), next }));
    await sleep(4 * rtt + 20 + i * 3);
    const released = performance.now();
    const [{ at, next }] = await Promise.all([entered, release()]);
    await next();
    return at - released;
  });
  return { handOverMs: quantile(samples, 0.5), handOver: quantile(samples, 0.5) / rtt };
}

/** 32 clients on one key, each holding it for 10 ms and asking again at once. */
export async function contended(rig: Rig, connect: Connect, rtt: number, ms = 20_000): Promise<Figures> {
  using stack = new DisposableStack();
  const clients = await Promise.all(times(32, async () => stack.use(await connect())));
  const waits: number[] = [];
  let held = 0;
  const { seconds, requests, billed } = await rig.cost(() =>
    loops(32, ms, async (i) => {
      const asked = performance.now();
      const release = await clients[i].lock("hot");
      waits.push(performance.now() - asked);
      const hold = await timed(() => sleep(10));
      held += hold;
      await release();
    })
  );
  const count = waits.length;
  return {
    hotRate: count / seconds,
    hotShare: 100 * (held + count * rtt) / (seconds * 1000),
    hotWait: quantile(waits, 0.99) / 1000,
    hotRequests: requests / count,
    hotBilled: billed / count,
  };
}

/** The waiter's own requests, its release included, behind a holder that keeps the key for 8 s. */
export async function longWait(rig: Rig, connect: Connect): Promise<Figures> {
  using holder = await connect(), waiter = await connect();
  const hold = async (during: () => Promise<unknown>) => {
    const release = await holder.lock("long");
    await Promise.all([during(), sleep(8_000).then(release)]);
  };
  await section(holder, "long");
  const alone = await rig.cost(() => hold(() => sleep(0)));
  const together = await rig.cost(() => hold(() => section(waiter, "long")));
  return { longWait: together.requests - alone.requests };
}

/** Redis's own time for a script, in microseconds, while `count` waiters join one key and then drain. */
export async function longQueue(rig: Rig, count: number): Promise<Figures> {
  using client = await CONTENDERS["edge-lock"](rig);
  const release = await client.lock("queue");
  await rig.command("CONFIG", "RESETSTAT");
  const waiters = [];
  for (let i = 0; i < count; i++) waiters.push(section(client, "queue")), await sleep(1);
  await sleep(3_000);
  await Promise.all([release(), ...waiters]);
  return await rig.scriptTimes();
}

/** The client's heap after a collection, in MB, as it goes through 100,000 distinct keys. */
export async function memory(rig: Rig): Promise<Figures> {
  using client = await CONTENDERS["edge-lock"](rig);
  const heaps: Figures = {};
  for (let done = 0; done < 100_000;) {
    await Promise.all(times(250, () => section(client, `distinct:${done++}`)));
    if (![10_000, 50_000, 100_000].includes(done)) continue;
    (globalThis as unknown as { gc(): void }).gc();
    heaps[done] = Deno.memoryUsage().heapUsed / 1e6;
  }
  return heaps;
}
