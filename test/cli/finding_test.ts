// Finding what is in the way: idempotency keys, near keys, other prefixes and labels.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { idempotent } from "edge-lock/fetch";
import { defineJob } from "../../mod.ts";
import { enqueued, gate } from "../jobs/support.ts";
import { pathOf } from "../support/process.ts";
import { until } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { cli, cliJson, MAIN } from "./support.ts";

const HOUR = 3_600_000;
const run = (_: unknown) => {};

test("show --idempotency gives a request's state, status and attempt, and never its response", async (world) => {
  const work = gate();
  const answers = [
    () => new Response("secret", { status: 500 }),
    () => work.run().then(() => new Response("secret".repeat(999), { status: 201, headers: { "X-Note": "secret" } })),
  ];
  const handler = idempotent({ locker: world.locker, scope: 'shop "é"' }, () => answers.shift()!());
  const send = async () => {
    const request = new Request("http://localhost/", { method: "POST", headers: { "Idempotency-Key": "k 1" } });
    await (await handler(request)).text();
  };
  const line = ["show", "--idempotency", 'shop "é"', "k 1"];
  const look = async () => {
    const { state, status, attempt, age } = await cliJson(world, ...line);
    assertEquals(typeof age, state === "unknown" ? "object" : "number");
    return [state, status, attempt];
  };
  assertEquals(await look(), ["unknown", null, null]);
  await send();
  assertEquals(await look(), ["failed", null, 1]);
  const sent = send();
  await until(() => work.running);
  assertEquals(await look(), ["running", null, 2]);
  work.open();
  await sent;
  assertEquals(await look(), ["stored", 201, 2]);
  const { stdout } = await cli(world, line);
  assertMatch(
    stdout,
    /^STATE +STATUS +ATTEMPT +AGE .*\nstored +201 +2 +\d.*\nA duplicate gets the stored response.*\n$/,
  );
  assert(!stdout.includes("secret"));
});

test("show --idempotency tells a request whose lease has ended from one that is running", async (world) => {
  const work = gate();
  const options = { locker: world.locker, scope: "s", key: () => 7 };
  const sent = idempotent(options, () => work.run().then(() => new Response()))(
    new Request("http://localhost/", { method: "POST" }),
  );
  await until(() => work.running);
  await world.locker.clear({ prefix: "" });
  assertEquals((await cliJson(world, "show", "--idempotency", "s", "7")).state, "abandoned");
  work.open();
  await sent.then((response) => response.text(), () => {});
});

test("show --idempotency tells a stream that flows from one whose lease has ended", async (world) => {
  const stream = () => {
    const body = new ReadableStream({ start: (controller) => controller.enqueue(new Uint8Array(1)) });
    return new Response(body, { headers: { "Content-Type": "text/event-stream" } });
  };
  const handler = idempotent({ locker: world.locker, scope: "s", key: () => 7, ttl: 1_500 }, stream);
  const send = () => handler(new Request("http://localhost/", { method: "POST" }));
  const look = async () => {
    const duplicate = await send();
    await duplicate.text();
    return [(await cliJson(world, "show", "--idempotency", "s", "7")).state, duplicate.status];
  };
  const first = await send();
  assertEquals(await look(), ["streaming", 409]);
  await world.locker.clear({ prefix: "" });
  assertEquals(await look(), ["unkept", 410]);
  await first.body!.cancel().catch(() => {});
  await until(() => world.seen("lost"));
});

test("a key that is free points at the job, the near key or the prefix that was meant", async (world) => {
  const work = gate();
  await defineJob(world.locker, { name: "mail", run }).pause(HOUR);
  const running = defineJob(world.locker, { name: "sync", run: (_: string) => work.run() }).run("a1");
  await world.locker.withLock("order:41", () => {});
  await using _near = await world.locker.acquire(["order:42", "unrelated"]);
  await using _other = await world.lockerWith({ prefix: "shop#%" }).acquire("cart");
  await world.proxy.command("SET", "users#list:1", "not ours", "EX", 60);
  await until(() => work.running);

  const prefixes = "edge-lock: other prefixes are in use, which --prefix chooses: 'shop#%'\n";
  const expected: Record<string, RegExp> = {
    "show mail": /^edge-lock: the job mail is paused for .*; see `edge-lock jobs mail`\n$/,
    "show sync": /near keys that are in use: 'job:sync:"a1"'\n$/,
    "show job:sync:a1": /near keys that are in use: 'job:sync:"a1"'\n$/,
    "show odrer:42": /^edge-lock: near keys that are in use: order:42\n$/,
    "list ORDER:* --json": /^edge-lock: near keys that are in use: order:42\n$/,
    "show cart": /^$/,
  };
  for (const [line, hint] of Object.entries(expected)) {
    const { code, stdout, stderr } = await cli(world, line);
    assertMatch(stdout, /^(\S+ is free\.|\[\])\n$/);
    assert(code === 0 && stderr.endsWith(prefixes), stderr);
    assertMatch(stderr.replace(prefixes, ""), hint);
  }
  assertEquals((await cli(world, "show order:42")).stderr, "");
  work.open();
  await running;
});

