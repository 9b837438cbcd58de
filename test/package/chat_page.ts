// The page of examples/chat in Chromium, at the size of a phone and of a desktop.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import {
  type Browser,
  type BrowserContext,
  type CDPSession,
  chromium,
  type Locator,
  type Page,
} from "npm:playwright-core@1.66.1";
import { times, until } from "../support/wait.ts";
import { test, type World } from "../support/world.ts";
import { Client, HOSTS, saving, together } from "./chat_servers.ts";
import { copyExample, read, run } from "./project.ts";

const PHONE = { width: 390, height: 720 };
const DESKTOP = { width: 1280, height: 800 };
const PATIENCE = 60_000;
const PAGE = read("examples/chat/page.html");

/** Passes connections on to a server, so that a test can cut them. */
async function startRelay(origin: string) {
  const sockets = new Set<Socket>();
  const relay = createServer((near) => {
    const far = connect(Number(new URL(origin).port), "127.0.0.1");
    for (const [from, to] of [[near, far], [far, near]]) {
      sockets.add(from.on("error", () => {}).on("close", () => to.destroy()));
      from.pipe(to);
    }
  }).listen(0, "127.0.0.1");
  await once(relay, "listening");
  const cut = () => sockets.forEach((socket) => socket.destroy());
  const url = `http://127.0.0.1:${(relay.address() as AddressInfo).port}`;
  return { url, cut, [Symbol.dispose]: () => (cut(), void relay.close()) };
}

/** A user's window on one thread. */
class Chat {
  readonly box: Locator;
  readonly stop: Locator;
  readonly alert: Locator;
  readonly log: Locator;
  #session?: Promise<CDPSession>;

  constructor(readonly page: Page, readonly cut: () => void) {
    this.box = page.getByLabel("Message");
    this.stop = page.getByRole("button", { name: "Stop" });
    this.alert = page.getByRole("alert");
    this.log = page.getByRole("log");
  }

  async say(text: string): Promise<void> {
    await this.box.fill(text);
    await this.box.press("Enter");
  }

  /** Waits for a bubble with this text, and gives the last such. */
  async shows(text: string | RegExp): Promise<Locator> {
    const bubble = this.log.getByRole("listitem").filter({ hasText: text }).last();
    await bubble.waitFor();
    return bubble;
  }

  bubbles(): Promise<string[]> {
    return this.log.getByRole("listitem").allTextContents();
  }

  async warns(pattern: RegExp): Promise<void> {
    await this.alert.filter({ hasText: pattern }).waitFor({ state: "attached" });
  }

  /** Keeps the page's next request to this path from leaving, until the function that this gives is called. */
  async holdUp(path: string): Promise<() => void> {
    const { promise, resolve } = Promise.withResolvers<void>();
    await this.page.route(`**${path}`, (route) => promise.then(() => route.continue()), { times: 1 });
    return resolve;
  }

  /** The end of each is on the screen, with nothing over it. */
  async assertInView(...parts: Locator[]): Promise<void> {
    for (const part of parts) {
      await until(() =>
        part.evaluate((element) => {
          const { x, width, bottom } = element.getBoundingClientRect();
          const screen = element.ownerDocument;
          const fits = x >= 0 && x + width <= screen.documentElement.clientWidth;
          return fits && element.contains(screen.elementFromPoint(x + width / 2, bottom - 3));
        })
      );
    }
  }

