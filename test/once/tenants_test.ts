// Behind serverless-redis-http, each token can have a database of its own. Redis publishes across databases.
import { assertEquals, assertRejects } from "@std/assert";
import { Redis } from "@upstash/redis";
import { debounce, LockBusyError, Locker } from "../../mod.ts";
import type { Scene } from "../simulator/scene.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { sleep } from "../support/wait.ts";

/** Gives a Locker for each of the scene's two stores, at one URL. Each one's streams hear what both publish. */
function tenants(scene: Scene): Locker[] {
  const { links } = scene.process();
  const url = links[0].url.replace("link", "shared");
  const send = fetch;
  scene.time.replace(globalThis, "fetch", async (address: string, init: RequestInit) => {
    if (!address.startsWith(url)) return await send(address, init);
    const through = (link: { url: string }) => send(address.replace(url, link.url), init);
    const tenant = Number(new Headers(init.headers).get("authorization")!.at(-1));
    if (!address.includes("/subscribe/")) return await through(links[tenant]);
    const streams = await Promise.all(links.map(through));
    const start = (controller: ReadableStreamDefaultController) => {
      const merge = () => new WritableStream({ write: (chunk) => controller.enqueue(chunk) });
      for (const { body } of streams) body!.pipeTo(merge()).catch(() => {});
    };
    return new Response(new ReadableStream({ start }));
  });
  return [0, 1].map((tenant) => new Locker({ redis: new Redis({ url, token: `tenant-${tenant}` }) }));
}

const twoStores = { stores: 2 };
const slowly = <T>(value: T, ms: number) => () => sleep(ms).then(() => value);

virtualTest("two databases at one URL share no read, computation, error or fallback", async (scene) => {
  const lockers = tenants(scene);
  for (const _ of ["computed", "cached"]) {
    assertEquals(await Promise.all(lockers.map((locker, i) => locker.once("k", slowly(i, 500)))), [0, 1]);
  }
  const failing = await waiting(
    lockers[0].once("j", () => sleep(100).then(() => JSON.parse("")), { keepError: 9_000 }),
    0,
  );
  assertEquals(await lockers[1].once("j", slowly(1, 500)), 1);
  await assertRejects(() => failing.result, SyntaxError);
  scene.network.isDown = true;
  const fallBack = (locker: Locker, i: number) => locker.once("k", () => -1, { onStoreError: slowly(i, 100) });
  assertEquals(await Promise.all(lockers.map(fallBack)), [0, 1]);
}, twoStores);

virtualTest("a waiter does not take a value that is pushed in the other database", async (scene) => {
  const [[mine, theirs], [, alsoTheirs]] = [tenants(scene), tenants(scene)];
  await waiting(alsoTheirs.once("k", slowly("theirs", 2_000)), 100);
  const waiter = await waiting(theirs.once("k", () => "own"), 200);
  assertEquals([await mine.once("k", () => "mine"), await waiter.result], ["mine", "theirs"]);
}, twoStores);

virtualTest("a burst is not ended, and a latch not opened, by the other database's", async (scene) => {
  const [lockers, runs] = [tenants(scene), [] as number[][]];
  const send = (tenant: number, quiet: number) =>
    debounce(lockers[tenant], { name: "chat", quiet, run: (items: number[]) => runs.push(items) })("k", tenant);
  const slow = await waiting(send(0, 2_000), 200);
  assertEquals([await send(1, 0), await slow.result, runs], [true, true, [[1], [0]]]);

  const shut = await waiting(lockers[0].latch("gate", { count: 1 }).wait({ wait: 1_000 }), 200);
  await lockers[1].latch("gate", { count: 1 }).countDown(1);
  await assertRejects(() => shut.result, LockBusyError);
}, twoStores);
