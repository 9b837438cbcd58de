// Each example is copied out of the checkout, and run by the commands in its README.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { cpSync, existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { pathOf } from "../support/process.ts";
import { times, until } from "../support/wait.ts";
import { test, type World } from "../support/world.ts";
import { run } from "./project.ts";
import { freePort, QUIET, serve } from "./server.ts";
import { scratch } from "./setup.ts";

const PATIENCE = 90_000;

async function followReadme(name: string, expected: RegExp): Promise<string> {
  const folder = `${scratch}/${name}`;
  const port = String(await freePort());
  const moved = (file: string) =>
    readFileSync(`${folder}/${file}`, "utf8").replaceAll("../..", pathOf(".").slice(0, -1));
  cpSync(pathOf(`examples/${name}`), folder, { recursive: true });
  if (existsSync(`${folder}/deno.json`)) writeFileSync(`${folder}/deno.json`, moved("deno.json"));
  const blocks = [...moved("README.md").replace(/\b(8787|8000|3000)\b/g, port).matchAll(/```sh\n([^]*?)```/g)]
    .map(([, commands]) => commands.trim());
  if (blocks[0].includes("npm install")) await run(folder, ["sh", "-ec", blocks.shift()!]);

  const [store, start, request] = blocks;
  await using _store = serve(folder, store);
  const variables = `${folder}/${store.split(" ").at(-1)}`;
  await until(() => existsSync(variables) && readFileSync(variables, "utf8").includes("TOKEN"), PATIENCE);
  await using app = serve(folder, start);
  const printed = () => expected.test(app.output) ? app.output : "";
  const answer = () => request ? run(folder, ["sh", "-c", request]).catch(() => "") : printed();
  const answered = await until(answer, PATIENCE).catch(() => assert(false, app.output));
  assertMatch(String(answered), expected);
  return folder;
}

const EXPECTED = {
  "cloudflare-worker": /"count":1,"fence":\d{16}/,
  "cloudflare-queue": /"queued":true/,
  "deno-deploy": /"count":1,"fence":\d{16}/,
  "deno-cron": /The report is scheduled/,
  "qstash": /^bad signature$/,
};

for (const [name, expected] of Object.entries(EXPECTED)) {
  Deno.test(`the example ${name} runs by its README`, async () => void await followReadme(name, expected));
}

const ORDERS = `
import { idempotent } from "edge-lock/fetch";
import { redirect } from "next/navigation";
import { locker, redis } from "../../counter.js";

export const POST = idempotent({ locker, scope: "guest", wait: 30_000 }, async () => {
  redirect("/?order=" + await redis.incr("orders"));
});`;

/** Sends a server action and a route at once, and duplicates of a payment and of an order that redirects. */
async function contendInNext({ env, redis, proxy }: World, folder: string, mode: "dev" | "start"): Promise<void> {
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;
  await proxy.flushData();
  await using app = serve(folder, `npx next ${mode} --hostname 127.0.0.1 --port ${port}`, env);
  const page = await until(() => fetch(url).then((reply) => reply.text(), () => ""), PATIENCE);
  const post = async (path: string, init: RequestInit = {}) => {
    const reply = await fetch(url + path, { ...init, method: "POST", signal: AbortSignal.timeout(60_000) });
    assert(reply.ok, `${path}: ${reply.status}\n${app.output}`);
    return await reply.text();
  };
  const form = new FormData();
  for (const [, name, value = ""] of page.matchAll(/name="(\$ACTION[^"]+)"(?: value="([^"]*)")?/g)) {
    form.set(name, value.replaceAll("&quot;", '"'));
  }
  await post("/api/counter");
  await Promise.all(times(8, (i) => i % 2 ? post("/api/counter") : post("/", { body: form })));
  assertEquals(await redis.get("counter"), 9, mode);
  const payments = await Promise.all(times(5, () => post("/api/payments", { headers: { "Idempotency-Key": "1" } })));
  assertEquals(new Set(payments).size, 1, mode);
  const order = { method: "POST", headers: { "Idempotency-Key": "2" }, redirect: "manual" } as const;
  const redirects = await Promise.all(times(3, async () => {
    const reply = await fetch(`${url}/api/orders`, order);
    return `${reply.status} ${reply.headers.get("location")}${await reply.text()}`;
  }));
  assertEquals([redirects, await redis.get("orders")], [times(3, () => "307 /?order=1"), 1], mode);
  await until(() => proxy.traffic.streams === 0);
}

test("the Next.js example runs by its README, and contended: in dev, and built with each fetch cache", async (world) => {
  const folder = await followReadme("nextjs", /"count":1/);
  mkdirSync(`${folder}/app/api/orders`);
  writeFileSync(`${folder}/app/api/orders/route.js`, ORDERS);
  await contendInNext(world, folder, "dev");
  const caches = { "page.jsx": "default-cache", "api/counter/route.js": "force-cache" };
  for (const [file, cache] of Object.entries(caches)) {
    writeFileSync(`${folder}/app/${file}`, `export const fetchCache = "${cache}";\n`, { flag: "a" });
  }
  await run(folder, ["npx", "next", "build"], { ...QUIET, ...world.env });
  await contendInNext(world, folder, "start");
});
