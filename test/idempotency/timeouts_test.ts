import { assertEquals, assertMatch } from "@std/assert";
import { type Context, Hono, type MiddlewareHandler } from "hono";
import { every } from "hono/combine";
import { HTTPException } from "hono/http-exception";
import { timeout } from "hono/timeout";
import { validator } from "hono/validator";
import { idempotent, Locker, serialize } from "../../mod.ts";
import { post, summary } from "../http/support.ts";
import { virtualTest } from "../support/virtual.ts";
import { sleep } from "../support/wait.ts";
import { clientOf, test } from "../support/world.ts";

const slowAfter: MiddlewareHandler = (_, next) => next().then(() => sleep(50));
const reporter: MiddlewareHandler = async (c, next) => {
  await slowAfter(c, next);
  if (c.error) c.res = c.text("reported", c.res.status as 500);
};
const fail = (error: Error) => () => Promise.reject(error);
let keys = 0;

/** Sends a request whose handler takes `ms`, and a retry `gap` after the answer. The handler is quick the second time. */
async function retried(chain: unknown[], respond: (c: Context) => unknown, { ms = 500, gap = 15_000 } = {}) {
  const app = new Hono().onError((error, c) => c.text("", error instanceof HTTPException ? error.status : 500));
  let runs = 0;
  for (const middleware of chain) app.use(middleware as MiddlewareHandler);
  app.post("/", async (c) => runs++ ? c.text("again") : await sleep(ms).then(() => respond(c) as Response));
  const key = `${keys++}`;
  const { status } = await app.fetch(post("/", { key }));
  await sleep(gap);
  return `${status}, then ${await summary(app.fetch(post("/", { key })))}`;
}

const between = (locker: Locker) => [
  [],
  [serialize({ locker, key: "k" })],
  [validator("query", (query) => query)],
  [slowAfter, serialize({ locker, key: "k" })],
  [reporter],
];

virtualTest(
  "a handler that finishes after an earlier timeout() never runs again, whatever is between",
  async (scene) => {
    const { locker } = scene.process();
    const guard = idempotent({ locker, scope: "s" });
    for (const [i, later] of between(locker).entries()) {
      for (const earlier of [[timeout(300)], [slowAfter, timeout(300, new HTTPException(500))]]) {
        const [chain, first] = [[...earlier, guard, ...later], earlier.length > 1 ? 500 : 504];
        assertEquals(await retried(chain, (c) => c.json(1, 201)), `${first}, then 201* 1`, `chain ${i}`);
        assertEquals(await retried(chain, () => Response.json(1)), `${first}, then 410`, `chain ${i}`);
        assertEquals(await retried(chain, (c) => c.text("", 402)), `${first}, then 200 again`, `chain ${i}`);
        assertEquals(await retried(chain, fail(new Error())), `${first}, then 200 again`, `chain ${i}`);
      }
    }
    assertEquals(await retried([every(timeout(300), guard)], () => Response.json(1)), "504, then 410");
  },
);

virtualTest("however close the handler's end is to the timeout, it runs once", async (scene) => {
  const { locker } = scene.process();
  for (const [i, later] of between(locker).entries()) {
    for (let ms = 190; ms <= 300; ms += 5) {
      const chain = [timeout(300), idempotent({ locker, scope: "s" }), ...later];
      const outcome = await retried(chain, () => Response.json(1), { ms });
      assertEquals(/then (200\* 1|410)$/.test(outcome), true, `chain ${i} at ${ms} ms: ${outcome}`);
    }
  }
});

virtualTest("a request that times out in serialize's queue has not run, so its retry does", async (scene) => {
  const { locker } = scene.process();
  await locker.acquire("k", { ttl: 2_000, renew: false });
  const chain = [timeout(300), idempotent({ locker, scope: "s" }), serialize({ locker, key: "k" })];
  assertEquals(await retried(chain, (c) => c.text("first"), { ms: 0 }), "504, then 200 first");
});

virtualTest("behind a later timeout(), a retry does not run beside the handler", async (scene) => {
  const { locker } = scene.process();
  const guard = idempotent({ locker, scope: "s" });
  const chains = [
    ...between(locker).map((later) => [guard, timeout(300), ...later]),
    [guard, timeout(300, new HTTPException(500))],
    [guard, serialize({ locker, key: "k" }), timeout(300)],
    [every(guard, timeout(300))],
  ];
  for (const [i, chain] of chains.entries()) {
    assertEquals((await retried(chain, (c) => c.text("late"), { gap: 0 })).slice(5), "then 409", `chain ${i}`);
    await sleep(1_000);
  }
});

