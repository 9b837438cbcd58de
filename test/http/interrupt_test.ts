import { assert, assertEquals } from "@std/assert";
import * as wrappers from "edge-lock/fetch";
import { type Context, Hono, type Next } from "hono";
import { timeout } from "hono/timeout";
import { idempotent, type Lease, LockInterruptedError, serialize, type SerializeOptionsFor } from "../../mod.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { aborted, Overlap, sleep, until } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { post, summary } from "./support.ts";

type Options = Pick<SerializeOptionsFor<[]>, "locker" | "key" | "interruptible" | "supersede" | "grace" | "drain">;
type Handler = (lease: Lease) => Response | Promise<Response>;
type Form = (guards: Options[], handler: Handler) => (request: Request) => Response | Promise<Response>;

const failed = (error: Error) => new Response(error.name, { status: 500 });

const FORMS: Record<string, Form> = {
  Hono(guards, handler) {
    const app = new Hono().onError(failed);
    for (const options of guards) app.use(serialize(options));
    return app.all("/", (c: Context) => handler(c.var.lease)).fetch;
  },
  fetch(guards, handler) {
    const guarded = guards.reduceRight(
      (inner, options) => wrappers.serialize(options, inner),
      async (request: Request) => await handler(wrappers.leaseOf(request)),
    );
    return (request) => guarded(request).catch(failed);
  },
};

const reasonOf = ({ signal }: Lease) => signal.reason?.reason ?? signal.reason?.code;

/** Takes 3 s, unless it is interrupted, which it throws. */
async function work({ signal }: Lease): Promise<Response> {
  for (let i = 0; i < 30; i++) await sleep(100).then(() => signal.throwIfAborted());
  return new Response("done");
}

/** A stream of dots, which ends with the reason once `isOver`. */
function dots(lease: Lease, isOver = () => lease.signal.aborted, gap = 100): Response {
  const body = new ReadableStream({
    async pull(controller) {
      await sleep(gap);
      const ends = isOver();
      controller.enqueue(new TextEncoder().encode(ends ? ` ${reasonOf(lease)}` : "."));
      if (ends) controller.close();
    },
  });
  return new Response(body, { headers: { "Content-Type": "text/plain" } });
}

for (const [name, form] of Object.entries(FORMS)) {
  virtualTest(`${name}: a superseded holder and an interrupted waiter get 409, and the last runs`, async (scene) => {
    const overlap = new Overlap();
    const tidying = (lease: Lease) => work(lease).finally(() => overlap.during(500));
    const send = (ms: number) => {
      const app = form([{ locker: scene.process().locker, key: "k", supersede: true }], tidying);
      return sleep(ms).then(() => summary(app(post())));
    };
    assertEquals([await Promise.all([0, 500, 700].map(send)), overlap.most], [["409", "409", "200 done"], 1]);
  });

  virtualTest(`${name}: only the request's own interruption gives 409, however it is wrapped`, async (scene) => {
    const { locker } = scene.process();
    const cases: [(reason: Error) => Error, string][] = [
      [(cause) => new Error("outer", { cause: new Error("inner", { cause }) }), "409"],
      [(cause) => Object.assign(new Error("", { cause }), { name: "AbortError" }), "409"],
      [() => new DOMException("", "AbortError"), "409"],
      [() => new TypeError(), "500 TypeError"],
      [() => new LockInterruptedError("other"), "500 LockInterruptedError"],
    ];
    for (const [wrap, expected] of cases) {
      const app = form([{ locker, key: "k", interruptible: true }], async ({ signal }) => {
        await locker.interrupt("k", { reason: "secret" });
        throw wrap(await aborted(signal) as Error);
      });
      const response = await app(post());
      assert(!(await response.clone().text()).includes("secret"));
      assertEquals([await summary(response), await Array.fromAsync(locker.list())], [expected, []]);
    }
    const unasked = form([{ locker, key: "k", interruptible: true }], () => Promise.reject(AbortSignal.abort().reason));
    assertEquals(await summary(unasked(post())), "500 AbortError");
  });

  virtualTest(
    `${name}: a flowing body ends as its writer ends it, and is cut when the grace runs out`,
    async (scene) => {
      const { locker } = scene.process();
      for (const [heeds, expected] of [[true, /^200 \.+ stop$/], [false, /^LockLostError$/]] as const) {
        const writer = (lease: Lease) => dots(lease, () => heeds && lease.signal.aborted);
        const app = form([{ locker, key: "k", interruptible: true, grace: 1_000 }], writer);
        const { result } = await waiting(summary(app(post())).catch(({ name }) => name), 500);
        await locker.interrupt("k", { reason: "stop" });
        assert(expected.test(await result), await result);
        await locker.withLock("k", () => {}, { wait: 200 });
      }
    },
  );

  virtualTest(`${name}: a hang-up interrupts the handler or the body, unless drain is given`, async (scene) => {
    const { locker } = scene.process();
    const cases = [[{ interruptible: true }, "disconnected"], [{ interruptible: true, drain: 9_000 }], [{}]] as const;
    for (const [options, expected] of cases) {
      for (const when of ["handler", "body, by the signal", "body, by cancelling"]) {
        let lease!: Lease;
        const [client, end] = [new AbortController(), scene.now + 3_000];
        const app = form([{ locker, key: "k", ...options }], (given) => {
          lease = given;
          return when === "handler" ? work(lease) : dots(lease, () => scene.now > end);
        });
        const { result } = await waiting(Promise.resolve(app(post("/", { signal: client.signal }))), 500);
        if (when.endsWith("cancelling")) await (await result).body!.cancel();
        else client.abort();
        await sleep(50);
        assertEquals(reasonOf(lease), expected, when);
        if (!when.endsWith("cancelling")) await summary(result);
        await locker.withLock("k", () => {});
      }
    }
  });

  virtualTest(
    `${name}: stacked guards do not interrupt each other, and pass an interruption inwards`,
    async (scene) => {
      const { locker } = scene.process();
      const outer = { locker, key: "k", supersede: true, grace: 1_000 };
      const inners = [outer, { ...outer, grace: 2_000 }, { locker, key: ["k", "j"] }, { locker, key: "j" }];
      for (const [i, inner] of inners.entries()) {
        const app = form([outer, inner], work);
        assertEquals(await summary(app(post())), "200 done", `inner ${i}`);
        const replies = [0, 500].map((ms) => sleep(ms).then(() => summary(app(post()))));
        assertEquals(await Promise.all(replies), ["409", "200 done"], `inner ${i}`);
      }

      const deaf = form([outer, inners[2]], () => sleep(20_000).then(() => new Response()));
      await waiting(summary(deaf(post())), 500);
      assert(await scene.timed(() => locker.withLock("k", () => {}, { supersede: true })) < 1_200);

      await locker.acquire("busy", { ttl: 60_000, renew: false });
      const queued = await waiting(summary(form([outer, { locker, key: "busy" }], work)(post())), 500);
      await locker.interrupt("k");
      assert(await scene.timed(async () => assertEquals(await queued.result, "409")) < 200);
    },
  );
}