test("the command that a hint suggests shows the job when it is pasted into a shell", async (world) => {
  const prefix = "my shop";
  for (const name of ["mail", "-mail", "it's\t\\n\x1b"]) {
    await defineJob(world.lockerWith({ prefix }), { name, run }).pause(HOUR);
    const { stderr } = await cli(world, ["show", "--prefix", prefix, "--dotenv", "/dev/null", "--", name]);
    const [, suggested] = /see `edge-lock (.*)`/.exec(stderr)!;
    const shell = await new Deno.Command("bash", { args: ["-c", `printf '%s\\0' ${suggested}`] }).output();
    const words = new TextDecoder().decode(shell.stdout).split("\0").slice(0, -1);
    const { stdout } = await cli(world, ["--json", ...words]);
    assertMatch(suggested, /--dotenv.\/dev\/null/);
    assertEquals(JSON.parse(stdout).jobs.map((job: { name: string }) => job.name), [name]);
  }
});

test("a job that is paused through its group is not just called free", async (world) => {
  await defineJob(world.locker, { name: "mail", pauseGroup: "smtp", run }).pause(HOUR);
  assertMatch((await cli(world, "show mail")).stderr, /the pauseGroup smtp is paused for .*`edge-lock jobs smtp`/);
});

test("a cure that finds nothing names the prefix or the key that was meant", async (world) => {
  const shop = world.lockerWith({ prefix: "shop" });
  await defineJob(shop, { name: "mail", run }).pause(HOUR);
  await using _held = await shop.acquire('job:sync:"a1"');
  for (const line of ["release cart", "interrupt cart --json", "jobs mail --unpause", "jobs mail --clear-unique"]) {
    const { code, stderr } = await cli(world, line);
    assertEquals([code, stderr], [0, "edge-lock: other prefixes are in use, which --prefix chooses: shop\n"]);
  }
  assertMatch((await cli(world, 'release "a1" --prefix shop')).stderr, /near keys that are in use: 'job:sync:"a1"'/);
  await using _other = await world.locker.acquire("k");
  for (const line of ['interrupt job:sync:"a1"', "jobs mail --unpause --clear-unique", 'release job:sync:"a1"']) {
    assertEquals((await cli(world, `${line} --prefix shop`)).stderr, "");
  }
});

test("a key or a value that starts with a dash is refused with the way to give it", async (world) => {
  assertMatch((await cli(world, "show --idempotency shop -k1")).stderr, /starts with a dash goes after --/);
  assertEquals(JSON.parse((await cli(world, "show --idempotency --json shop -- -k1")).stdout).key, "-k1");
  assertMatch((await cli(world, "list --prefix -x")).stderr, /^[^\\]*--prefix=-[^\\]*$/);
});

test("the search for near keys is bounded, finds a pause all the same, and may fail", async (world) => {
  await world.proxy.command("EVAL", "for i = 1, 30000 do redis.call('SET', 'user:' .. i, 1) end", 0);
  await defineJob(world.locker, { name: "mail", run }).pause(HOUR);
  const { billed } = await world.cost(async () => {
    assertMatch((await cli(world, "show mail")).stderr, /the job mail is paused.*\n.*only about 10,000 keys/);
  });
  assert(billed <= 20, `${billed} billed commands`);
  world.proxy.inject("unauthorized", { when: ({ commands }) => commands[0][0] === "SCAN" });
  assertEquals(await cli(world, "show mail"), { code: 0, stdout: "mail is free.\n", stderr: "" });
}, { needsRedisServer: true });

test("text from Redis cannot steer the terminal, in any view, hint or error", async (world) => {
  const odd = "x\x1b]0;\x07\r\u009b\u202e'";
  const work = gate();
  const guards = { unique: "until-done", ordered: true, rate: { limit: 1, per: HOUR, key: () => odd } } as const;
  const job = defineJob(world.locker, { name: odd, pauseGroup: odd, ...guards, run: (_: string) => work.run() });
  await enqueued(job, "next");
  const running = job.run(odd, { id: odd });
  await until(() => work.running);
  await job.pause(HOUR);
  await using _held = await world.locker.acquire(odd, { owner: odd, meta: odd });
  await using _other = await world.lockerWith({ prefix: odd }).acquire("k");

  const lines = [["jobs"], ["jobs", "--json"], ["list"], ["show", "x"], ["jobs", "x", "--unpause"]];
  for (const line of [...lines, ["run", odd, "--wait", "0", "--", "true"]]) {
    const { stdout, stderr } = await cli(world, line);
    assertMatch(stdout + stderr, /x\\u001b\]0;\\u0007\\r\\u009b\\u202e/);
    assertMatch(stdout + stderr, /^[ -~\n]+$/);
  }
  work.open();
  await running;
});

test("run is labelled with its host and process, beside its meta", async (world) => {
  const show = [Deno.execPath(), "run", "-A", "--quiet", pathOf(MAIN), "show", "k"];
  const { stdout } = await cli(world, ["run", "k", "--", ...show]);
  const [, label, meta] = /LABEL +META\nholding .* (\S+ pid \d+) +(.*)\n$/.exec(stdout)!;
  const { command, host, pid } = JSON.parse(meta);
  assertEquals([label, host, command], [`${host} pid ${pid}`, Deno.hostname(), show[0]]);
});
