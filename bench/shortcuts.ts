// What each shortcut of src/lock/lua/fast/ buys: the same work, with a script from which it has been cut.
import { Redis } from "@upstash/redis";
import { Locker } from "../mod.ts";
import { LOCK } from "../src/generated/lock.ts";
import { SCRIPTS } from "../test/support/scripts.ts";
import { sleep, times } from "../test/support/wait.ts";
import { table } from "./report.ts";
import { type Cost, type Rig, startRig } from "./rig.ts";

/** Gives the cost of the work, and how many times it did its thing. */
type Workload = (rig: Rig, locker: Locker) => Promise<[Cost, number]>;

const newKeys: Workload = async (rig, locker) => {
  const sections = () =>
    Array.fromAsync(times(2_000, () => crypto.randomUUID()), (key) => locker.withLock(key, () => {}));
  return [await rig.cost(sections), 2_000];
};

const heartbeats: Workload = async (rig, locker) => {
  const holder = await locker.acquire("crowd", { ttl: 600_000 });
  const waiters = Promise.all(times(300, () => locker.withLock("crowd", () => {}, { wait: Infinity })));
  await sleep(3_000);
  const cost = await rig.cost(() => sleep(9_000));
  await Promise.all([holder.release(), waiters]);
  return [cost, cost.requests];
};

const SHORTCUTS: [name: string, call: string, workload: Workload][] = [
  ["`unused_key`: a lock on a new key", "takeUnusedKey()", newKeys],
  ["`lone_release`: a lock on a new key", "releaseAlone()", newKeys],
  ["`heartbeat`: a heartbeat among 300", "heartbeat()", heartbeats],
];

async function measure(rig: Rig, script: string, workload: Workload): Promise<string> {
  const redis = new Redis({ url: rig.url, token: rig.token, enableAutoPipelining: false });
  const [hash, { evalsha }] = [await redis.scriptLoad(script), redis];
  redis.evalsha = (_, keys, args) => evalsha(hash, keys, args);
  const [{ scriptMicroseconds, billed }, count] = await workload(rig, new Locker({ redis }));
  return `${Math.round(scriptMicroseconds / count)}; ${(billed / count).toFixed(1)}`;
}

export async function shortcuts(): Promise<string> {
  await using rig = await startRig(0);
  const script = SCRIPTS.get(LOCK.flaggedHash)!;
  const rows = await Array.fromAsync(SHORTCUTS, async ([name, call, workload]) => {
    const without = script.replace(new RegExp(`^(local \\w+ =).* ${call.replace("()", "\\(\\)")}$`, "m"), "$1 nil");
    if (without === script) throw new Error(`the script does not call ${call}`);
    return [name, await measure(rig, script, workload), await measure(rig, without, workload)];
  });
  return table([["script time (µs); billed commands", "with the shortcut", "without"], ...rows]);
}