virtualTest(
  "inside idempotent a hang-up does not interrupt, so that the retry gets the whole response",
  async (scene) => {
    const { locker } = scene.process();
    const app = new Hono().use(idempotent({ locker, scope: "s" }), serialize({ locker, key: "k", supersede: true }))
      .post("/", (c: Context) => work(c.var.lease));
    const client = new AbortController();
    const { result } = await waiting(summary(app.fetch(post("/", { signal: client.signal }))), 500);
    client.abort();
    assertEquals([await result, await summary(app.fetch(post()))], ["200 done", "200* done"]);
  },
);

test("on Deno.serve a real hang-up interrupts, and a response that was delivered does not", async ({ locker }) => {
  const leases: Record<string, Lease> = {};
  const finish = Promise.withResolvers<void>();
  const guard = serialize({ locker, key: (c) => c.req.path, interruptible: true, grace: 60_000 });
  const keep = (c: Context, next: Next) => ((leases[c.req.path] = c.var.lease).holdUntil(finish.promise), next());
  let chunks = 0;
  const app = new Hono().use("/late", timeout(1_000)).use(guard, keep)
    .get("/text", (c) => c.text("ok"))
    .get("/stream", (c) => dots(c.var.lease, () => ++chunks > 3, 10))
    .get("/late", (c) => finish.promise.then(() => c.text("late")))
    .get("/left-handler", (c) => aborted(c.var.lease.signal).then(() => c.text("")))
    .get("/left-body", (c) => dots(c.var.lease, undefined, 10));
  await using server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, app.fetch);
  const get = (path: string, signal?: AbortSignal) => fetch(`http://127.0.0.1:${server.addr.port}${path}`, { signal });
  try {
    for (const path of ["/text", "/stream", "/late"]) await summary(get(path));
    const client = new AbortController();
    get("/left-handler", client.signal).catch(() => {});
    await (await get("/left-body")).body!.cancel();
    await until(() => leases["/left-handler"]);
    client.abort();
    await Promise.all(["/left-handler", "/left-body"].map((path) => aborted(leases[path].signal)));
    const interrupted = Object.keys(leases).filter((path) => reasonOf(leases[path]) === "disconnected");
    assertEquals(interrupted.sort(), ["/left-body", "/left-handler"]);
  } finally {
    finish.resolve();
  }
  await until(async () => !(await Array.fromAsync(locker.list())).length);
});

virtualTest("an inner guard with supersede interrupts neither its own request nor those that wait", async (scene) => {
  const { locker } = scene.process();
  const pause = (_: Context, next: Next) => sleep(1_000).then(next);
  const slow = (c: Context) => sleep(12_000).then(() => c.text(`${reasonOf(c.var.lease)}`));
  const app = new Hono().onError(failed)
    .use(serialize({ locker, key: "k", interruptible: true }), pause)
    .post("/", serialize({ locker, key: "k", supersede: true, grace: 2_000 }), slow);
  const replies = [0, 500].map((ms) => sleep(ms).then(() => summary(app.fetch(post()))));
  assertEquals(await Promise.all(replies), ["200 undefined", "200 undefined"]);
});
