// What a user writes. Each runtime imports this from a folder outside the checkout.
import { Hono } from "hono";
import { Locker, serialize } from "edge-lock";

/** Sends 20 requests at once to a route that reads, waits and writes, and reports on the rest of the client too. */
export async function contend(Redis, { url, token }) {
  const redis = new Redis({ url, token });
  const key = crypto.randomUUID();
  let queued = 0;
  const locker = new Locker({ redis, onEvent: ({ type }) => queued += Number(type === "queued") });
  const app = new Hono().post("/", serialize({ locker, key }), async (c) => {
    const count = await redis.get(key) ?? 0;
    await new Promise((resolve) => setTimeout(resolve, 5));
    return c.json(await redis.set(key, count + 1));
  });
  await Promise.all(Array.from({ length: 20 }, () => app.request("/", { method: "POST" })));
  return {
    count: await redis.get(key),
    contended: queued > 0,
    listed: await locker.withLock(key, async () => (await locker.list({ prefix: key }).next()).value.key === key),
    once: [await locker.once(key, () => "42"), await locker.once(key, () => "other")],
    refused: await new Locker({ redis: new Redis({ url, token: "wrong" }) }).acquire(key).catch(({ code }) => code),
  };
}
