// The Stop recipe of docs/interrupting.md, taken from the page itself, with a real provider package on loopback.
import { assertEquals } from "@std/assert";
import { once } from "node:events";
import { createServer, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { json } from "node:stream/consumers";
import { sleep, until } from "../support/wait.ts";
import { runScript, type Worker } from "../support/workerd.ts";
import { test, type World } from "../support/world.ts";
import { together } from "./chat_servers.ts";
import { read, run } from "./project.ts";
import { serve } from "./server.ts";
import { sharedProject, tool } from "./setup.ts";

const page = read("docs/interrupting.md");
const [, recipe] = /```js.*\n\/\/ chat\.js\n([^]*?)```/.exec(page)!;
const [, survival] = /survive a reload[^]*?`(\w+: \w+)`/.exec(page)!;

/** The recipe's `ai`, which also notes the callbacks that it runs for each last message. */
const WATCHED = `
import * as ai from "real-ai";
export const callbacks = {};
export function streamText(options) {
  const note = (name) => () => void (callbacks[options.messages.at(-1).content] ??= []).push(name);
  return ai.streamText({ ...options, onAbort: note("onAbort"), onError: note("onError") });
}`;

const FILES = {
  "chat.js": recipe,
  "surviving.js": recipe.replace("supersede: true", `supersede: true, ${survival}`),
  "your_app.js": read("test/package/programs/your_app.js"),
  "watched.js": WATCHED,
  "workerd.js": `
    import { Hono } from "hono";
    import { app } from "./chat.js";
    import { app as surviving } from "./surviving.js";
    import { callbacks } from "./watched.js";
    export default new Hono().get("/callbacks", (c) => c.json(callbacks)).mount("/surviving", surviving.fetch)
      .mount("/", app.fetch);`,
  "Node.js": `
    import { serve } from "@hono/node-server";
    import app from "./workerd.js";
    serve({ fetch: app.fetch, hostname: "127.0.0.1", port: 0 }, ({ port }) => console.log("http://127.0.0.1:" + port));`,
};

/** Speaks OpenAI's protocol, and says only what a test tells it to. A call is known by its last message. */
async function startProvider() {
  const calls = new Map<string, { response: ServerResponse; messages: string[]; isClosed: boolean }>();
  const server = createServer(async (request, response) => {
    const messages = (await json(request) as { messages: { content: string }[] }).messages.map(({ content }) =>
      content
    );
    const call = { response: response.setHeader("Content-Type", "text/event-stream"), messages, isClosed: false };
    response.on("close", () => call.isClosed = true);
    calls.set(messages.at(-1)!, call);
  }).listen(0, "127.0.0.1");
  await once(server, "listening");

  async function asked(message: string) {
    const call = await until(() => calls.get(message), 60_000);
    const send = (choice: object) => call.response.write(`data: ${JSON.stringify({ choices: [choice] })}\n\n`);
    return Object.assign(call, {
      say: (content: string) => send({ delta: { content } }),
      finish: () => send({ delta: {}, finish_reason: "stop" }) && call.response.end("data: [DONE]\n\n"),
    });
  }
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return { url, asked, [Symbol.dispose]: () => void server.close().closeAllConnections() };
}

type Provider = Awaited<ReturnType<typeof startProvider>>;

/** One thread of the app. Its id is also its first message. */
class Thread {
  constructor(private origin: string, readonly id: string, readonly provider: Provider, private world: World) {}

  post(path: string, body?: string, signal?: AbortSignal): Promise<Response> {
    return fetch(`${this.origin}/threads/${this.id}/${path}`, { method: "POST", body, signal });
  }

  /** Resolves once the client has the reply's first word. `whole` rejects if the body breaks. */
  async begin(signal?: AbortSignal) {
    let text = "";
    const whole = this.post("messages", this.id, signal).then(async ({ body }) => {
      for await (const words of body!.pipeThrough(new TextDecoderStream())) text += words;
      return text;
    });
    whole.catch(() => {});
    const call = await this.provider.asked(this.id);
    call.say("Hello");
    await until(() => text);
    return { call, whole };
  }

  async stop(): Promise<void> {
    assertEquals(await (await this.post("stop")).json(), { stopped: true });
  }

  async saved(): Promise<string[]> {
    const messages = await this.world.redis.zrange<{ content: string }[]>(`messages:${this.id}`, 0, -1);
    return messages.map(({ content }) => content);
  }

  async assertStopped(call: { isClosed: boolean }, reason?: string): Promise<void> {
    await until(() => call.isClosed);
    assertEquals((await (await fetch(`${this.origin}/callbacks`)).json())[this.id], ["onAbort"]);
    if (!reason) return;
    assertEquals(await this.world.redis.get(`reason:${this.id}`), [
      true,
      "LockInterruptedError",
      "interrupted",
      reason,
    ]);
  }

  /** The same thread, on the app that has the manual's option for surviving a reload. */
  surviving(): Thread {
    return new Thread(`${this.origin}/surviving`, this.id, this.provider, this.world);
  }
}

const SCENARIOS: Record<string, (thread: Thread) => Promise<void>> = {
  async "Stop in the middle of a reply ends it cleanly, and what it had is saved"(thread) {
    const { call, whole } = await thread.begin();
    await thread.stop();
    assertEquals([await whole, await thread.saved()], ["Hello", [thread.id, "Hello"]]);
    await thread.assertStopped(call, "stop");
  },

  async "Stop before the provider has answered ends cleanly, and saves no reply"(thread) {
    const whole = thread.post("messages", thread.id).then(async (reply) => [reply.status, await reply.text()]);
    whole.catch(() => {});
    const call = await thread.provider.asked(thread.id);
    await thread.stop();
    assertEquals([await whole, await thread.saved()], [[200, ""], [thread.id]]);
    await thread.assertStopped(call);
  },

  async "a new message stops the reply, and its own reply reads that one"(thread) {
    const first = await thread.begin();
    const second = thread.post("messages", `${thread.id} again`).then((reply) => reply.text());
    second.catch(() => {});
    const call = await thread.provider.asked(`${thread.id} again`);
    await thread.assertStopped(first.call, "superseded");
    assertEquals(call.messages, [thread.id, "Hello", `${thread.id} again`]);
    call.say("Bye");
    call.finish();
    assertEquals([await first.whole, await second, (await thread.saved()).at(-1)], ["Hello", "Bye", "Bye"]);
  },

  async "with the manual's option, a reply survives a reload"(plain) {
    const [thread, reload] = [plain.surviving(), new AbortController()];
    const { call } = await thread.begin(reload.signal);
    reload.abort();
    // A server may learn of a hang-up only as it writes.
    for (const word of [" a", " b", " c"]) await sleep(100).then(() => call.say(word));
    call.finish();
    await until(async () => (await thread.saved()).length === 2);
    assertEquals(await thread.saved(), [thread.id, "Hello a b c"]);
  },
};

async function start(runtime: string, folder: string, env: Record<string, string>): Promise<Worker> {
  if (runtime === "Node") {
    const server = serve(folder, "node out/Node.js", env);
    return Object.assign(server, { url: await server.says(/http:\S+/) });
  }
  const compatibility = {
    compatibilityDate: "2025-06-01",
    compatibilityFlags: ["nodejs_compat", "enable_request_signal"],
  };
  // Given only a script, Miniflare looks for its imports, and refuses one that `ai` 5 computes.
  const modules = [{ type: "ESModule" as const, path: `${folder}/out/workerd.js` }];
  return runScript("", { ...compatibility, script: undefined, modules, modulesRoot: folder, bindings: env });
}

for (const [version, ai] of [[5, "ai"], [6, "ai-6"], [7, "ai-7"]] as const) {
  test(`the Stop recipe ends cleanly with ai ${version}, on Node and workerd`, async (world) => {
    const folder = await sharedProject(FILES, { "real-ai": ai, "provider": `provider-${version}` });
    const flags = ["--bundle", "--format=esm", "--external:node:*", "--alias:ai=./watched.js", "--outdir=out"];
    await run(folder, [
      tool("esbuild"),
      "Node.js",
      "workerd.js",
      "--platform=neutral",
      "--conditions=browser",
      "--main-fields=module,main",
      ...flags,
    ]);
    using provider = await startProvider();
    for (const runtime of ["Node", "workerd"]) {
      await using app = await start(runtime, folder, { ...world.env, PROVIDER_URL: provider.url });
      await together(SCENARIOS, (scenario, id) => scenario(new Thread(app.url, `${runtime}-${id}`, provider, world)));
    }
  });
}
