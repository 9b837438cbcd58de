import { assert, assertEquals } from "@std/assert";
import { type Context, Hono } from "hono";
import { streamSSE } from "hono/streaming";
import { methodOverride } from "hono/method-override";
import { idempotent as forFetch } from "edge-lock/fetch";
import { idempotent } from "../../mod.ts";
import { secondsLeft, virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";
import { guarded, post, summary } from "../http/support.ts";

const attempt = (c: Context) => c.text(`attempt ${c.var.idempotency.attempt}`);
const slowly = (ms: number) => (c: Context) => sleep(ms).then(() => attempt(c));
const encode = (text: string) => new TextEncoder().encode(text);

virtualTest(
  "while the first runs, a duplicate gets 409, a different request 422, and one that waits the response",
  async (scene) => {
    const { locker } = scene.process();
    const app = guarded(locker, { ttl: 600 }).post("/", slowly(5_000));
    const first = await waiting(summary(app.fetch(post())), 3_000);
    const refused = await app.fetch(post());
    assertEquals([refused.headers.get("retry-after"), await summary(refused)], ["1", "409"]);
    assertEquals(await summary(app.fetch(post("/", { body: "other" }))), "422");
    const [brief, patient] = [500, 10_000].map((wait) => guarded(scene.process().locker, { wait }).post("/", attempt));
    assertEquals(await Promise.all([first.result, summary(brief.fetch(post())), summary(patient.fetch(post()))]), [
      ...["200 attempt 1", "409", "200* attempt 1"],
    ]);
    assert(scene.now < 5_100);
  },
);

virtualTest("when the first fails, exactly one waiting duplicate runs", async (scene) => {
  const handler = (c: Context) =>
    sleep(200).then(() => c.var.idempotency.attempt === 1 ? c.text("no", 500) : attempt(c));
  const send = () => summary(guarded(scene.process().locker, { wait: 5_000 }).post("/", handler).fetch(post()));
  assertEquals((await Promise.all(times(5, send))).sort(), [
    "200 attempt 2",
    ...times(3, () => "200* attempt 2"),
    "500 no",
  ]);
});

virtualTest("after a crash the key is free within ttl, and the handler is told", async (scene) => {
  const [doomed, { locker }] = [scene.process(), scene.process()];
  doomed.machine.run(() => guarded(doomed.locker).post("/", slowly(60_000)).fetch(post()));
  await sleep(100);
  doomed.machine.kill();
  const app = guarded(locker, { wait: 20_000 }).post("/", attempt);
  assertEquals([await summary(app.fetch(post())), scene.now < 10_200], ["200 attempt 2", true]);
});

virtualTest("a response is not stored, or sent, once the lease is lost", async (scene) => {
  const { locker } = scene.process();
  const force = (c: Context) => locker.forceRelease(c.var.idempotency.lease.key).then(() => attempt(c));
  const app = guarded(locker, { maxHold: 300, fingerprint: false }).post("/slow", slowly(400)).post("/forced", force)
    .post("/", attempt);
  const replies = await Array.fromAsync(["/slow", "/forced", "/", "/"], (path) => summary(app.fetch(post(path))));
  assertEquals(replies, ["500 LockLostError", "500 LockLostError", "200 attempt 3", "200* attempt 3"]);
  const hooked = guarded(locker, { scope: "t", maxHold: 300, onLost: (c) => c.text("sorry", 409) }).post(
    "/",
    slowly(400),
  );
  assertEquals(await summary(hooked.fetch(post())), "409 sorry");
});

virtualTest("a response that reaches the store after its lease ran out is not sent", async (scene) => {
  const { locker, link } = scene.process();
  const app = guarded(locker, { ttl: 500 }).post("/", attempt);
  link.strike({ outbound: 1_000 }, / done /);
  assertEquals([await summary(app.fetch(post())), await summary(app.fetch(post()))], [
    "500 LockLostError",
    "200 attempt 2",
  ]);
});

virtualTest(
  "if the store fails after the handler ran, the client gets the response, and storing is retried",
  async (scene) => {
    const { locker, link } = scene.process();
    const app = guarded(locker).post("/", (c) => (link.fate = () => ({ failure: "502 before" }), attempt(c)));
    assertEquals([await summary(app.fetch(post())), scene.now], ["200 attempt 1", 40]);
    await sleep(5_000);
    link.fate = () => ({});
    await sleep(4_000);
    assertEquals(await summary(app.fetch(post())), "200* attempt 1");
  },
);

virtualTest("a response is replayed for keep, however long the handler took", async (scene) => {
  const app = guarded(scene.process().locker, { keep: 1_000 }).post("/", slowly(3_000));
  const replies = await Array.fromAsync([0, 900, 200], (ms) => sleep(ms).then(() => summary(app.fetch(post()))));
  assertEquals(replies, ["200 attempt 1", "200* attempt 1", "200 attempt 1"]);
});

virtualTest("holdUntil keeps the lease, and does not put off storing the response", async (scene) => {
  const { locker } = scene.process();
  const app = guarded(locker).post("/", (c) => (c.var.idempotency!.lease.holdUntil(sleep(1_000)), attempt(c)));
  assertEquals([await summary(app.fetch(post())), await summary(app.fetch(post()))], [
    "200 attempt 1",
    "200* attempt 1",
  ]);
  assertEquals((await Array.fromAsync(locker.list())).length, 1);
  await sleep(1_100);
  assertEquals(await Array.fromAsync(locker.list()), []);
});

virtualTest("a response that is too large reaches its client whole, and its duplicates get 410", async (scene) => {
  const chunks = () => ReadableStream.from(times(30, (i) => encode(`${i}`.padEnd(10))));
  const whole = await new Response(chunks()).text();
  const app = guarded(scene.process().locker, { maxBody: 100 }).post("/text", (c) => c.text(whole))
    .post("/sized", (c) => c.text(whole, 200, { "Content-Length": "300" })).post("/chunks", (c) => c.body(chunks()))
    .post("/fits", (c) => c.text(whole.slice(0, 100)));
  for (const key of ["/text", "/sized", "/chunks", "/fits"]) {
    const replies = await Array.fromAsync([1, 2], () => summary(app.fetch(post(key, { key }))));
    assertEquals(
      replies,
      key === "/fits" ? ["200", "200*"].map((s) => `${s} ${whole.slice(0, 100)}`) : [`200 ${whole}`, "410"],
    );
  }
});

virtualTest("the app's store judges a response whose body has been read, and its duplicates get 410", async (scene) => {
  const store = ({ ok }: Response) => ok;
  const handler = forFetch({ locker: scene.process().locker, scope: "s", store }, async () => {
    const response = new Response("read");
    await response.text();
    return response;
  });
  assertEquals([(await handler(post())).status, (await handler(post())).status], [200, 410]);
});

virtualTest("a stream that ends within maxBody is replayed, and one that breaks is not", async (scene) => {
  const app = guarded(scene.process().locker, { wait: 5_000 })
    .post("/", (c) =>
      streamSSE(c, async (events) => {
        for (const data of ["a", "b"]) await sleep(700).then(() => events.writeSSE({ data }));
      }))
    .post("/broken", (c) => c.body(new ReadableStream({ pull: (body) => body.error(new EvalError()) })));
  const first = await waiting(summary(app.fetch(post())), 100);
  assertEquals(
    [await summary(app.fetch(post())), await first.result],
    ["200*", "200"].map((s) => `${s} data: a\n\ndata: b\n\n`),
  );
  const broken = () => summary(app.fetch(post("/broken", { key: "broken" }))).catch(({ name }) => name);
  assertEquals([await broken(), await broken()], ["EvalError", "410"]);
});

virtualTest("late copies of a failed attempt's requests do not block its corrected retry", async (scene) => {
  const { locker, link } = scene.process();
  const app = guarded(locker).post("/", async (c) => await c.req.text() === "good" ? attempt(c) : c.text("no", 400));
  for (const delay of [500, 60_000]) {
    link.fate = () => ({ repeats: [delay] });
    await app.fetch(post("/", { key: `${delay}`, body: "bad" }));
    link.fate = () => ({});
    await sleep(delay + 100);
    assertEquals(await summary(app.fetch(post("/", { key: `${delay}`, body: "good" }))), "200 attempt 2");
  }
});

virtualTest(
  "a request that meets idempotent twice, or is dispatched again, is not its own duplicate",
  async (scene) => {
    const guard = idempotent({ locker: scene.process().locker, scope: "s" });
    const app = new Hono().use("/a", guard).use("/a/*", guard).post("/a", attempt).use("/b", guard);
    app.use("/b", methodOverride({ app, query: "as" })).delete("/b", attempt);
    for (const key of ["/a", "/b?as=DELETE"]) {
      const send = () => summary(app.fetch(post(key, { key })));
      assertEquals([await send(), await send()], ["200 attempt 1", "200* attempt 1"]);
    }
  },
);

virtualTest("a body whose chunks are text is kept as that text", async (scene) => {
  const app = guarded(scene.process().locker).post("/", () => new Response(ReadableStream.from(["é", "b"]) as never));
  assertEquals([await summary(app.fetch(post())), await summary(app.fetch(post()))], ["200 éb", "200* éb"]);
});

virtualTest("a start that is resent counts one attempt, and an end that is resent is no loss", async (scene) => {
  const { locker, link } = scene.process({ retries: 1 });
  const app = guarded(locker).post("/", attempt);
  link.strike({ failure: "cut after" }, /"offer"/);
  link.strike({ failure: "cut after" }, / done /);
  assertEquals([await summary(app.fetch(post())), await summary(app.fetch(post()))], [
    "200 attempt 1",
    "200* attempt 1",
  ]);
});

virtualTest("a running request is on record for keep and its maxHold, and its ending for keep", async (scene) => {
  const app = guarded(scene.process().locker, { keep: 60_000, maxHold: 20_000 }).post("/", slowly(1_000));
  const { result } = await waiting(summary(app.fetch(post())), 100);
  assertEquals(await secondsLeft(scene, "#response:"), [80]);
  await result;
  assertEquals(await secondsLeft(scene, "#response:"), [60]);
});

virtualTest("a stored request of an unknown format is an outage, and is left as it is", async (scene) => {
  const app = guarded(scene.process().locker).post("/", attempt);
  await summary(app.fetch(post()));
  const [name] = await scene.store.command<string[]>("KEYS", "*#response:*");
  for (const text of ['edge-lock/9 {"state":"free","attempt":1}\n', 'edge-lock/1 {"state":"free","attempt":1}']) {
    await scene.store.command("SET", name, text, "PX", 60_000);
    assertEquals([await summary(app.fetch(post())), await scene.store.command("GET", name)], ["503", text]);
  }
});

virtualTest("the lease shows its method and route's pattern, and none of the path's values", async (scene) => {
  const { locker } = scene.process();
  const app = new Hono().post("/orders/:id", idempotent({ locker, scope: "shop" }), async (c) => {
    const listed = await Array.fromAsync(locker.list());
    return c.json(listed.flatMap(({ holders }) => holders.map(({ label }) => label)));
  });
  assertEquals(await (await app.fetch(post("/orders/7"))).json(), ["idempotent POST /orders/:id"]);
});
