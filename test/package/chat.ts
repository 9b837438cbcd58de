// examples/chat: its routes on two Deno processes and on two workerd processes, and its page in Chromium.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { readFileSync } from "node:fs";
import process from "node:process";
import { chromium, type Page } from "npm:playwright-core@1.66.1";
import type { Entry } from "../../examples/chat/thread.ts";
import { pathOf } from "../support/process.ts";
import { until } from "../support/wait.ts";
import { bundle, runScript } from "../support/workerd.ts";
import { test, type World } from "../support/world.ts";
import { run } from "./project.ts";
import { serve } from "./server.ts";

const FOLDER = pathOf("examples/chat");
const PATIENCE = 90_000;
const ADDRESS = /http:\/\/127\.0\.0\.1:\d+/g;
const isWhole = (text: string) => text.endsWith("The end.");

let worker: Promise<string> | undefined;

/** Each starts one server, and gives its address. */
const HOSTS: Record<string, (world: World, stack: AsyncDisposableStack) => Promise<string>> = {
  async Deno({ env }, stack) {
    const command = `"${Deno.execPath()}" run -A --unstable-no-legacy-abort server.ts`;
    const server = stack.use(serve(FOLDER, command, env));
    return await until(() => server.output.match(ADDRESS)?.[0], PATIENCE);
  },
  async workerd({ env }, stack) {
    const script = await (worker ??= bundle("examples/chat/worker.ts"));
    const options = { bindings: env, compatibilityDate: "2025-01-01", compatibilityFlags: ["enable_request_signal"] };
    return stack.use(await runScript(script, options)).url;
  },
};

/** One thread, as a client of one server sees it. */
class Client {
  constructor(private url: string) {}

  send(text: unknown, signal?: AbortSignal): Promise<Response> {
    return fetch(`${this.url}/messages`, { method: "POST", body: JSON.stringify({ text }), signal });
  }

  /** Resolves once the reply has said what it read. `whole` is all that is sent of it. */
  async begin(text: string, signal?: AbortSignal): Promise<{ whole: Promise<string> }> {
    const response = await this.send(text, signal);
    assertEquals(response.status, 200);
    let received = "";
    const whole = (async () => {
      for await (const words of response.body!.pipeThrough(new TextDecoderStream())) received += words;
      return received;
    })();
    whole.catch(() => {});
    await until(() => /Replies read: \d+/.test(received));
    return { whole };
  }

  async stop(): Promise<boolean> {
    return (await (await fetch(`${this.url}/stop`, { method: "POST" })).json()).stopped;
  }

  async read(): Promise<Entry[]> {
    return await (await fetch(this.url)).json();
  }

  /** The thread in short: each message, and how each reply ended. */
  async outline(): Promise<string[]> {
    const ending = ({ text, stopped }: Entry) => `(${stopped ?? (isWhole(text) ? "whole" : text)})`;
    return (await this.read()).map((entry) => entry.role === "user" ? entry.text : ending(entry));
  }
}

type Scenario = (here: Client, there: Client, key: string, world: World) => Promise<void>;

const SCENARIOS: Record<string, Scenario> = {
  async "Stop on one server ends the reply on the other, which saves what it had sent"(here, there) {
    assertEquals(await there.stop(), false);
    const reply = await here.begin("hello");
    assertEquals(await there.stop(), true);
    const sent = await reply.whole;
    assert(!isWhole(sent), sent);
    assertEquals(
      (await there.read()).map(({ text, stopped }) => [text, stopped]),
      [["hello", undefined], [sent, "stop"]],
    );
  },

  async "a partial reply is saved before the next begins, however slow the save"(here, there, key, { proxy }) {
    const first = await here.begin("one");
    const isSave = ([name, list]: string[]) => name === "RPUSH" && list === `${key}:replies`;
    proxy.inject("delay", { ms: 1_000, times: 1, when: ({ commands }) => commands.some(isSave) });
    const second = await there.begin("two");
    await here.stop();
    assertMatch(await second.whole, /^Messages read: 2\. Replies read: 1\./);
    assertEquals(await here.outline(), ["one", "(superseded)", "two", "(stop)"]);
    assertEquals((await here.read())[1].text, await first.whole);
  },

  async "of three quick messages, all are kept and one is answered in full, having read them all"(here, there) {
    const answers = await Promise.all(
      [here, there, here].map(async (client, i) => {
        const response = await client.send(`message ${i}`);
        assert([200, 409].includes(response.status), `status ${response.status}`);
        return await response.text();
      }),
    );
    assertEquals(answers.filter(isWhole).length, 1);
    const thread = await there.read();
    const messages = thread.filter(({ role }) => role === "user").map(({ text }) => text);
    assertEquals(messages.sort(), ["message 0", "message 1", "message 2"]);
    assertEquals(thread.at(-1)!.text, answers.find(isWhole));
    assertMatch(thread.at(-1)!.text, /^Messages read: 3\./);
  },

  async "a message that is interrupted in the queue gets 409, and is kept"(here, there, key, world) {
    await using _blocker = await world.locker.acquire(key);
    const first = await world.enqueue(key, 1, () => here.send("one"));
    const second = there.send("two");
    assertEquals((await (await first.result).json()).status, 409);
    assertEquals(await here.stop(), true);
    assertEquals((await (await second).json()).status, 409);
    assertEquals(await here.outline(), ["one", "two"]);
  },

  async "a client that hangs up stops its reply, which is saved"(here, there) {
    const hangUp = new AbortController();
    await here.begin("hello", hangUp.signal);
    hangUp.abort();
    await until(async () => (await there.read()).length === 2);
    assertEquals(await there.outline(), ["hello", "(disconnected)"]);
  },

  async "a message that is refused is not kept, and stops nothing"(here, there) {
    const reply = await here.begin("hello");
    for (const text of [" ", 7, undefined, "x".repeat(2_001)]) {
      const response = await there.send(text);
      assertEquals(response.status, 400, await response.text());
    }
    await reply.whole;
    assertEquals(await there.outline(), ["hello", "(whole)"]);
  },
};

