// Each example is copied out of the checkout, and run by the commands in its README.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { cpSync, existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import { pathOf } from "../support/process.ts";
import { sleep, times, until } from "../support/wait.ts";
import { test, type World } from "../support/world.ts";
import { copyExample, run } from "./project.ts";
import { freePort, PATIENCE, QUIET, serve } from "./server.ts";
import { scratch, tarball, tool, tools } from "./setup.ts";

/** The steps that the READMEs have in common. They are slow, so only one example runs them. */
const INSTALL = `npm pack ${pathOf(".").slice(0, -1)}\nnpm install`;
const STORE = `npx -y deno@2 task --config ${pathOf("deno.json")} proxy --write-env `;

async function readExample(name: string, parent: string) {
  const folder = `${parent}/${name}`;
  const port = String(await freePort());
  copyExample(name, folder);
  const readme = readFileSync(`${folder}/README.md`, "utf8").replace(/\b(8787|8000|3000)\b/g, port);
  const steps = [...readme.matchAll(/```sh\n([^]*?)```/g)].map(([, commands]) => commands.trim());
  if (existsSync(`${folder}/package.json`)) assertEquals(steps.shift(), INSTALL);
  const [store, start, request] = steps;
  assert(store.startsWith(STORE), store);
  return { folder, store, start, request, url: `http://127.0.0.1:${port}`, variables: store.slice(STORE.length) };
}

async function assertAnswers(app: ReturnType<typeof serve>, request: string | undefined, expected: RegExp) {
  if (!request) return void await app.says(expected);
  const answer = () => run(".", ["sh", "-c", request]).catch(() => sleep(100));
  assertMatch(String(await until(answer, PATIENCE).catch(() => app.output)), expected);
}

/** Follows a README, on the shared install and the test's own store. */
async function startExample(name: string, expected: RegExp, { env }: World) {
  const { folder, start, request, url, variables } = await readExample(name, name in ON_DENO ? scratch : tools);
  if (!(name in ON_DENO)) {
    const { dependencies, devDependencies } = JSON.parse(readFileSync(`${folder}/package.json`, "utf8"));
    // The shared install has more than the example names, and would hide an import that it leaves out.
    const sources = await run(folder, ["grep", "-rhoP", `from "\\K(@[\\w-]+/)?\\w[\\w-]*`, "--exclude=*.md"]);
    assertEquals(sources.trim().split("\n").filter((name) => !(name in { ...dependencies, ...devDependencies })), []);
  }
  writeFileSync(`${folder}/${variables}`, Object.entries(env).map((entry) => `${entry.join("=")}\n`).join(""));
  const command = start.replace("npx -y deno@2", `"${Deno.execPath()}"`).replace("npx ", tool(""));
  await using stack = new AsyncDisposableStack();
  const app = stack.use(serve(folder, command));
  await assertAnswers(app, request, expected);
  return Object.assign(stack.move(), { app, folder, url });
}

const ON_WRANGLER = { "cloudflare-worker": /"count":1,"fence":\d{16}/, "cloudflare-queue": /"queued":true/ };
const ON_DENO = {
  "deno-deploy": /"count":1,"fence":\d{16}/,
  "deno-cron": /The report is scheduled/,
  "qstash": /^bad signature$/,
};

for (const [name, expected] of Object.entries({ ...ON_WRANGLER, ...ON_DENO })) {
  test(`the example ${name} runs by its README`, async (world) => {
    await using _example = await startExample(name, expected, world);
  });
}

Deno.test("the example tus runs by its README, with its own install and store", async () => {
  const { folder, store, start, request, variables } = await readExample("tus", scratch);
  // This stands for `npm pack`, whose build is the one that an install from a git URL runs.
  cpSync(tarball, `${folder}/${basename(tarball)}`);
  await run(folder, ["npm", "install"], QUIET);
  await using _store = serve(folder, store);
  const file = `${folder}/${variables}`;
  await until(() => existsSync(file) && readFileSync(file, "utf8").includes("TOKEN"), PATIENCE);
  await using app = serve(folder, start);
  await assertAnswers(app, request, /^location: .*\/files\/\w+/im);
});

const ORDERS = `
import { idempotent } from "edge-lock/fetch";
import { redirect } from "next/navigation";
import { connect } from "../../counter.js";

const { locker, redis } = connect();
export const POST = idempotent({ locker, scope: "guest", wait: 30_000 }, async () => {
  redirect("/?order=" + await redis.incr("orders"));
});`;

/** Sends a server action and a route at once, and duplicates of a payment and of an order that redirects. */
async function contendInNext({ redis, proxy }: World, app: { output: string }, url: string, mode: string) {
  await proxy.flushData();
  const page = await until(() => fetch(url).then((reply) => reply.text(), () => sleep(100).then(() => "")), PATIENCE);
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
  await using dev = await startExample("nextjs", /"count":1/, world);
  const { folder, url } = dev;
  mkdirSync(`${folder}/app/api/orders`);
  writeFileSync(`${folder}/app/api/orders/route.js`, ORDERS);
  await until(async () => (await fetch(`${url}/api/orders`, { method: "HEAD" })).status === 405, PATIENCE);
  await contendInNext(world, dev.app, url, "dev");
  await dev.disposeAsync();

  const caches = { "page.jsx": "default-cache", "api/counter/route.js": "force-cache" };
  for (const [file, cache] of Object.entries(caches)) {
    writeFileSync(`${folder}/app/${file}`, `export const fetchCache = "${cache}";\n`, { flag: "a" });
  }
  await run(folder, [tool("next"), "build"], QUIET);
  await using built = serve(folder, `${tool("next")} start --hostname 127.0.0.1 --port ${new URL(url).port}`);
  await contendInNext(world, built, url, "start");
});
