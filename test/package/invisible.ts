// The guards are invisible: each case of table/cases.js, bare and guarded, over real HTTP, from a minified bundle.
import { assert, assertEquals } from "@std/assert";
import { Buffer } from "node:buffer";
import { readFileSync } from "node:fs";
import { request } from "node:http";
import { isDeepStrictEqual } from "node:util";
import { brotliDecompressSync, gunzipSync } from "node:zlib";
import { times, until } from "../support/wait.ts";
import { runScript } from "../support/workerd.ts";
import { test, type World } from "../support/world.ts";
import { read, run } from "./project.ts";
import { freePort, serve } from "./server.ts";
import { sharedProject, tool } from "./setup.ts";
import { FETCH_CASES, HONO_CASES } from "./table/cases.js";

interface Case {
  name: string;
  send?: { method?: string; query?: string; headers?: Record<string, string>; body?: string | Uint8Array };
  retry?: "runs" | 410;
  streams?: boolean;
  untyped?: boolean;
  only?: string;
  except?: string;
}

interface Reply {
  status: number;
  headers: Record<string, unknown>;
  body: string;
}

const WRAPPINGS = ["serialize", "idempotent", "both", "both, with options that read"];

/** Stacking is the same everywhere, but for how a body is read twice. So only one run stacks the guards on every case. */
function wrappingsFor({ send }: Case, isFullRun: boolean): string[] {
  if (isFullRun) return WRAPPINGS;
  return ["serialize", "idempotent", ...send?.body ? ["both, with options that read"] : []];
}

const TYPE = "content-type";
const FRAMING = ["content-length", "transfer-encoding"];

const PRELUDE = `
import { answer } from "./table.js";
const handle = (...args) => answer({ url: process.env.UPSTASH_REDIS_REST_URL, token: process.env.UPSTASH_REDIS_REST_TOKEN }, ...args);
const at = { hostname: "127.0.0.1", port: Number(process.env.PORT) };`;

const ENTRIES = {
  Deno: `${PRELUDE} Deno.serve(at, (request, info) => handle(request, info));`,
  Bun: `${PRELUDE} Bun.serve({ ...at, fetch: handle });`,
  Node: `${PRELUDE} import { serve } from "@hono/node-server"; serve({ ...at, fetch: handle });`,
  workerd:
    `import { answer } from "./table.js"; export default { fetch: (request, env, ctx) => answer(env, request, env, ctx) };`,
};
type Runtime = keyof typeof ENTRIES;

const COMMANDS = { Deno: `${Deno.execPath()} run -A --no-config`, Bun: tool("bun"), Node: "node" };

/** The table borrows these from the current Hono 4 where it runs on 4.0.0. */
const NEWER = ["body-limit", "combine", "method-override", "request-id", "timeout"];
const ALIASES: Record<string, string[]> = {
  "4": [],
  "4.0.0": ["hono=hono-oldest", ...NEWER.map((name) => `hono/${name}=hono/${name}`)],
  "5": ["hono=hono-5"],
};

async function bundle(runtime: Runtime, hono: string): Promise<string> {
  const folder = await sharedProject({
    "table.js": read("test/package/table/app.js"),
    "cases.js": read("test/package/table/cases.js"),
    "entry.js": ENTRIES[runtime],
  });
  const platform = `--platform=${runtime === "Node" ? "node" : "browser"}`;
  const flags = ["--bundle", "--minify", "--format=esm", platform, ...ALIASES[hono].map((alias) => `--alias:${alias}`)];
  await run(folder, [tool("esbuild"), "entry.js", ...flags, "--outfile=bundle.js"]);
  return folder;
}

async function start(runtime: Runtime, folder: string, { env, proxy }: World) {
  if (runtime === "workerd") {
    const bindings = { url: proxy.url, token: proxy.token };
    return await runScript(readFileSync(`${folder}/bundle.js`, "utf8"), { bindings, compatibilityDate: "2025-06-01" });
  }
  const port = await freePort();
  const server = serve(folder, `${COMMANDS[runtime]} bundle.js`, { ...env, PORT: String(port) });
  return Object.assign(server, { url: `http://127.0.0.1:${port}` });
}

/** Not `fetch`, which would hide how the body was framed and encoded. */
function send(url: string, wrapping: string, { send: sent = {} }: Case): Promise<Reply> {
  const headers: Record<string, string> = { "Idempotency-Key": "k", "X-Wrapping": wrapping, ...sent.headers };
  const method = sent.method ?? "POST";
  if (method === "POST" && !headers["Transfer-Encoding"]) {
    headers["Content-Length"] = `${Buffer.byteLength(sent.body ?? "")}`;
  }
  return new Promise((resolve, reject) => {
    request(url + (sent.query ?? ""), { method, headers, agent: false }, (response) => {
      Array.fromAsync<Uint8Array>(response).then((chunks) => {
        // Node's server for Hono has two spellings of its default.
        response.headers["content-type"] &&= response.headers["content-type"].replace("; ", ";");
        const undo = { gzip: gunzipSync, br: brotliDecompressSync }[response.headers["content-encoding"] as string];
        const body = (undo?.(Buffer.concat(chunks)) ?? Buffer.concat(chunks)).toString("latin1");
        return without(
          { status: response.statusCode!, headers: response.headers, body },
          "date",
          "connection",
          "keep-alive",
        );
      }).then(resolve, reject);
    }).on("error", reject).end(sent.body);
  });
}

function without(reply: Reply, ...names: string[]): Reply {
  return {
    ...reply,
    headers: Object.fromEntries(Object.entries(reply.headers).filter(([name]) => !names.includes(name))),
  };
}

