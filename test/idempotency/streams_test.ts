import { assert, assertEquals } from "@std/assert";
import { type Context, Hono } from "hono";
import { stream, streamText } from "hono/streaming";
import { idempotent, type Locker, serialize } from "../../mod.ts";
import { guarded, post, summary } from "../http/support.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { sleep } from "../support/wait.ts";

const WORDS = ["one ", "two ", "three ", "four ", "five"];
const ALL = WORDS.join("");
const locks = (locker: Locker) => Array.fromAsync(locker.list());

/** Writes a word a second, and stops early if a lease of its request aborts. */
const writing = (helper = streamText) => (c: Context) =>
  helper(c, async (body) => {
    for (const word of WORDS) {
      if (c.var.idempotency.lease.signal.aborted || c.var.lease?.signal.aborted) return;
      await body.write(word).then(() => sleep(1_000));
    }
  });

async function leaveAfterOneChunk(reply: Response | Promise<Response>): Promise<void> {
  const reader = (await reply).body!.getReader();
  await reader.read();
  await reader.cancel();
}

virtualTest("a client that leaves or stalls in a stream gets 409 until it ends, and then all of it", async (scene) => {
  const { locker } = scene.process();
  const app = guarded(locker, { ttl: 600 }).post("/text", writing()).post("/plain", writing(stream))
    .post("/locked", serialize({ locker, key: "k", drain: 0 }), writing());
  for (const path of ["/text", "/plain", "/locked"]) {
    for (const leaves of [true, false]) {
      const send = () => app.fetch(post(path, { key: `${path} ${leaves}` }));
      await (leaves ? leaveAfterOneChunk(send()) : send());
      await sleep(2_000);
      assertEquals(await summary(send()), "409", path);
      await sleep(4_000);
      assertEquals([await summary(send()), await locks(locker)], [`200* ${ALL}`, []], path);
    }
  }
});

virtualTest("a duplicate waits for a stream however long it has flowed", async (scene) => {
  const slow = (c: Context) => streamText(c, (body) => body.write("a").then(() => sleep(100_000)));
  const app = guarded(scene.process().locker, { wait: 20_000 }).post("/", slow);
  await waiting(summary(app.fetch(post())), 50_000);
  assertEquals(await summary(app.fetch(post())), "409");
  await sleep(15_000);
  assertEquals(await summary(app.fetch(post())), "200* a");
});

virtualTest("an endless stream is not held back, and is given up at maxBody or maxHold", async (scene) => {
  const { locker } = scene.process();
  const cases = [["text/event-stream", 70], ["text/plain", 70], ["image/png", 320]] as const;
  for (const limit of [{ maxBody: 100 }, { maxHold: 1_500 }]) {
    for (const [type, most] of cases) {
      let isCancelled = false;
      const ticks = new ReadableStream({
        pull: (body) => sleep(10).then(() => void (isCancelled || body.enqueue(new Uint8Array(1)))),
        cancel: () => void (isCancelled = true),
      });
      const app = guarded(locker, limit).post("/", (c) => c.body(ticks, 200, { "Content-Type": type }));
      const send = () => app.fetch(post("/", { key: type + Object.keys(limit) }));
      assert(await scene.timed(() => leaveAfterOneChunk(send())) < most, type);
      assertEquals([await summary(send()), isCancelled], ["409", false]);
      await sleep(2_000);
      assertEquals([await summary(send()), isCancelled, await locks(locker)], ["410", true, []]);
    }
  }
});

virtualTest("a stream that was cut short is not stored, and its handler does not run again", async (scene) => {
  const [doomed, { locker }] = [scene.process(), scene.process()];
  const retry = (key: string) => summary(guarded(locker).post("/", (c) => c.text("again")).fetch(post("/", { key })));

  doomed.machine.run(() => guarded(doomed.locker).post("/", writing()).fetch(post("/", { key: "crash" })));
  await sleep(500);
  doomed.machine.kill();
  const brief = guarded(locker, { maxHold: 1_500 }).post("/", writing());
  assertEquals(await summary(brief.fetch(post("/", { key: "lost" }))), "200 one two ");
  const inside = new Hono().use(serialize({ locker, key: "k", drain: 1_500 }), idempotent({ locker, scope: "s" }));
  await leaveAfterOneChunk(inside.post("/", writing()).fetch(post("/", { key: "drained" })));

  await sleep(11_000);
  assertEquals(await Array.fromAsync(["crash", "lost", "drained"], retry), ["410", "410", "410"]);
});
