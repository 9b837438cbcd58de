// The recipes of docs/recipes.md, taken from the page itself, and what its neighbours say of waiting for oneself.
import { DatabaseSync } from "node:sqlite";
import { assert, assertEquals, assertRejects } from "@std/assert";
import { Hono, type Next } from "hono";
import * as library from "../../mod.ts";
import type { Scene } from "../simulator/scene.ts";
import { Child } from "../support/process.ts";
import { HEADINGS, programOf, recipe } from "../support/recipes.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";
import { bundle, runScript } from "../support/workerd.ts";
import { test } from "../support/world.ts";

const recipes = new Map(await Array.fromAsync(HEADINGS, async (heading) => [heading, await recipe(heading)] as const));

/** Runs a recipe in a process of its own. */
function run(scene: Scene, heading: string, given: object) {
  return recipes.get(heading)!({ ...library, Hono, locker: scene.process().locker, ...given });
}

/** Work that ends only by its signal, with an error of its own as many clients do. */
function hang(signal: AbortSignal): Promise<never> {
  return new Promise((_, reject) => signal.addEventListener("abort", () => reject(new Error("aborted"))));
}

async function loseEveryLease(scene: Scene): Promise<void> {
  const { locker } = scene.process();
  for await (const { key } of locker.list()) await locker.forceRelease(key);
}

virtualTest("a balance is not overdrawn", async (scene) => {
  let balance = 120;
  const accounts = {
    read: () => sleep(30).then(() => balance),
    write: (_: string, next: number) => sleep(30).then(() => balance = next),
  };
  const statuses = await Promise.all(times(4, async () => {
    const { app } = await run(scene, "A balance", { accounts });
    return (await app.request("/accounts/7/withdraw", { method: "POST" })).status;
  }));
  assertEquals([statuses.sort(), balance], [[200, 200, 402, 402], 20]);
});

virtualTest("a webhook credits once, also if its lease is lost after the write", async (scene) => {
  const database = new DatabaseSync(":memory:");
  database.exec("CREATE TABLE credits (event TEXT UNIQUE, cents INTEGER)");
  let writes = 0;
  const sql = async (query: string, ...values: string[]) => {
    database.prepare(query).run(...values);
    if (++writes === 1) await loseEveryLease(scene).then(() => sleep(60_000));
  };
  const { app } = await run(scene, "A webhook", { sql, checkSignature: (_: unknown, next: Next) => next() });
  app.onError(() => new Response(null, { status: 500 }));
  const deliver = async () => (await app.request("/webhook", { method: "POST", body: '{"id":"e1","cents":5}' })).status;
  const first = await waiting(deliver(), 20_000);
  assertEquals([await deliver(), await deliver(), writes], [204, 204, 2]);
  await first.result;
  assertEquals(database.prepare("SELECT sum(cents) AS sum FROM credits").get()!.sum, 5);
  database.close();
});

virtualTest("two clicks get one order", async (scene) => {
  let orders = 0;
  const app = new Hono<{ Variables: { userId: string } }>().use((c, next) => (c.set("userId", "ann"), next()));
  await run(scene, "A double submit", { app, findOrCreateOrder: () => sleep(500).then(() => ({ order: ++orders })) });
  const click = async () =>
    (await app.request("/orders", { method: "POST", headers: { "Idempotency-Key": "f" } })).json();
  assertEquals(await Promise.all(times(2, click)), [{ order: 1 }, { order: 1 }]);
});

virtualTest("a token refresh that hangs is cut off, and a caller that waited gets a token", async (scene) => {
  let refreshes = 0;
  const given = {
    userId: "ann",
    saved: { read: () => ({ refresh: "r" }), write() {} },
    refresh: (_: string, signal: AbortSignal) => ++refreshes === 1 ? hang(signal) : { access: "a", expiresIn: 60 },
    callApi: () => new Response(),
  };
  const hung = await waiting(run(scene, "A token refresh", given), 100);
  assertEquals((await run(scene, "A token refresh", given)).first.access, "a");
  await assertRejects(() => hung.result, Error, "aborted");
});

virtualTest("a stampede's source may hang or answer with an error, which is not taken for the value", async (scene) => {
  const answers = [hang, () => Response.json("down", { status: 500 }), () => Response.json(7)];
  const fetch = (_: string, { signal }: { signal: AbortSignal }) => answers.shift()!(signal);
  const rates = () => run(scene, "A cache stampede", { fetch }).then(({ rates }) => rates, ({ message }) => message);
  await waiting(rates(), 100);
  assertEquals(await Promise.all(times(5, rates)), times(5, () => "rates: 500"));
  await sleep(5_000);
  assertEquals(await Promise.all(times(5, rates)), times(5, () => 7));
});

virtualTest("a cron runs a tick once, skips one during a run, and goes on after a run that hangs", async (scene) => {
  const ran: number[] = [];
  const sendReport = (time: number, signal: AbortSignal) => ran.push(time) === 1 && hang(signal);
  const { worker } = await run(scene, "A cron that must not overlap", { sendReport });
  for (const scheduledTime of [1, 2, 3]) {
    await waiting(Promise.all(times(2, () => worker.scheduled({ scheduledTime }))), 400_000);
  }
  assertEquals(ran, [1, 3]);
});