  /** Playwright's own method would take the other tabs offline too. */
  async setOffline(offline: boolean): Promise<void> {
    const session = await (this.#session ??= this.page.context().newCDPSession(this.page));
    await session.send("Network.enable");
    const unthrottled = { latency: 0, downloadThroughput: -1, uploadThroughput: -1 };
    await session.send("Network.emulateNetworkConditions", { offline, ...unthrottled });
  }

  scrollTop(): Promise<number> {
    return this.log.evaluate((log) => log.scrollTop);
  }
}

/** `other` uses the same thread through another server. `key` is the thread's name in Redis. */
type Scenario = (chat: Chat, other: Client, key: string, world: World) => Promise<void>;

async function fillThread(chat: Chat, key: string, { redis }: World): Promise<void> {
  await redis.rpush(`${key}:messages`, ...times(40, (i) => ({ text: `earlier ${i}` })));
  await chat.assertInView(await chat.shows("earlier 39"));
}

const AT_ANY_SIZE: Record<string, Scenario> = {
  async "in a long thread the reply, Stop and any problem stay in view, and Stop works"(chat, other, key, world) {
    await fillThread(chat, key, world);
    await chat.box.fill("w".repeat(300));
    await chat.page.getByRole("button", { name: "Send" }).click();
    const reply = await chat.shows("Messages read: 41.");
    await chat.box.fill("long\n".repeat(500));
    await chat.assertInView(reply, chat.stop, chat.alert);
    await chat.stop.click();
    await chat.assertInView(await chat.shows(/Stopped$/));
    assertEquals((await other.outline()).at(-1), "(stop)");
  },

  async "a reader who has scrolled up stays there, until they send or scroll to the end"(chat, other, key, world) {
    await fillThread(chat, key, world);
    await chat.log.evaluate((log) => log.scrollTop = 200);
    await other.begin("from elsewhere");
    await other.stop();
    await chat.shows(/Stopped$/);
    await chat.page.evaluate("new Promise((painted) => requestAnimationFrame(() => setTimeout(painted)))");
    assertEquals(await chat.scrollTop(), 200);

    await chat.log.evaluate((log) => log.scrollTop = log.scrollHeight);
    await world.redis.rpush(`${key}:messages`, { text: "followed" });
    await chat.assertInView(await chat.shows("followed"));

    await chat.log.evaluate((log) => log.scrollTop = 0);
    await chat.say("mine");
    await chat.assertInView(await chat.shows("Messages read: 43."));
  },
};

const SENDING: Record<string, Scenario> = {
  async "messages are saved in the order typed, and have one reply, under the last"(chat, other) {
    const letGo = await chat.holdUp("/messages");
    for (const text of ["one", "two", "three."]) await chat.say(text);
    assertEquals(await chat.bubbles(), ["oneSending…", "twoSending…", "three.Sending…"]);
    letGo();
    await chat.shows(/The end\.$/);
    // On a slow machine, an earlier reply may have had time for a word.
    const outline = await other.outline();
    assertEquals(outline.filter((entry) => entry !== "(superseded)"), ["one", "two", "three.", "(whole)"]);
    assertEquals(outline.slice(-2), ["three.", "(whole)"]);
    const bubbles = await chat.bubbles();
    assertEquals(bubbles.length, outline.length);
    for (const bubble of bubbles) assertMatch(bubble, /^(one$|two$|three\.$|Messages)/);
  },

  async "Stop also stops messages that are still on their way, and no later one"(chat, other) {
    const letGo = await chat.holdUp("/messages");
    await chat.say("one");
    await chat.say("two");
    await Promise.all([chat.page.waitForResponse("**/stop"), chat.stop.click()]);
    const statuses: number[] = [];
    chat.page.on("response", (response) => response.url().endsWith("/messages") && statuses.push(response.status()));
    letGo();
    await until(() => statuses.length === 2, PATIENCE);
    assertEquals(statuses, [204, 204]);

    const letStopGo = await chat.holdUp("/stop");
    await chat.stop.click();
    await chat.say("three.");
    await chat.shows("three.Sending…");
    letStopGo();
    await chat.shows(/The end\.$/);
    assertEquals(await other.outline(), ["one", "two", "three.", "(whole)"]);
  },

  async "a message that cannot be sent is refused in plain words, and stays in the box"(chat, other) {
    await chat.say("  ");
    await chat.warns(/^Type a message first\.$/);
    await chat.box.clear();
    await chat.page.keyboard.insertText("x".repeat(3_000));
    await chat.box.press("Enter");
    await chat.warns(/too long\. Shorten it by 1000 characters/);
    assertEquals([(await chat.box.inputValue()).length, await chat.bubbles(), await other.read()], [3_000, [], []]);

    await chat.say("🙂".repeat(2_000));
    await chat.warns(/^$/);
    await until(async () => (await other.read())[0]?.text === "🙂".repeat(2_000));
  },

  async "the Enter that ends an input method's word sends nothing"(chat) {
    await chat.box.fill("日本");
    // Safari has ended the composition by then, and gives only the key code.
    for (const sign of [{ isComposing: true }, { keyCode: 229 }]) {
      await chat.box.dispatchEvent("keydown", { key: "Enter", ...sign });
    }
    assertEquals([await chat.box.inputValue(), await chat.bubbles()], ["日本", []]);
  },

  async "text keeps its spacing and its direction"(chat) {
    await chat.box.fill("  <b>a</b>   b");
    await chat.box.press("Shift+Enter");
    await chat.page.keyboard.type("c");
    await chat.box.press("Enter");
    assertEquals(await chat.log.locator("span").first().innerText(), "  <b>a</b>   b\nc");
    await chat.say("שלום!");
    assert(await (await chat.shows("שלום!")).evaluate((bubble) => bubble.matches(":dir(rtl)")));
  },

  async "a screen reader hears each new message and reply once, and not the earlier ones"(chat, other, key, world) {
    await world.redis.rpush(`${key}:messages`, { text: "earlier" });
    // This notes what is added to a live region. It ignores aria-busy, as some screen readers do.
    await chat.page.addInitScript(`
      globalThis.heard = [];
      new MutationObserver((changes) => {
        for (const node of changes.flatMap(({ addedNodes }) => [...addedNodes])) {
          const region = (node.closest ? node : node.parentElement)?.closest("[aria-live]");
          if (region?.ariaLive === "polite" && !region.inert) heard.push(node.textContent);
        }
      }).observe(document, { childList: true, subtree: true });`);
    await chat.page.reload();
    await chat.shows("earlier");
    await chat.say("hello.");
    await chat.shows(/The end\.$/);
    assertMatch(await chat.log.ariaSnapshot(), /You: +hello.*\n.*Reply: +Messages/);
    await other.stop(["next"]);
    await other.send("from elsewhere", "next");
    await chat.shows("from elsewhere");
    const reply = "Messages read: 2. Replies read: 0. The end.";
    assertEquals(await chat.page.evaluate("heard"), ["hello.Sending…", reply, "from elsewhere"]);
  },
};

const FAILING: Record<string, Scenario> = {
  async "a connection that is cut during a reply leaves the box empty, and the message saved once"(chat, other) {
    await chat.say("hello");
    await chat.shows("Messages read");
    chat.cut();
    await chat.shows("Stopped when the connection was lost");
    assertEquals(await chat.box.inputValue(), "");
    await chat.box.press("Enter");
    await chat.warns(/^Type a message first\.$/);
    assertEquals(await other.outline(), ["hello", "(disconnected)"]);
  },

  async "a message whose answer is lost is sent again, saved once, and answered"(chat, other, key, world) {
    const blocker = await world.locker.acquire(key);
    await chat.say("hello.");
    await world.queued(key, 1);
    chat.cut();
    await blocker.release();
    await chat.shows(/The end\.$/);
    assertEquals([await other.outline(), await chat.box.inputValue()], [["hello.", "(whole)"], ""]);
  },

  async "a Stop that is sent again stops the reply that it meant, and no later one"(chat, other) {
    await chat.say("one");
    await chat.shows("Messages read: 1.");
    await chat.page.route("**/stop", (route) => route.abort(), { times: 1 });
    await chat.stop.click();
    await chat.shows(/Stopped$/);

    await chat.setOffline(true);
    await chat.stop.click();
    await other.begin("two");
    const [late] = await Promise.all([chat.page.waitForResponse("**/stop"), chat.setOffline(false)]);
    assertEquals([await late.json(), await other.stop()], [{ stopped: false }, true]);
  },

  async "a reply that the store failed to save says so, also when the chat goes on"(chat, other, key, { proxy }) {
    const heal = proxy.inject("bad-gateway", { when: saving(key, "replies") });
    await chat.say("one");
    await chat.shows("Messages read");
    await chat.stop.click();
    await chat.shows(/Not saved$/);
    heal();
    await chat.say("two.");
    await chat.shows(/The end\.$/);
    assertMatch(
      (await chat.bubbles()).join("|"),
      /^one\|Messages[^|]*Not saved\|two\.\|Messages read: 2\. Replies read: 0/,
    );
    assertEquals(await other.outline(), ["one", "two.", "(whole)"]);
  },

  async "a message that the store hangs on shows as pending, and is saved in the end"(chat, other, key, { proxy }) {
    const heal = proxy.inject("hang", { when: saving(key, "messages") });
    await chat.say("hello");
    await chat.warns(/^Can't reach the chat/);
    assertEquals(await chat.bubbles(), ["helloSending…"]);
    heal();
    await chat.shows("Messages read: 1.");
    await chat.warns(/^$/);
    assertEquals([(await chat.bubbles())[0], (await other.outline())[0]], ["hello", "hello"]);
  },

  async "after being offline the warning clears, and what was typed meanwhile is sent"(chat, other) {
    await chat.setOffline(true);
    await chat.warns(/^Can't reach the chat\. Trying again…$/);
    await chat.say("hello");
    await chat.setOffline(false);
    await chat.warns(/^$/);
    await chat.shows("Messages read: 1.");
    await chat.page.reload();
    await chat.shows("Stopped when the connection was lost");
    assertEquals(await other.outline(), ["hello", "(disconnected)"]);
  },
};

async function launchChromium(): Promise<Browser> {
  const found = await run(".", ["sh", "-c", "command -v chromium || { echo 'chromium is not on PATH'; exit 1; }"]);
  const args = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"];
  return await chromium.launch({ executablePath: found.trim(), args });
}

test("the chat example's page works in a browser", async (world) => {
  await using stack = new AsyncDisposableStack();
  const folder = stack.adopt(await Deno.makeTempDir(), (path) => Deno.remove(path, { recursive: true }));
  copyExample("chat", folder);
  await Deno.writeTextFile(`${folder}/model.ts`, read("test/package/programs/waiting_model.js"));
  const starting = times(2, async () => stack.use(await HOSTS.Deno(world, folder)));
  const [browser, here, there] = await Promise.all([launchChromium().then((each) => stack.use(each)), ...starting]);

  async function play(scenario: Scenario, id: string, device: BrowserContext): Promise<void> {
    using relay = await startRelay(here.url);
    await using page = await device.newPage();
    const errors: unknown[] = [];
    page.on("pageerror", (error) => errors.push(error)).setDefaultTimeout(PATIENCE);
    await page.route(relay.url, (route) => {
      return route.fulfill({ contentType: "text/html", body: PAGE.replace("/threads/demo", `/threads/${id}`) });
    });
    await page.goto(relay.url);
    const chat = new Chat(page, relay.cut);
    await scenario(chat, new Client(`${there.url}/threads/${id}`), `thread:${id}`, world);
    assertEquals(errors, []);
    const words = await page.locator("body").innerText();
    assert(!/superseded|interrupt|lock|lease|JSON|fetch/i.test(words), words);
  }

  const desktop = await browser.newContext({ viewport: DESKTOP });
  const phone = await browser.newContext({ viewport: PHONE, isMobile: true });
  await together(AT_ANY_SIZE, (scenario, id) => play(scenario, `desktop-${id}`, desktop));
  await together({ ...AT_ANY_SIZE, ...SENDING, ...FAILING }, (scenario, id) => play(scenario, `phone-${id}`, phone));
});
