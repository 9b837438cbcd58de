import { assert, assertEquals } from "@std/assert";
import type { Lease } from "../../mod.ts";
import { readRecord } from "../simulator/records.ts";
import type { Link } from "../simulator/network.ts";
import { sleep } from "./wait.ts";
import { inScene, type Scene, type SceneOptions } from "../simulator/scene.ts";

/** A test on virtual time. It ends by checking that each key expires. */
export function virtualTest(name: string, play: (scene: Scene) => Promise<void>, options: SceneOptions = {}): void {
  Deno.test(name, () =>
    inScene(options, async (scene) => {
      await play(scene);
      const keys = await scene.store.command<string[]>("KEYS", "*");
      const lives = await Promise.all(keys.map((key) => scene.store.command("PTTL", key)));
      assertEquals(keys.filter((_, i) => lives[i] === -1), [], "keys that never expire");
    }));
}

/** Lets a call run for `ms`, and gives it still pending. */
export async function waiting<T>(result: Promise<T>, ms: number): Promise<{ result: Promise<T> }> {
  result.catch(() => {});
  await sleep(ms);
  return { result };
}

/** The holder believes in the lease, and the store keeps it for at least that long. */
export async function assertCovered({ store }: Scene, lease: Lease, keys = lease.keys): Promise<void> {
  for (const key of keys) {
    const holder = (await readRecord(store, key)).holders.find(({ token }) => token === lease.token);
    const kept = (holder?.expires ?? 0) - store.now;
    assert(lease.remaining > 0 && kept >= lease.remaining, `believed for ${lease.remaining} ms, kept for ${kept}`);
  }
}

/** Each figure is the expected one, or above it by no more than `slack`. */
export function assertAbout(actual: number[], expected: number[], slack = 5): void {
  const isNear = (figure: number, i: number) => figure >= expected[i] && figure <= expected[i] + slack;
  assertEquals(actual.map((figure, i) => isNear(figure, i) ? expected[i] : figure), expected);
}

/** When the requests that match were sent, counted from `from`. */
export function sentAt({ log }: Link, matches = /./, from = 0): number[] {
  return log.filter(({ text, at }) => at >= from && matches.test(text)).map(({ at }) => at - from);
}

/** The time between each of some instants and the next. */
export function gaps(instants: number[]): number[] {
  return instants.slice(1).map((at, i) => at - instants[i]);
}

/** The seconds left to each Redis key whose name has `part`, in the order of their names. */
export async function secondsLeft({ store }: Scene, part: string): Promise<number[]> {
  const keys = await store.command<string[]>("KEYS", `*${part}*`);
  return await Array.fromAsync(keys.sort(), async (key) => Math.round(await store.command<number>("PTTL", key) / 1000));
}
