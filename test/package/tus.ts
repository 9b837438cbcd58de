// examples/tus, on two Node servers that share a folder.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { existsSync, readFileSync } from "node:fs";
import { request } from "node:http";
import { times, until } from "../support/wait.ts";
import { test, type World } from "../support/world.ts";
import { copyExample } from "./project.ts";
import { serve } from "./server.ts";
import { tools } from "./setup.ts";

const folder = `${tools}/tus-servers`;
copyExample("tus", folder);
const CHECK = `if (tus.options.lockDrainTimeout > 1) throw new Error("tus would write on after a lease is lost");`;
await Deno.writeTextFile(`${folder}/main.js`, CHECK, { append: true });

const TUS = { "Tus-Resumable": "1.0.0" };
const patchFrom = (offset: number) => ({
  ...TUS,
  "Content-Type": "application/offset+octet-stream",
  "Upload-Offset": String(offset),
});

/** Two servers, and an empty upload of ten bytes, which has an address on each. */
async function startUpload(world: World) {
  await using stack = new AsyncDisposableStack();
  const servers = times(2, () => stack.use(serve(folder, "node main.js", { ...world.env, PORT: "0" })));
  const origins = await Promise.all(servers.map((server) => server.says(/http:\/\/[\d.:]+/)));
  const created = await send(`${origins[0]}/files`, { method: "POST", headers: { ...TUS, "Upload-Length": "10" } });
  const id = created.headers.get("Location")!.split("/").at(-1);
  const file = `${folder}/uploads/${id}`;
  const running = stack.move();
  return {
    urls: origins.map((origin) => `${origin}/files/${id}`),
    key: `upload:${id}`,
    stored: () => existsSync(file) ? readFileSync(file, "utf8") : undefined,
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}

async function send(url: string, init?: RequestInit) {
  const response = await fetch(url, init);
  return { status: response.status, headers: response.headers, text: await response.text() };
}

const patch = (url: string, offset: number, body: string) =>
  send(url, { method: "PATCH", headers: patchFrom(offset), body });

/** A request that promises the whole upload, and sends only `start`. */
function stall(url: string, start: string) {
  const outgoing = request(url, { method: "PATCH", agent: false, headers: { ...patchFrom(0), "Content-Length": 10 } });
  const stalled = {
    outgoing,
    /** The offset that the server answered with. */
    answer: undefined as unknown,
    [Symbol.dispose]: () => void outgoing.destroy(),
  };
  outgoing.on("response", (response) => stalled.answer = response.resume().headers["upload-offset"]);
  outgoing.on("error", () => {}).write(start);
  return stalled;
}

test("tus: an upload that is resumed on another server takes over from the stalled one", async (world) => {
  await using upload = await startUpload(world);
  const [first, second] = upload.urls;
  using stalled = stall(first, "01234");
  await until(() => upload.stored() === "01234");

  const resumed = await send(second, { method: "HEAD", headers: TUS });
  assertEquals([resumed.status, resumed.headers.get("Upload-Offset")], [200, "5"]);
  assertEquals(await until(() => stalled.answer), "5");

  assertEquals((await patch(second, 5, "56789")).status, 204);
  assertEquals((await send(first)).text, "0123456789");
  assertEquals((await world.locker.inspect(upload.key)).holders, []);
});

test("tus: a request that loses its lease is ended, and the upload can be resumed", async (world) => {
  await using upload = await startUpload(world);
  using stalled = stall(upload.urls[0], "01234");
  await until(() => upload.stored() === "01234");

  await world.locker.forceRelease(upload.key);
  assertEquals(await until(() => stalled.answer), "5");
  assertEquals((await patch(upload.urls[1], 5, "56789")).status, 204);
  assertEquals(upload.stored(), "0123456789");
});

test("tus: a waiting request leaves the queue if its client hangs up, and gets 500 if it is superseded", async (world) => {
  await using upload = await startUpload(world);
  const [first, second] = upload.urls;
  await using blocker = await world.locker.acquire(upload.key);
  {
    using _abandoned = stall(first, "gone");
    await world.queued(upload.key, 1);
  }
  await world.queued(upload.key, 0);

  const earlier = await world.enqueue(upload.key, 1, () => patch(first, 0, "old"));
  const later = patch(second, 0, "new");
  const { status, text } = await earlier.result;
  assertEquals(status, 500);
  assertMatch(text, /superseded/);
  await blocker.release();
  assertEquals([(await later).status, upload.stored()], [204, "new"]);
});

test("tus: downloads do not fail each other, and a failed release does not fail an upload", async (world) => {
  await using upload = await startUpload(world);
  using last = stall(upload.urls[0], "01234");
  await until(() => upload.stored() === "01234");
  const heal = world.proxy.inject("bad-gateway");
  last.outgoing.end("56789");
  assertEquals(await until(() => last.answer), "10");
  heal();

  const downloads = await Promise.all(times(6, (i) => send(upload.urls[i % 2])));
  assert(downloads.every(({ text }) => text === "0123456789"), Deno.inspect(downloads));
});
