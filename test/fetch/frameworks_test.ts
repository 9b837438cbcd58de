// Handlers in the manner of SvelteKit, Astro, React Router and Next.js. test/package/ runs the real ones.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { idempotencyOf, idempotent, leaseOf, serialize } from "edge-lock/fetch";
import { post, summary } from "../http/support.ts";
import { virtualTest } from "../support/virtual.ts";
import { sleep } from "../support/wait.ts";
import { test } from "../support/world.ts";

type Event = { request: Request; params: { id: string } };
const event = (key = "k"): Event => ({ request: post("/docs/secret", { key, body: "a" }), params: { id: "7" } });

virtualTest(
  "text and NDJSON keep the lock while they are being written, and not once they are complete",
  async (scene) => {
    const { locker } = scene.process();
    const isHeld = async () => (await locker.inspect("k")).holders.length > 0;
    const types = { "text/plain; charset=utf-8": true, "application/x-ndjson": true, "application/json": false };
    for (const [type, keeps] of Object.entries(types)) {
      const respond = (body: BodyInit) =>
        serialize({ locker, key: "k" }, () => new Response(body, { headers: { "Content-Type": type } }))(post());
      const slowly = new ReadableStream({
        start: (body) => body.enqueue(new TextEncoder().encode("a")),
        pull: (body) => sleep(1_000).then(() => body.close()),
      });
      const text = (await respond(slowly)).text();
      assertEquals([await isHeld(), await text, await isHeld()], [keeps, "a", false], type);
      await respond("complete");
      assertEquals(await isHeld(), false, type);
    }
  },
);

test("a handler may take an object with a request, and give anything, with its types", async ({ locker }) => {
  const action: (event: Event) => Promise<Response | { saved: string }> = serialize(
    { locker, key: ({ params }) => params.id, serverTiming: true },
    async (event) => ({ saved: `${leaseOf(event).key} ${leaseOf(event.request).key} ${await event.request.text()}` }),
  );
  assertEquals(await action(event()), { saved: "7 7 a" });
  // @ts-expect-error: a typo.
  serialize({ locker, key: ({ params }) => params.di }, (_: Event) => null);
  assertEquals(await serialize({ locker, key: "k" }, () => {})(post()), undefined);
  await assertRejects(() => action({} as Event), TypeError, "Request");

  const once = idempotent(
    { locker, scope: ({ params }) => params.id },
    (event: Event) => idempotencyOf(event)?.attempt,
  );
  assertEquals([await once(event()), (await once(event()) as Response).status], [1, 410]);
  assertEquals(await Array.fromAsync(locker.list()), []);
});

test("a thrown response or redirect is thrown as it was, and its duplicates get a Response", async ({ locker }) => {
  const next = (digest: string) => Object.assign(new Error("NEXT_REDIRECT"), { digest });
  const cases: [thrown: unknown, duplicate?: string][] = [
    [next("NEXT_REDIRECT;replace;/a;b=1;307;"), "307* /a;b=1"],
    [next("NEXT_REDIRECT;push;/注文;308;"), "308* /%E6%B3%A8%E6%96%87"],
    [{ status: 303, location: "/a" }, "303* /a"],
    [new Response("made", { status: 201, headers: { Location: "/a" } }), "201* made/a"],
    [new Response("no", { status: 403 })],
    [next("NEXT_HTTP_ERROR_FALLBACK;404")],
    [null],
  ];
  for (const [i, [thrown, duplicate]] of cases.entries()) {
    const handler = idempotent(
      { locker, scope: "s" },
      serialize({ locker, key: "k" }, (_: Event) => Promise.reject<Response>(thrown)),
    );
    const send = () =>
      handler(event(`${i}`)).then(
        async (response) => await summary(response) + response.headers.get("location"),
        (error) => error === thrown ? "thrown" : error,
      );
    assertEquals([await send(), await send()], ["thrown", duplicate ?? "thrown"]);
    if (thrown instanceof Response) assert(await thrown.text());
  }
  const unstored = idempotent({ locker, scope: "t", store: () => false }, () => Promise.reject(cases[0][0]));
  for (const _ of [1, 2]) await assertRejects(() => unstored(post()), Error, "NEXT_REDIRECT");
  assertEquals(await Array.fromAsync(locker.list()), []);
});

test("waitUntil and the route's pattern are found in the first argument", async ({ locker }) => {
  const kept: Promise<unknown>[] = [];
  const ctx = { waitUntil: (work: Promise<unknown>) => void kept.push(work) };
  const removed = {
    get runtime() {
      throw new Error("removed");
    },
  };
  const cases = [
    [ctx, "POST"],
    [{ platform: { ctx }, route: { id: "/docs/[id]" }, locals: removed }, "POST /docs/[id]"],
    [{ locals: { runtime: { ctx } }, routePattern: "/docs/[id]" }, "POST /docs/[id]"],
    [{ context: { cloudflare: { ctx } }, pattern: "/docs/:id" }, "POST /docs/:id"],
  ] as const;
  const handler = serialize({ locker, key: "k" }, async (_: Event) => (await locker.inspect("k")).holders[0].label);
  for (const [fields, label] of cases) {
    assertEquals([await handler({ ...event(), ...fields }), kept.length > 0], [label, true]);
    await Promise.all(kept.splice(0));
  }
});