virtualTest(
  "a handler's own failure frees the key at once, unless it could be a later middleware's timeout",
  async (scene) => {
    const { locker } = scene.process();
    for (const [i, later] of between(locker).entries()) {
      const chain = [slowAfter, idempotent({ locker, scope: "s" }), ...later];
      const outcome = (respond: (c: Context) => unknown) => retried(chain, respond, { gap: 0 });
      assertEquals(await outcome(fail(new Error())), "500, then 200 again", `chain ${i}`);
      assertEquals(await outcome(fail(new HTTPException(402))), "402, then 200 again", `chain ${i}`);
      assertEquals(await outcome((c) => c.text("", 503)), "503, then 200 again", `chain ${i}`);
      assertEquals(
        await outcome(fail(new HTTPException(504))),
        `504, then ${["200 again", "200 again", 409, 409, 410][i]}`,
      );
    }
  },
);

virtualTest("if Hono's insides cannot be watched, a late handler's retry gets 410", async (scene) => {
  const seal: MiddlewareHandler = (c, next) => (Object.preventExtensions(c), next());
  const chain = [seal, timeout(300), idempotent({ locker: scene.process().locker, scope: "s" })];
  assertEquals(await retried(chain, () => Response.json(1)), "504, then 410");
});

virtualTest("a late handler does not run again when the server has begun to send the timeout", async (scene) => {
  const { locker } = scene.process();
  const takeBody: MiddlewareHandler = (c, next) => next().then(() => void c.res.body!.getReader());
  const inner = serialize({ locker, key: "k", serverTiming: true, hold: "body" });
  const copyBody: MiddlewareHandler = (c, next) => next().then(() => void c.res.clone());
  for (const [scope, later] of Object.entries({ inner, copyBody })) {
    const chain = [takeBody, timeout(300), idempotent({ locker, scope }), later];
    const app = new Hono().onError((_, c) => c.text("late", 504)).use(...chain as never[]).post(
      "/",
      () => sleep(500).then(() => Response.json(1)),
    );
    const send = async () => (await app.fetch(post())).status;
    assertEquals([await send(), await sleep(1_000).then(send)], [504, 410]);
  }
});

const validators = [validator("query", (query) => query), validator("header", (headers) => headers)];

virtualTest("behind validators, a handler that throws a 500 or a 502 frees the key at once", async (scene) => {
  const { locker } = scene.process();
  const [guard, inner] = [idempotent({ locker, scope: "s" }), serialize({ locker, key: "k" })];
  const errors = [new HTTPException(500), new HTTPException(502), Object.assign(new Error(), { status: 500 })];
  for (const chain of [[guard, ...validators], [validators[0], guard, validators[1], inner]]) {
    for (const error of errors) assertMatch(await retried(chain, fail(error), { gap: 0 }), /then 200 again$/);
  }
  const late = timeout(300, new HTTPException(500));
  for (const chain of [[validators[0], guard, late], [guard, ...validators, late]]) {
    assertEquals(await retried(chain, (c) => c.text("late"), { gap: 0 }), "500, then 409");
    await sleep(1_000);
  }
  const combined = [guard, every(validators[0], timeout(300))];
  assertEquals(await retried(combined, (c) => c.text("late"), { gap: 0 }), "504, then 409");
});

virtualTest("behind validators, a late handler runs once however earlier middleware gave up on it", async (scene) => {
  const race: MiddlewareHandler = (c, next) => Promise.race([next(), sleep(300).then(() => c.text("", 503))]);
  for (const earlier of [race, timeout(300, new HTTPException(429))]) {
    const chain = [earlier, idempotent({ locker: scene.process().locker, scope: "s" }), ...validators];
    assertMatch(await retried(chain, () => Response.json(1)), /then 410$/);
  }
});

test("a timeout that is due just as the handler starts does not run it again", async (world) => {
  let stalls = 0;
  const stall = () => void (stalls++ || Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1_100));
  const locker = new Locker({ redis: clientOf(world.proxy), onEvent: ({ type }) => type === "acquired" && stall() });
  const chain = [timeout(1_000), idempotent({ locker, scope: "s", wait: 5_000 }), slowAfter];
  assertEquals(await retried(chain, () => Response.json(1), { ms: 50, gap: 0 }), "504, then 410");
});