virtualTest("a chat burst gets one answer, and one that hangs does not silence the chat", async (scene) => {
  const lines: number[] = [];
  const answer = (_: string, text: string, signal: AbortSignal) =>
    lines.push(text.split("\n").length) === 1 && hang(signal);
  await Promise.allSettled(times(5, () => run(scene, "A chat burst", { answer })));
  await run(scene, "A chat burst", { answer });
  assertEquals(lines, [5, 6]);
});

virtualTest(
  "a leader whose work throws on a lost lease stands again, and one that stops is replaced",
  async (scene) => {
    const terms: number[] = [];
    const candidates = times(2, (i) => {
      const shutdown = new AbortController();
      const lead = (stop: AbortSignal) => (terms.push(i), hang(stop));
      const ended = sleep(100 * i).then(() =>
        run(scene, "A leader", { shutdown: shutdown.signal, lead, sleep, console: { error() {} } })
      );
      return () => (shutdown.abort(), ended);
    });
    await sleep(60_000);
    assertEquals(terms, [0]);
    await loseEveryLease(scene).then(() => sleep(60_000));
    await candidates[1]();
    assertEquals(terms, [0, 1, 0]);
    await candidates[0]();
  },
);

/** How long a key is idle after a process with a holder and five waiters has been told to stop. */
async function stallAfterDeploy(scene: Scene, key: string, followsRecipe: boolean): Promise<number> {
  const { machine, redis } = scene.process();
  let terminate = () => {};
  const process = { once: (_: string, listener: () => void) => terminate = listener };
  const { locker } = await run(scene, "Shutting down", {
    Redis: { fromEnv: () => redis },
    process,
    server: { close() {} },
  });
  const lease = await machine.run<Promise<library.Lease>>(() => locker.acquire(key));
  await waiting(machine.run(() => Promise.all(times(5, () => locker.acquire(key)))), 100);
  const next = await waiting(scene.process().locker.withLock(key, () => {}), 1_000);
  return await scene.timed(async () => {
    if (followsRecipe) machine.run(terminate);
    const released = lease.release();
    if (!followsRecipe) machine.kill();
    released.catch(() => {});
    await next.result;
  });
}

virtualTest("a process that aborts its waits as it shuts down does not stall its keys", async (scene) => {
  const stalls = [await stallAfterDeploy(scene, "a", true), await stallAfterDeploy(scene, "b", false)];
  assert(stalls[0] <= 200 && stalls[1] > 3_000, `${stalls}`);
});

virtualTest("once inside once, and a run that awaits its own key, wait until a limit ends that", async (scene) => {
  const { locker } = scene.process();
  await assertRejects(() => locker.once("k", () => locker.once("k", () => 1)), library.LockBusyError);
  let runs = 0;
  const again: library.Debouncer<unknown> = library.debounce(locker, {
    name: "again",
    quiet: 100,
    maxHold: 30_000,
    run: () => ++runs === 1 && again("k"),
  });
  assert(await scene.timed(() => assertRejects(() => again("k"), library.LockLostError, "maxHold")) > 29_000);
});

test("on SIGTERM, a process leaves its queues, releases, and ends by itself", async (world) => {
  await using program = await programOf("Shutting down", "test/fixtures/shutdown.ts");
  await using child = new Child(program.file, { env: world.env });
  await child.says(/ready/);
  await world.queued("k", 5);
  child.kill("SIGTERM");
  const code = await child.code;
  const { holders, waiters } = await world.locker.inspect("k");
  assertEquals([code, child.stdout.match(/left/g)?.length, holders, waiters], [0, 5, [], []]);
});

test("50 callers in three processes find a token rejected, and exactly one refresh happens", async (world) => {
  // A refresh token works once, and an access token until it is revoked.
  const state = { generation: 0, isRevoked: false, refreshes: 0 };
  await using provider = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    if (request.method === "GET") {
      const isValid = !state.isRevoked && request.headers.get("authorization") === `Bearer access-${state.generation}`;
      return new Response(null, { status: isValid ? 200 : 401 });
    }
    state.refreshes++;
    if (await request.text() !== `refresh-${state.generation}`) return new Response("reused", { status: 400 });
    const generation = ++state.generation;
    await sleep(200);
    state.isRevoked = false;
    return Response.json({ access: `access-${generation}`, refresh: `refresh-${generation}`, expiresIn: 3_600 });
  });
  await world.redis.set("ann", { refresh: "refresh-0" });
  const env = { ...world.env, PROVIDER: `http://127.0.0.1:${provider.addr.port}` };
  await using program = await programOf("A token refresh", "test/fixtures/oauth.ts");
  await using first = new Child(program.file, { env });
  await using second = new Child(program.file, { env });
  await using worker = await runScript(await bundle(program.file), { bindings: env });
  const servers = await Array.fromAsync([first, second], async (child) => (await child.says(/http:\S+/))[0]);
  const callApi = async (i: number) => (await fetch([worker.url, ...servers][i % 3])).text();

  assertEquals([await callApi(0), state.refreshes], ["200", 1]);
  world.proxy.inject("stale-replica", { ms: 300 });
  state.isRevoked = true;
  assertEquals([await Promise.all(times(50, callApi)), state.refreshes], [times(50, () => "200"), 2]);
});
