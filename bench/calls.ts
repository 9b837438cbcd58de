// What single calls cost, once the store knows the scripts.
import { Redis } from "@upstash/redis";
import { idempotent } from "edge-lock/fetch";
import { debounce, defineJob, UsageStats } from "../mod.ts";
import { sleep } from "../test/support/wait.ts";
import { table } from "./report.ts";
import { lockerOn, startRig } from "./rig.ts";

type Work = () => Promise<unknown>;

export async function calls(): Promise<string> {
  await using rig = await startRig(20);
  const locker = lockerOn(rig);
  const tokenless = lockerOn(rig, { redis: new Redis({ url: rig.url, token: rig.token, readYourWrites: false }) });
  const stats = new UsageStats({ redis: new Redis({ url: rig.url, token: rig.token }) });
  const counted = lockerOn(rig, { onEvent: stats.listener });
  const guarded = idempotent({ locker, scope: "bench" }, () => new Response("paid"));
  const pay = (key: string) => guarded(new Request(rig.url, { method: "POST", headers: { "Idempotency-Key": key } }));
  const job = defineJob(locker, { name: "plain", run: (_: string) => {} });
  const burst = debounce(locker, { name: "burst", quiet: 200, run() {} });
  const hold = (key: string, ms: number, options = {}) => locker.withLock(key, () => sleep(ms), options);
  const held = (key: string) => locker.acquire(key, { renew: false });

  /** Each is given a new key, prepares it, and gives the work to be counted. */
  const CALLS: Record<string, (key: string) => Work | Promise<Work>> = {
    "acquire and release a free key": (key) => () => hold(key, 0),
    "the same, with a `cooldown`": (key) => () => hold(key, 0, { cooldown: 1 }),
    "the same, for three keys": (key) => () => locker.withLock([1, 2, 3].map((n) => key + n), () => {}),
    "two callers, of which one waits": (key) => () => Promise.all([hold(key, 300), hold(key, 0)]),
    "the same, with `readYourWrites: false`": (key) => () =>
      Promise.all([300, 0].map((ms) => tokenless.withLock(key, () => sleep(ms)))),
    "a refused `tryAcquire`": (key) =>
      held(key).then((lease) => lease.detach()).then(() => () => locker.tryAcquire(key)),
    "a renewal": (key) => held(key).then((lease) => () => lease.extend().then(() => lease.detach())),
    "a free key with `UsageStats` and one tag": (key) => () =>
      counted.withLock(key, () => {}, { tags: { team: "a" } }).then(() => stats.flush()),
    "`once`, computing": (key) => () => locker.once(key, () => 1),
    "`once`, cached": (key) => locker.once(key, () => 1).then(() => () => locker.once(key, () => 2)),
    "`idempotent`, first request": (key) => () => pay(key),
    "`idempotent`, replay": (key) => pay(key).then(() => () => pay(key)),
    "a job without guards": (key) => () => job.run(key),
    "a burst of one `debounce` call": (key) => () => burst(key, 1),
    "a burst of five": (key) => () => Promise.all([0, 1, 2, 3, 4].map((i) => sleep(50 * i).then(() => burst(key, i)))),
  };

  const rows = [];
  for (const [name, prepare] of Object.entries(CALLS)) {
    await (await prepare(crypto.randomUUID()))();
    const { requests, billed } = await rig.cost(await prepare(crypto.randomUUID()));
    rows.push([name, requests, billed]);
  }
  return table([["call", "HTTP requests", "billed commands"], ...rows]);
}
