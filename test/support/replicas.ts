import { assert, assertEquals } from "@std/assert";
import type { Redis } from "@upstash/redis";
import * as current from "../../mod.ts";
import { hasHistory, type Library, released } from "./released.ts";
import { sleep, until } from "./wait.ts";
import { clientOf, startWorld, type World } from "./world.ts";

/** One request of an app that makes a client for each. */
export interface Caller {
  library: Library;
  redis: Redis;
  locker: current.Locker;
}

/** Callers that reach the proxy by this name share nothing in memory with the others, like another process. */
export const LOCALHOST = "localhost";

/** Has someone write "written", and gives what the callers that went on after it have read. */
type Play = (world: World, caller: (host?: string) => Caller) => Promise<unknown[]>;

async function rowsOf(library: Library, play: Play): Promise<unknown[]> {
  await using world = await startWorld();
  const { url, token } = world.proxy;
  world.proxy.inject("stale-replica", { ms: 60_000 });
  return await play(world, (host = "127.0.0.1") => {
    const redis = clientOf({ url: url.replace("127.0.0.1", host), token });
    return { library, redis, locker: new library.Locker({ redis }) };
  });
}

/** A test on replicas that lag. To show that it can fail, it also expects a stale read from 574e9ff, if that had one. */
export function freshReadsTest(when: string, play: Play, { wasStale = true } = {}): void {
  Deno.test(`a caller reads nothing stale ${when}`, async () => {
    assertEquals(new Set(await rowsOf(current, play)), new Set(["written"]));
    if (wasStale && hasHistory) assert((await rowsOf(await released("574e9ff"), play)).includes(null));
  });
}

/** Starts callers, and gives them still pending once they have a stream and have sent this many requests. */
export async function untilListening<T>({ proxy }: World, requests: number, start: () => Promise<T>) {
  const before = proxy.traffic.requests;
  const result = start();
  await until(() => proxy.traffic.streams && proxy.traffic.requests >= before + requests);
  await sleep(50);
  return { result };
}
