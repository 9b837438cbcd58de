// The recipes of docs/frameworks.md, taken from the page itself, on the real frameworks.
import { assert, assertEquals } from "@std/assert";
import { times, until } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { read, run } from "./project.ts";
import { freePort, serve } from "./server.ts";
import { sharedProject, tool } from "./setup.ts";

const SKELETON = {
  "svelte.config.js": "export default {};",
  "vite.config.js": 'import { sveltekit } from "@sveltejs/kit/vite"; export default { plugins: [sveltekit()] };',
  "src/app.html": "<html><head>%sveltekit.head%</head><body><div>%sveltekit.body%</div></body></html>",
  "src/routes/order/+page.svelte":
    '<script>let { data } = $props();</script><form method="POST"><input type="hidden" name="key" value={data.key}></form>',
};

const blocks = read("docs/frameworks.md").matchAll(/```js.*\n\/\/ (\S+)\n([^]*?)```/g);
const folder = await sharedProject({
  ...SKELETON,
  ...Object.fromEntries([...blocks].map((match) => match.slice(1))),
  "main.js": read("test/package/programs/frameworks.js"),
});

test("on SvelteKit, duplicates of a redirect or a form make one order, and fail() is not stored", async (world) => {
  await run(folder, [tool("vite"), "build"], world.env);
  const port = await freePort();
  const origin = `http://127.0.0.1:${port}`;
  await using app = serve(folder, `${tool("vite")} preview --host 127.0.0.1 --port ${port}`, world.env);
  const newKey = () =>
    fetch(`${origin}/order`).then((page) => page.text()).then((html) => /value="(.+?)"/.exec(html)?.[1]);
  await until(() => newKey().catch(() => ""), 60_000).catch(() => assert(false, app.output));

  async function post(path: string, headers: Record<string, string>, form?: Record<string, string>): Promise<string> {
    const body = form && new URLSearchParams(form);
    const reply = await fetch(origin + path, {
      method: "POST",
      headers: { origin, ...headers },
      body,
      redirect: "manual",
    });
    const text = await reply.text();
    const { type = "", location = reply.headers.get("location") ?? "" } = text.startsWith("{") ? JSON.parse(text) : {};
    return [reply.status, type, location].filter(Boolean).join(" ");
  }
  const thrice = async (send: () => Promise<string>) => [...new Set(await Promise.all(times(3, send)))];

  assertEquals(await thrice(() => post("/carts/7", { "Idempotency-Key": "k" })), ["303 /orders/1"], app.output);
  const browsers = [
    [{ "Accept": "text/html" }, "400", "303 /orders/2"],
    [{ "Accept": "application/json", "X-SvelteKit-Action": "true" }, "200 failure", "200 redirect /orders/3"],
  ] as const;
  for (const [headers, refused, ordered] of browsers) {
    const key = (await newKey())!;
    assertEquals(await post("/order", headers, { key }), refused);
    assertEquals(await thrice(() => post("/order", headers, { key, item: "tea" })), [ordered]);
  }
  assertEquals([await world.redis.get("orders"), await Array.fromAsync(world.locker.list())], [3, []]);
});

test("Express and Fastify answer 429 without the key, and replies of the ai package take turns", async ({ env }) => {
  assertEquals(JSON.parse(await run(folder, ["node", "main.js"], env)), {
    free: times(2, () => '200 false {"saved":true}'),
    taken: times(2, () => '429 true {"error":"Busy. Try again."}'),
    steps: ["start", "saved", "start", "saved"],
    texts: ["abc", "abc"],
  });
});
