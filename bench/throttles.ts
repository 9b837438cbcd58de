import { Redis } from "@upstash/redis";
import { Ratelimit } from "npm:@upstash/ratelimit@2.2.0";
import { throttle } from "../mod.ts";
import { sleep, times } from "../test/support/wait.ts";
import { mostIn } from "../test/throttle/support.ts";
import { columns } from "./report.ts";
import { lockerOn, type Rig, startRig } from "./rig.ts";

const PER = 1_000;

/** One client. It resolves when a call on the key may start. */
type Limiter = (key: string) => Promise<unknown>;

const LIMITERS: Record<string, (rig: Rig, limit: number) => Limiter> = {
  "edge-lock"(rig, limit) {
    const limited = throttle(lockerOn(rig), { name: "bench", rate: { limit, per: PER }, wait: Infinity });
    return (key) => limited(key, () => {});
  },
  "@upstash/ratelimit"({ url, token }, limit) {
    const redis = new Redis({ url, token }) as never;
    const limiter = new Ratelimit({ redis, limiter: Ratelimit.slidingWindow(limit, `${PER} ms`) });
    return (key) => limiter.blockUntilReady(key, 60_000);
  },
};

async function waiters(rig: Rig, library: string, callers: number, limit: number) {
  const clients = times(3, () => LIMITERS[library](rig, limit));
  await Promise.all(clients.map((client, i) => client(`warm-up ${i}`)));
  const [order, starts]: number[][] = [[], []];
  const { requests, billed, seconds } = await rig.cost(() =>
    Promise.all(times(callers, async (i) => {
      await sleep(5 * i);
      await clients[i % 3](`${callers}`);
      order.push(i);
      starts.push(performance.now());
    }))
  );
  const lastRound = callers - limit;
  return {
    "until the last starts (s)": seconds.toFixed(1),
    "most in one second": mostIn(PER, starts),
    "most places that a caller lost": Math.max(...order.map((caller, place) => place - caller)),
    "% of the rate used": Math.round(100 * lastRound / limit * PER / (starts[lastRound] - starts[0])),
    "requests a caller": (requests / callers).toFixed(1),
    "billed commands a caller": (billed / callers).toFixed(1),
  };
}

/** The cost of 100 more calls, on a key that `callers` have already called. None of them gets to ask a second time. */
async function oneMore(rig: Rig, callers: number, limit: number) {
  const limited = throttle(lockerOn(rig), { name: "bench", rate: { limit, per: 60_000 }, wait: Infinity });
  const abort = new AbortController();
  const calls: Promise<unknown>[] = [];
  const call = async (count: number) => {
    calls.push(
      ...times(count, () => limited(`${callers} ${limit}`, () => {}, { signal: abort.signal }).catch(() => {})),
    );
    await sleep(count + 10);
  };
  for (let made = 0; made < callers; made += 30) await call(30);
  await sleep(200);
  const { billed, scriptMicroseconds } = await rig.cost(async () => {
    for (let made = 0; made < 100; made++) await call(1);
  });
  abort.abort();
  await Promise.all(calls);
  await sleep(callers / 2);
  return { "billed commands": (billed / 100).toFixed(1), "Redis's time (µs)": Math.round(scriptMicroseconds / 100) };
}

export async function throttles(): Promise<string> {
  await using far = await startRig(20);
  await using near = await startRig(0);
  const sizes = ["30; 5", "3000; 5", "30; 1000000", "3000; 1000000"];
  return [
    "Callers arrive 5 ms apart on three clients, with 20 ms added to the round trip. The peer is its sliding window, " +
    "with `blockUntilReady`. The rate used is counted from the first start to the first of the last second's.",
    await columns("30 callers at 5 a second", Object.keys(LIMITERS), (library) => waiters(far, library, 30, 5)),
    await columns("300 callers at 30 a second", ["edge-lock"], (library) => waiters(far, library, 300, 30)),
    "One more call to `throttle`, up to its first reply, by the callers before it and the limit for a minute:",
    await columns("callers; limit", sizes, (size) => oneMore(near, parseInt(size), Number(size.split(";")[1]))),
  ].join("\n\n");
}
