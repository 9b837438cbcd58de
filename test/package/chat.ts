// The routes of examples/chat, on two Deno processes and on two workerd processes.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { readFileSync } from "node:fs";
import process from "node:process";
import { pathOf } from "../support/process.ts";
import { until } from "../support/wait.ts";
import { test, type World } from "../support/world.ts";
import { Client, HOSTS, isWhole, saving, together } from "./chat_servers.ts";
import { run } from "./project.ts";
import { serve } from "./server.ts";

const FOLDER = pathOf("examples/chat");

type Scenario = (here: Client, there: Client, key: string, world: World) => Promise<void>;

const SCENARIOS: Record<string, Scenario> = {
  async "Stop on one server ends the reply on the other, which saves what it had sent"(here, there) {
    assertEquals(await there.stop(), false);
    const reply = await here.begin("hello");
    assertEquals(await there.stop(), true);
    const sent = await reply.whole;
    assert(!isWhole(sent), sent);
    assertEquals((await there.read())[1], { role: "assistant", id: reply.id, text: sent, stopped: "stop" });
  },

  async "a partial reply is saved before the next begins, however slow the save"(here, there, key, { proxy }) {
    const first = await here.begin("one");
    proxy.inject("delay", { ms: 1_000, times: 1, when: saving(key, "replies") });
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
        assert([200, 204, 409].includes(response.status), `status ${response.status}`);
        return await response.text();
      }),
    );
    assertEquals(answers.filter(isWhole).length, 1);
    const thread = await there.read();
    const messages = thread.filter(({ role }) => role === "user").map(({ text }) => text);
    assertEquals(messages.sort(), ["message 0", "message 1", "message 2"]);
    assertEquals(thread.at(-1)!.text, answers.find(isWhole));
    assertMatch(thread.at(-1)!.text, /^Messages read: 3\./);
    assertEquals([thread.at(-2)!.role, thread.filter(({ text }) => !text)], ["user", []]);
  },

  async "an earlier message that is sent again leaves a newer one's reply alone"(here, there) {
    await there.stop(["first"]);
    await here.send("one", "first");
    const reply = await there.begin("two");
    assertEquals((await here.send("one", "first")).status, 204);
    assert(isWhole(await reply.whole));
    assertEquals(await here.outline(), ["one", "two", "(whole)"]);
  },

  async "a request that takes over with no newer message leaves one reply"(here, there, key, world) {
    await there.begin("one");
    assert(isWhole(await (await here.send("one", (await here.read())[0].id)).text()));
    assertEquals(await here.outline(), ["one", "(whole)"]);
    assertEquals(await world.redis.llen(`${key}:replies`), 1);
  },

  async "a message or a reply that is saved twice is read once, and is not answered again"(here, there, key, world) {
    for (const list of ["messages", "replies"] as const) {
      world.proxy.inject("lost-reply", { times: 1, when: saving(key, list) });
    }
    const reply = await here.begin("123");
    await there.stop();
    await reply.whole;
    assertEquals((await there.send("123", (await there.read())[0].id)).status, 204);
    assertEquals(await here.outline(), ["123", "(stop)"]);
  },

  async "Stop stops a message that it names while that is being saved"(here, there, key, { proxy }) {
    let isSaving = false;
    proxy.inject("delay", { ms: 600, times: 1, when: (request) => isSaving ||= saving(key, "messages")(request) });
    const sent = here.send("hello", "42");
    await until(() => isSaving);
    await there.stop(["42"]);
    assert(!isWhole(await (await sent).text()));
    assertEquals((await here.outline()).filter((entry) => entry !== "(stop)"), ["hello"]);
  },

  async "a reply whose lease is lost is not saved"(here, there, key, { locker }) {
    const reply = await here.begin("hello");
    await locker.forceRelease(key);
    assert(!isWhole(await reply.whole.catch(() => "")));
    assertEquals(await there.outline(), ["hello"]);
  },

  async "a thread whose messages have no ids opens whole, and goes on"(here, there, key, { redis }) {
    await redis.rpush(`${key}:messages`, { text: "same" }, { text: "same" });
    await redis.rpush(`${key}:replies`, { id: 1, text: "Hel", stopped: "stop", after: 2 });
    const reply = await here.begin("new");
    await there.stop();
    assertMatch(await reply.whole, /^Messages read: 3\. Replies read: 1\./);
    assertEquals(await there.outline(), ["same", "same", "(stop)", "new", "(stop)"]);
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
    const refusals = await Promise.all([
      ...[" ", 7, undefined, "x".repeat(2_001)].map((text) => there.send(text)),
      ...["", "a:b", 7, null].map((id) => there.send("hello", id)),
      ...["a", [7]].map((messages) => there.post("/stop", { messages })),
    ]);
    for (const response of refusals) assertEquals(response.status, 400, await response.text());
    await reply.whole;
    assertEquals(await there.outline(), ["hello", "(whole)"]);
  },
};

for (const [host, start] of Object.entries(HOSTS)) {
  test(`the chat example on two ${host} servers`, async (world) => {
    await using stack = new AsyncDisposableStack();
    const servers = await Promise.all([start(world), start(world)].map(async (server) => stack.use(await server)));
    await together(SCENARIOS, (scenario, id) => {
      const [here, there] = servers.map(({ url }) => new Client(`${url}/threads/${id}`));
      return scenario(here, there, `thread:${id}`, world);
    });
  });
}

Deno.test("the chat example starts by its README, and leaves nothing after Ctrl-C", async () => {
  const [, command] = /```sh\n(.*)\n```/.exec(readFileSync(`${FOLDER}/README.md`, "utf8"))!;
  await using example = serve(FOLDER, command);
  await example.says(/Ctrl-C/);
  const origins = example.output.match(/http:\/\/127\.0\.0\.1:\d+/g)!;
  assertEquals(await (await fetch(origins[0])).text(), readFileSync(`${FOLDER}/page.html`, "utf8"));
  const [here, there] = origins.map((origin) => new Client(`${origin}/threads/demo`));
  await here.begin("hello");
  assertEquals(await there.stop(), true);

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
