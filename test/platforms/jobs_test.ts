import { assertEquals } from "@std/assert";
import { Buffer } from "node:buffer";
import { createHash, createHmac } from "node:crypto";
import { runToEnd } from "../support/process.ts";
import { times, until } from "../support/wait.ts";
import { runExample } from "../support/workerd.ts";
import { test } from "../support/world.ts";

test("on workerd's queues, jobs deferred more often than max_retries all run, once", async (world) => {
  await using worker = await runExample("cloudflare-queue", world.env);
  const enqueue = async (account: string) =>
    (await fetch(`${worker.url}/?account=${account}`, { method: "POST" })).json();
  // The example allows 3 retries, so a fifth delivery exists only if deferrals do not count.
  let starts = 0;
  world.proxy.inject("delay", {
    ms: 0,
    when: ({ commands }) => (starts += Number(commands[0].includes("start")), false),
  });
  const hold = (ms: number) => world.proxy.command("SET", "edge-lock#job1:pause:job:sync", "1", "PX", ms);
  assertEquals([await hold(400), await enqueue("a0"), await enqueue("a0")], ["OK", { queued: true }, {
    queued: false,
  }]);
  await until(async () => await hold(400) && starts >= 5);

  await Promise.all(times(2, (i) => enqueue(`a${i + 1}`)));
  await until(async () => await world.redis.llen("synced") === 3);
  assertEquals((await world.redis.lrange("synced", 0, -1)).sort(), ["a0", "a1", "a2"]);
});

test("on workerd, a scheduled tick that fires three times runs once", async (world) => {
  await using worker = await runExample("cloudflare-queue", world.env);
  const fire = async (time: number) => (await fetch(`${worker.url}/cdn-cgi/handler/scheduled?time=${time}`)).text();
  await Promise.all([fire(3_600_000), fire(3_600_000)]);
  await fire(3_600_000);
  await fire(7_200_000);
  assertEquals(await world.redis.lrange<number>("reports", 0, -1), [3_600_000, 7_200_000]);
});

test("the Deno.cron example runs once an hour, whether an instance fires early or late", async ({ env, redis }) => {
  for (const time of ["09:59:59", "10:00:00", "10:20:00", "11:00:01"]) {
    const { code, stderr } = await runToEnd("test/fixtures/cron.ts", { env, args: [`2030-01-01T${time}Z`] });
    assertEquals([code, stderr], [0, ""]);
  }
  assertEquals((await redis.lrange<number>("reports", 0, -1)).map((time) => new Date(time).getUTCHours()), [10, 11]);
});

test("the QStash example runs signed deliveries, publishes a deferred one again, and refuses the rest", async (world) => {
  const published: { path: string; delay: string | null; job: string }[] = [];
  await using qstash = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    const { job } = await request.json();
    published.push({ path: new URL(request.url).pathname, delay: request.headers.get("Upstash-Delay"), job });
    return Response.json({ messageId: "1" });
  });
  const env = {
    ...world.env,
    QSTASH_URL: `http://127.0.0.1:${qstash.addr.port}`,
    QSTASH_TOKEN: "token",
    QSTASH_CURRENT_SIGNING_KEY: "current",
    QSTASH_NEXT_SIGNING_KEY: "next",
  };
  for (const [name, value] of Object.entries(env)) Deno.env.set(name, value);
  const { app, email } = await import("../../examples/qstash/app.ts");
  for (const name of Object.keys(env)) Deno.env.delete(name);

  const url = "https://example.com/jobs";
  const deliver = async (secret: string) => {
    let body = "";
    await email.enqueue({ to: "inbox", subject: "hello" }, (envelope) => body = JSON.stringify(envelope));
    const claims = { iss: "Upstash", sub: url, body: createHash("sha256").update(body).digest("base64url") };
    const signed = [{ alg: "HS256" }, claims].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"))
      .join(".");
    const signature = `${signed}.${createHmac("sha256", secret).update(signed).digest("base64url")}`;
    return app.request(url, { method: "POST", body, headers: { "Upstash-Signature": signature } });
  };
  const replies = await Array.fromAsync(["wrong", "current", "next", "current"], deliver);
  assertEquals(replies.map(({ status }) => status), [401, 200, 200, 202]);
  assertEquals(published, [{ path: `/v2/publish/${url}`, delay: "86400s", job: "email" }]);
  assertEquals(await world.redis.llen("outbox:inbox"), 2);
});
