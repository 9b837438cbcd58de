import { assert, assertEquals } from "@std/assert";
import { Child } from "../support/process.ts";
import { seeded } from "../support/random.ts";
import { times, until } from "../support/wait.ts";
import { bundle, runExample, runScript } from "../support/workerd.ts";
import { test, type World } from "../support/world.ts";

async function startTurns({ proxy: { url, token } }: World, compatibilityDate: string) {
  const worker = await runScript(await bundle("test/fixtures/turns_worker.ts"), {
    compatibilityDate,
    bindings: { url, token },
  });
  return { ...worker, get: async (path: string) => (await fetch(worker.url + path)).json() };
}

for (const date of ["2023-01-01", "2025-06-01"]) {
  test(`in workerd of ${date}, requests take local turns, also after one ends while it holds or waits`, async (world) => {
    await using worker = await startTurns(world, date);
    const turns = await Promise.all(times(32, () => worker.get("/turn")));
    assertEquals([new Set(turns.map(({ fence }) => fence)).size, turns.filter(({ others }) => others)], [32, []]);
    assert(new Set(turns.map(({ token }) => token)).size < 16, "most turns were passed on locally");

    const abandoned = await worker.get("/abandon");
    await worker.get("/abandon-waiting");
    const later = await Promise.all(times(4, () => worker.get("/turn")));
    assert(later.every(({ fence, others }) => fence > abandoned && !others));
  });

  test(`in workerd of ${date}, a wait that is served or runs out leaves no rejection unhandled`, async ({ proxy }) => {
    const options = { compatibilityDate: date, bindings: { url: proxy.url, token: proxy.token } };
    await using worker = await runScript(await bundle("test/fixtures/streams_worker.ts"), options);
    for (const wait of [150, 5_000]) assertEquals(await (await fetch(`${worker.url}/?wait=${wait}`)).json(), []);
  });
}

test("in workerd, an abort listener that throws does not stop another lease's signal", async (world) => {
  await using worker = await startTurns(world, "2024-01-01");
  assertEquals(await worker.get("/throwing-listener"), [true, true]);
});

test("with the example's enable_request_signal, a queued client's hang-up leaves the queue", async (world) => {
  const caller = `export default { async fetch(request, env) {
    const client = new AbortController();
    const sent = env.APP.fetch("http://app/counters/a", { method: "POST", signal: client.signal }).catch(() => {});
    await request.text();
    client.abort();
    await sent;
    return new Response(new ReadableStream({ start: (body) => void setTimeout(() => body.close(), 5000) }));
  } }`;
  await using worker = await runExample("cloudflare-worker", world.env, caller);
  await using _holder = await world.locker.acquire("counter:a");
  const go = new TransformStream();
  const response = fetch(worker.url, { method: "POST", body: go.readable });
  const writer = go.writable.getWriter();
  await writer.write(new Uint8Array(1));
  await world.queued("counter:a", 1);
  await writer.close();
  // A waiter that only stopped sending heartbeats would stay for 6 s.
  await until(async () => !(await world.locker.inspect("counter:a")).waiters.length, 3_000);
  await (await response).body!.cancel();
});

test("200 copies of one request, through two Deno processes and workerd under faults, run once", async (world) => {
  const { proxy } = await world.another();
  const { chance } = seeded(1);
  for (
    const fault of ["delay", "lost-reply", "twice", "late", "killed-script", "silent-stream", "bad-gateway"] as const
  ) {
    proxy.inject(fault, { ms: 50, when: () => chance(0.03) });
  }
  const env = { URL: proxy.url, TOKEN: proxy.token, COUNTER_URL: world.proxy.url, COUNTER_TOKEN: world.proxy.token };
  await using first = new Child("test/fixtures/payments.ts", { env });
  await using second = new Child("test/fixtures/payments.ts", { env });
  await using worker = await runScript(await bundle("test/fixtures/payments.ts"), { bindings: env });
  const urls = [
    worker.url,
    ...await Array.fromAsync([first, second], async (child) => (await child.says(/http:\S+/))[0]),
  ];

  // A client that is told 503 sends its request again.
  const send = async (url: string): Promise<string> => {
    const response = await fetch(url, { method: "POST", headers: { "Idempotency-Key": "pay-1" }, body: "50" });
    const reply = `${response.status} ${await response.text()}`;
    return response.status === 503 ? send(url) : reply;
  };
  const replies = new Set(await Promise.all(times(200, (i) => send(urls[i % 3]))));
  assertEquals([[...replies].map((reply) => reply.slice(0, 3)), await world.redis.get("runs")], [["201"], 1]);
});

test("in workerd, 500 first requests at once on a new database all succeed, and send under 2 MB", async (world) => {
  const { url, token } = world.proxy;
  await using worker = await runScript(await bundle("test/fixtures/first_calls_worker.ts"), {
    bindings: { url, token },
  });
  await world.proxy.flushScripts();
  world.proxy.inject("delay", { ms: 55 });
  const answers = await Promise.all(times(500, async (i) => (await fetch(`${worker.url}/${i}`)).text()));
  const { bytes } = world.proxy.traffic;
  assertEquals([new Set(answers), bytes < 2_000_000], [new Set(["locked"]), true], `${bytes} bytes`);
});
