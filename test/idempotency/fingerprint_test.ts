import { assertEquals, assertRejects } from "@std/assert";
import { idempotent } from "edge-lock/fetch";
import { type Context, Hono } from "hono";
import { streamText } from "hono/streaming";
import { Buffer } from "node:buffer";
import { guarded, post, type Sent, summary } from "../http/support.ts";
import { hasHistory, released } from "../support/released.ts";
import { virtualTest } from "../support/virtual.ts";
import { times } from "../support/wait.ts";
import { clientOf, startWorld } from "../support/world.ts";

class Order {
  constructor(readonly amount: number) {}
}

class Money {
  readonly currency = "EUR";
  #amount: number;
  constructor(amount: number) {
    this.#amount = amount;
  }
  get amount(): number {
    return this.#amount;
  }
}

function form(amount: number): FormData {
  const data = new FormData();
  data.set("file", new File([`${amount}`], "a.txt"));
  return data;
}

const KINDS: Record<string, (amount: number) => unknown> = {
  "URLSearchParams": (amount) => new URLSearchParams({ amount: `${amount}` }),
  "Headers": (amount) => new Headers({ amount: `${amount}` }),
  "FormData": form,
  "File": (amount) => new File([`${amount}`], "a.txt", { lastModified: Math.random() * 1e9 }),
  "a file's name": (amount) => new File(["a"], `${amount}.txt`),
  "Blob": (amount) => new Blob([`${amount}`]),
  "Map": (amount) => new Map([[{ id: 1 }, amount]]),
  "Set": (amount) => new Set([amount]),
  "ArrayBuffer": (amount) => Uint8Array.of(amount).buffer,
  "DataView": (amount) => new DataView(Uint8Array.of(7, amount).buffer, 1),
  "Float64Array": (amount) => Float64Array.of(amount),
  "long bytes": (amount) => new Uint8Array(100_000).fill(amount),
  "Buffer": (amount) => Buffer.from([amount]),
  "bigint": BigInt,
  "NaN or null": (amount) => amount === 1 ? NaN : null,
  "Date": (amount) => new Date(amount),
  "URL": (amount) => new URL(`https://example.com/${amount}`),
  "a boxed number": Object,
  "a class with fields": (amount) => new Order(amount),
  "toJSON": (amount) => Object.assign(new Money(amount), { toJSON: () => new Set([amount]) }),
  "an empty collection or object": (amount) => amount === 1 ? new Map() : {},
};

const PLACES: ((value: unknown) => unknown)[] = [
  (value) => value,
  (value) => Object.assign(Object.create(null), { note: "a", value }),
  (value) => [{ in: new Map([["a", new Set([value])]]) }],
];

virtualTest("a value of any kind counts by its content, at any depth", async (scene) => {
  const { locker } = scene.process();
  for (const [kind, make] of Object.entries(KINDS)) {
    for (const [i, place] of PLACES.entries()) {
      const send = (amount: number) =>
        summary(
          idempotent({ locker, scope: kind + i, fingerprint: () => place(make(amount)) }, () => new Response("ok"))(
            post(),
          ),
        );
      assertEquals(await Array.fromAsync([1, 1, 99], send), ["200 ok", "200* ok", "422"], `${kind} in place ${i}`);
    }
  }
});

virtualTest("the order of fields and members does not count, and that of a list does", async (scene) => {
  const { locker } = scene.process();
  const shapes = [
    (names: string[]) => Object.fromEntries(names.map((name) => [name, new Blob([name])])),
    (names: string[]) => new Set(names),
    (names: string[]) => names.map((name) => new Blob([name])),
  ];
  const replies = await Array.fromAsync(shapes, async (shape, i) => {
    const send = (...names: string[]) =>
      summary(idempotent({ locker, scope: `${i}`, fingerprint: () => shape(names) }, () => new Response("ok"))(post()));
    return await send("a", "b").then(() => send("b", "a"));
  });
  assertEquals(replies, ["200* ok", "200* ok", "422"]);
});