for (const [host, start] of Object.entries(HOSTS)) {
  test(`the chat example on two ${host} servers`, async (world) => {
    await using stack = new AsyncDisposableStack();
    const origins = [await start(world, stack), await start(world, stack)];
    // Each has a thread of its own. They run together, since a whole reply takes seconds.
    const failures = await Promise.all(
      Object.entries(SCENARIOS).map(([name, scenario], id) => {
        const [here, there] = origins.map((origin) => new Client(`${origin}/threads/${id}`));
        return scenario(here, there, `thread:${id}`, world).then(() => "", (error) => `${name}: ${error.stack}\n`);
      }),
    );
    assert(!failures.join(""), failures.join(""));
  });
}

async function launchChromium() {
  const found = await run(FOLDER, ["sh", "-c", "command -v chromium || { echo 'chromium is not on PATH'; exit 1; }"]);
  const args = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"];
  return await chromium.launch({ executablePath: found.trim(), args });
}

async function say(page: Page, text: string): Promise<void> {
  await page.getByLabel("Message").fill(text);
  await page.getByLabel("Message").press("Enter");
}

Deno.test("the chat example starts by its README, works in a browser, and leaves nothing after Ctrl-C", async () => {
  const [, command] = /```sh\n(.*)\n```/.exec(readFileSync(`${FOLDER}/README.md`, "utf8"))!;
  await using example = serve(FOLDER, command);
  await until(() => example.output.includes("Ctrl-C"), PATIENCE).catch(() => assert(false, example.output));
  const origins = example.output.match(ADDRESS)!;
  {
    await using browser = await launchChromium();
    const errors: unknown[] = [];
    const [here, there] = await Promise.all(origins.map(async (origin) => {
      const page = await browser.newPage();
      page.on("pageerror", (error) => errors.push(error));
      await page.goto(origin);
      return page;
    }));

    await here.getByLabel("Message").fill("<b>hello</b>");
    await here.getByRole("button", { name: "Send" }).click();
    await here.locator("#running", { hasText: "Messages read: 1." }).waitFor();
    await there.getByRole("button", { name: "Stop" }).click();
    await here.getByText("Cut short: stop").waitFor();

    for (const [page, text] of [[here, "one"], [there, "two"], [here, "three"]] as const) {
      await say(page, text);
      await page.locator("li.user", { hasText: text }).waitFor();
    }
    for (const page of [here, there]) {
      await page.locator("#thread", { hasText: "The end." }).waitFor();
      assertEquals(await page.locator("li.user").allTextContents(), ["<b>hello</b>", "one", "two", "three"]);
      const bubbles = await page.locator("li").allTextContents();
      assertEquals(bubbles.filter(isWhole), [bubbles.at(-1)]);
      assertMatch(bubbles.at(-1)!, /^Messages read: 4\./);
      assertEquals(await page.getByRole("alert").textContent(), "");
    }
    assertEquals(errors, []);
  }

  // A terminal sends Ctrl-C to the whole process group.
  process.kill(-example.pid, "SIGINT");
  await until(async () => !await isRunning(example.pid));
  for (const origin of origins) {
    await assertRejects(() => fetch(origin), TypeError);
  }
});

async function isRunning(group: number): Promise<boolean> {
  const processes = await run(FOLDER, ["ps", "-A", "-o", "pgid=,stat="]);
  return new RegExp(`^ *${group} +[^Z ]`, "m").test(processes);
}
