// `deno task demo`: the same concurrent withdrawals, without the middleware and then with it; and one payment,
// sent five times.
import { Redis } from "@upstash/redis";
import { startProxy } from "edge-lock/testing";
import { payFiveTimes } from "./payment.ts";
import { timeline, type Visit } from "./timeline.ts";

const [OPENING, AMOUNT, WITHDRAWALS] = [1000, 50, 10];
const EXPECTED = OPENING - AMOUNT * WITHDRAWALS;

async function startInstance(name: string, env: Record<string, string>) {
  const args = ["run", "-A", "--quiet", "--unstable-no-legacy-abort", import.meta.resolve("./bank.ts")];
  const child = new Deno.Command(Deno.execPath(), { args, env, stdin: "piped", stdout: "piped" }).spawn();
  const { value } = await child.stdout.getReader().read();
  if (!value) throw new Error(`instance ${name} did not start`);
  return {
    name,
    url: new TextDecoder().decode(value).trim(),
    [Symbol.asyncDispose]: () => child.stdin.close().then(() => child.status).then(() => {}),
  };
}

async function race(redis: Redis, instances: { name: string; url: string }[], route: string): Promise<number> {
  const id = crypto.randomUUID();
  await redis.set(`edge-lock-demo:${id}`, OPENING, { px: 60_000 });
  const visits = await Promise.all(Array.from({ length: WITHDRAWALS }, async (_, i): Promise<Visit> => {
    const { name, url } = instances[i % instances.length];
    const sent = Date.now();
    const response = await fetch(`${url}/${route}/${id}?amount=${AMOUNT}`, { method: "POST" });
    if (!response.ok) throw new Error(`a withdrawal was answered with ${response.status}`);
    return { instance: name, sent, ...await response.json() };
  }));
  const balance = Number(await redis.getdel(`edge-lock-demo:${id}`));
  console.log(`${timeline(visits)}\n  balance ${balance}, updates lost: ${(balance - EXPECTED) / AMOUNT}`);
  return balance;
}

async function demo(): Promise<boolean> {
  const given = { url: Deno.env.get("UPSTASH_REDIS_REST_URL"), token: Deno.env.get("UPSTASH_REDIS_REST_TOKEN") };
  if (!given.url !== !given.token) throw new Error("set both UPSTASH_REDIS_REST_URL and _TOKEN, or neither");
  await using proxy = given.url ? undefined : await startProxy();
  const { url = "", token = "" } = proxy ?? given;
  const redis = new Redis({ url, token, signal: () => AbortSignal.timeout(5_000) });
  const env = { UPSTASH_REDIS_REST_URL: url, UPSTASH_REDIS_REST_TOKEN: token };
  await using a = await startInstance("A", env);
  await using b = await startInstance("B", env);

  console.log(`Store: ${proxy ? `a local proxy (${proxy.backend})` : new URL(url).host}`);
  console.log(`${WITHDRAWALS} withdrawals of ${AMOUNT} from ${OPENING}, all at once, on the instances A and B.`);
  console.log(`The balance should end at ${EXPECTED}.   . waiting   # in the handler`);
  console.log("\nWithout serialize:");
  await race(redis, [a, b], "unlocked");
  console.log("\nWith serialize:");
  const balance = await race(redis, [a, b], "locked");
  console.log("\nOne payment, sent five times at once, with idempotent:");
  return await payFiveTimes([a, b]) === 1 && balance === EXPECTED;
}

function fail(why: string): never {
  console.error(`demo: ${why}`);
  Deno.exit(1);
}

setTimeout(() => fail("the store is too slow to finish in time"), 18_000);
const right = await demo().catch((error) => fail(error.message));
if (!right) fail("the locked balance, or the number of charges, is wrong");
Deno.exit(0);