virtualTest("a value whose content cannot be read is refused by name, before any request", async (scene) => {
  const { locker, link } = scene.process();
  const refuse = (value: unknown, name: string) =>
    assertRejects(
      () => idempotent({ locker, scope: "s", fingerprint: () => value }, () => new Response())(post()),
      TypeError,
      name,
    );
  const unreadable = {
    ReadableStream: new ReadableStream(),
    Request: post(),
    Response: new Response("a"),
    WeakMap: new WeakMap(),
    Error: Object.assign(new Error("a"), { code: 1 }),
    RegExp: /a/,
    Money: new Money(1),
    Function: () => 1,
    Symbol: Symbol(),
    Object: { [Symbol()]: 1 },
    Iterator: [1].values(),
  };
  for (const [name, value] of Object.entries(unreadable)) {
    for (const place of PLACES) await refuse(place(value), name);
  }
  await refuse({ order: { body: Promise.resolve(1) } }, "Promise at order.body");
  const [list, map] = [[] as unknown[], new Map()];
  list.push(list, list);
  await refuse(list, "what fingerprint gives");
  await refuse(map.set("self", map), "circular");
  assertEquals(link.log, []);
});

virtualTest("two uploads through parseBody differ by their files", async (scene) => {
  const app = guarded(scene.process().locker, { fingerprint: (c) => c.req.parseBody() }).post("/", (c) => c.text("ok"));
  const send = (amount: number) => summary(app.fetch(post("/", { body: form(amount) })));
  assertEquals(await Array.fromAsync([1, 1, 2], send), ["200 ok", "200* ok", "422"]);
});

const json = (body: string): Sent => ({ body, headers: { "Content-Type": "application/json" } });

virtualTest("JSON is sorted up to 64 KiB, and compared byte for byte above that", async (scene) => {
  const app = guarded(scene.process().locker).post("/", (c) => c.text("ok"));
  for (const [size, reordered] of [[65_536, "200* ok"], [65_537, "422"]] as const) {
    const field = `"b":"${"x".repeat(size - 14)}"`;
    const bodies = [`{"a":1,${field}}`, `{"a":1,${field}}`, `{${field},"a":1}`, `{"a":2,${field}}`];
    const replies = await Array.fromAsync(
      bodies,
      (body) => summary(app.fetch(post("/", { key: `${size}`, ...json(body) }))),
    );
    assertEquals(replies, ["200 ok", "200* ok", reordered, "422"]);
  }
});

virtualTest(
  "a long parsed body counts as JSON, even with a number that overflows or a field named toJSON",
  async (scene) => {
    const app = guarded(scene.process().locker, { fingerprint: (c) => c.req.json() }).post("/", (c) => c.text("ok"));
    const send = (last: string) => summary(app.fetch(post("/", json(`[${"1,".repeat(40_000)}{"toJSON":${last}}]`))));
    assertEquals(await Array.fromAsync(["1e999", "null", "1"], send), ["200 ok", "200* ok", "422"]);
  },
);

// b438d2b has no idempotent.
for (const commit of ["1a1e63a", "574e9ff"] as const) {
  Deno.test(`${commit} and this code replay each other's responses`, { ignore: !hasHistory }, async () => {
    await using world = await startWorld();
    const old = await released(commit);
    const oldLocker = new old.Locker({ redis: clientOf(world.proxy) });
    const ok = (c: Context) => c.text("ok");
    const short = '{ "b": 1, "a": [2, "é", null, {}] }';
    const long = JSON.stringify(times(10_000, (id) => ({ id })));
    const parsed = (c: Context) => c.req.json();
    const cases = [
      { body: short, reordered: '{"a":[2,"\\u00e9",null,{}],"b":1}' },
      { body: short, fingerprint: parsed, reordered: '{"a":[2,"é",null,{}],"b":1}' },
      { body: long },
      { body: long, fingerprint: parsed },
      { body: short, fingerprint: (c: Context) => c.req.arrayBuffer() },
      {
        body: short,
        fingerprint: async (c: Context) => [await parsed(c), new URLSearchParams("a=1"), new Blob(["a"])],
      },
      { body: short, handler: (c: Context) => streamText(c, (body) => body.write("ok").then(() => {})) },
    ];
    for (const [i, { body, reordered, fingerprint, handler = ok }] of cases.entries()) {
      const before = new Hono().use(old.idempotent({ locker: oldLocker, scope: "s", fingerprint })).post("/", handler);
      const now = guarded(world.locker, { fingerprint }).post("/", handler);
      for (const [key, first, second] of [[`up ${i}`, before, now], [`down ${i}`, now, before]] as const) {
        const send = (app: Pick<Hono, "fetch">, text: string) => summary(app.fetch(post("/", { key, ...json(text) })));
        const replies = [await send(first, body), await send(second, body), await send(second, "{}")];
        assertEquals(replies, ["200 ok", "200* ok", "422"], key);
        if (reordered && commit === "574e9ff") assertEquals(await send(second, reordered), "200* ok", key);
      }
    }
  });
}
