// The sample has version 2 of the lock record, and version 1 of each format that came with it. It was taken on virtual
// time, from a store that made a crowd of four entries. Never edit it: a new format gets a folder of its own.
import { assert, assertEquals } from "@std/assert";
import { idempotent } from "edge-lock/fetch";
import { debounce, defineJob, type LeaseHandle, type Locker } from "../../mod.ts";
import type { Scene } from "../simulator/scene.ts";
import { virtualTest } from "../support/virtual.ts";
import { sleep } from "../support/wait.ts";
import sample from "./v2/store.json" with { type: "json" };

async function restore(scene: Scene): Promise<Locker> {
  await sleep(sample.takenAt);
  for (const [name, ...args] of sample.commands) await scene.store.command(name, ...args);
  return scene.process().locker;
}

virtualTest("a stored crowd opens whole, and the key passes to its waiter", async (scene) => {
  const locker = await restore(scene);
  const { holders, waiters } = await locker.inspect("doc");
  assertEquals([...holders, ...waiters].map(({ meta }) => meta), [{ n: 1 }, { n: 2 }, { n: 3 }, "writer"]);
  for (const handle of sample.handles) assert(await (await locker.resume(handle as LeaseHandle)).release());
  assertEquals((await locker.inspect("doc")).holders.map(({ meta }) => meta), ["writer"]);
});

virtualTest("a stored response is replayed", async (scene) => {
  const guarded = idempotent({ locker: await restore(scene), scope: "shop" }, () => new Response("ran again"));
  const init = { method: "POST", headers: { "Idempotency-Key": "k" }, body: "order" };
  const response = await guarded(new Request("http://localhost/orders", init));
  const bytes = [...await response.bytes()];
  assertEquals([response.status, response.headers.get("location"), bytes], [201, "/orders/7", [0, 255, 10]]);
});

virtualTest("a stale value, a failed burst's items and a job's place in a later window open", async (scene) => {
  const locker = await restore(scene);
  assertEquals(await locker.once("rates", () => ({ eur: 2 }), { stale: 600_000 }), { eur: 1.1 });

  let given: string[] = [];
  await debounce(locker, { name: "chat", quiet: 0, run: (items: string[]) => given = items })("7", "again");
  assertEquals(given, ["hello", "again"]);

  const job = defineJob(locker, { name: "mail", rate: { limit: 1, per: 60_000 }, run: (text: string) => text });
  assertEquals(await job.run("a", { id: "one" }), { status: "duplicate" });
  const early = await job.process(sample.envelope);
  assert(early.status === "deferred");
  await sleep(early.retryAfter);
  assertEquals(await job.process(sample.envelope), { status: "done", value: "b" });
});