async function findDifferences(origin: string, runtime: Runtime, hono: string): Promise<string[]> {
  const forms: Record<string, unknown[]> = { hono: HONO_CASES, fetch: hono === "4" ? FETCH_CASES : [] };
  const isFullRun = runtime === "Deno" && hono === "4";
  const differences: string[] = [];
  const compare = (what: string, actual: unknown, expected: unknown) => {
    const show = (value: unknown) => Deno.inspect(value, { strAbbreviateSize: 60, breakLength: Infinity, depth: 5 });
    if (!isDeepStrictEqual(actual, expected)) differences.push(`${what}: ${show(actual)}, not ${show(expected)}`);
  };
  const cases = Object.entries(forms as Record<string, Case[]>)
    .flatMap(([form, list]) => list.map((each, index) => ({ ...each, path: `${form}/${index}` })))
    .filter(({ only = runtime, except }) => only === runtime && except !== runtime);

  async function check(each: typeof cases[0]): Promise<void> {
    const url = `${origin}/${each.path}`;
    const bare = await send(url, "bare", each);
    // A case whose bare handler fails by accident would prove nothing.
    if (each.retry !== "runs") compare(`${each.path} ${each.name}, bare`, bare.status < 400 || bare, true);
    for (const wrapping of wrappingsFor(each, isFullRun)) {
      const what = `${each.path} ${each.name}, under ${wrapping}`;
      const ignored = each.streams ? FRAMING : [];
      compare(what, without(await send(url, wrapping, each), ...ignored), without(bare, ...ignored));
      if (wrapping === "serialize") continue;
      const duplicate = without(await send(url, wrapping, each), ...FRAMING);
      const replay = without(
        { ...bare, headers: { ...bare.headers, "idempotent-replayed": "true" } },
        ...FRAMING,
        "set-cookie",
      );
      if (each.retry === 410) compare(`${what}, again`, duplicate.status, 410);
      else if (each.untyped) compare(`${what}, again`, without(duplicate, TYPE), without(replay, TYPE));
      else compare(`${what}, again`, duplicate, each.retry ? without(bare, ...FRAMING) : replay);
    }
  }

  const left = [...cases];
  await Promise.all(times(12, async () => {
    for (let each; (each = left.shift());) {
      await check(each).catch((error) => differences.push(`${each.name}: ${error}`));
    }
  }));
  const seen: Record<string, unknown[]> = await (await fetch(`${origin}/seen`)).json();
  for (const each of cases) {
    const { path, name, retry } = each;
    for (const wrapping of wrappingsFor(each, isFullRun)) {
      const runs = retry === "runs" && wrapping !== "serialize" ? 2 : 1;
      const expected = times(runs, () => seen[`${path} bare`]?.[0]);
      compare(`what the handler of ${name} saw, under ${wrapping}`, seen[`${path} ${wrapping}`], expected);
    }
  }
  return differences;
}

/** The retry of a client that left after the first word gets all five. */
async function leaveStream(origin: string): Promise<void> {
  const post = () => fetch(`${origin}/leave/stream`, { method: "POST", headers: { "Idempotency-Key": "k" } });
  const reader = (await post()).body!.getReader();
  await reader.read();
  await reader.cancel();
  const retry = await until(async () => {
    const reply = await post();
    const text = await reply.text();
    return reply.status !== 409 && [reply.headers.has("Idempotent-Replayed"), text];
  });
  assertEquals(retry, [true, "12345"]);
}

/** A handler that finishes after `timeout()` has answered does not run again. */
async function outlastTimeout(origin: string): Promise<void> {
  const outcomes = ["/a?built=1", "/a?plain=1", "/stamped?built=1", "/stamped?plain=1"].map(async (query) => {
    const post = async () => {
      const reply = await fetch(`${origin}/leave/late${query}`, {
        method: "POST",
        headers: { "Idempotency-Key": query },
      });
      await reply.text();
      return reply.status;
    };
    return [await post(), await until(() => post().then((status) => status !== 409 && status))];
  });
  assertEquals(await Promise.all(outcomes), [[504, 200], [504, 410], [504, 200], [504, 410]]);
  assertEquals((await (await fetch(`${origin}/seen`)).json()).late.length, 4);
}

async function leaveHandler(origin: string): Promise<void> {
  const client = new AbortController();
  const step = (index: number) => until(async () => (await (await fetch(`${origin}/seen`)).json()).leaving?.[index]);
  fetch(`${origin}/leave/handler`, { method: "POST", signal: client.signal }).catch(() => {});
  await step(0);
  client.abort();
  assertEquals(await step(1), "disconnected");
}

const RUNS: [Runtime, hono: string][] = [
  ["Deno", "4"],
  ["Node", "4"],
  ["Bun", "4"],
  ["workerd", "4"],
  ["Deno", "4.0.0"],
  ["Deno", "5"],
];

for (const [runtime, hono] of RUNS) {
  test(`the guards are invisible on ${runtime} with Hono ${hono}, replay once, and leave no lock`, async (world) => {
    await using server = await start(runtime, await bundle(runtime, hono), world);
    await until(() => fetch(`${server.url}/seen`).then((reply) => reply.json(), () => false), 60_000);
    const differences = await findDifferences(server.url, runtime, hono);
    assert(!differences.length, differences.join("\n"));
    await Promise.all([leaveStream(server.url), outlastTimeout(server.url)]);
    // Local workerd does not report a hang-up.
    if (runtime !== "workerd") await leaveHandler(server.url);
    // Well within a ttl, so that an expiry does not pass for a release.
    await until(async () => !(await Array.fromAsync(world.locker.list())).length, 3_000);
  });
}
