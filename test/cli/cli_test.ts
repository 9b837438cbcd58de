import { assert, assertEquals, assertMatch } from "@std/assert";
import { UsageStats } from "../../mod.ts";
import { Child, pathOf } from "../support/process.ts";
import { test, type World } from "../support/world.ts";
import { cli, MAIN, runHere } from "./support.ts";

const shell = ({ env }: World, flags: string, script: string) =>
  new Child(MAIN, { env, args: ["run", "k", ...flags.split(" "), "--", "sh", "-c", script] });

test("list and show print aligned, escaped text without colour, or JSON", async (world) => {
  const key = "a\x1b[31m\n";
  await using _odd = await world.locker.acquire(key, { meta: { note: "\u009b" } });
  const holder = await world.locker.acquire("report", { owner: "cron" });
  const { result } = await world.enqueue("report", 1, () => world.locker.withLock("report", () => {}));

  const [heading, ...rows] = (await cli(world, "list")).stdout.trimEnd().split("\n");
  assertEquals(rows.map((row) => row.indexOf("exclusive")), [heading.indexOf("MODE"), heading.indexOf("MODE")]);
  assert(rows[0].startsWith("a\\u001b[31m\\n ") && heading.startsWith("KEY "));
  assertMatch(rows[1], /^report +exclusive +1 +1 .* cron$/);
  assertMatch((await cli(world, "show report")).stdout, new RegExp(`holding .* ${holder.fence} .*\nwaiting 1 `));
  assertMatch((await cli(world, `show ${key}`)).stdout, /\{"note":"\\u009b"\}/);
  assertEquals(JSON.parse((await cli(world, "list a --json")).stdout)[0].key, key);
  assertEquals((await cli(world, "list --prefix other")).stdout, "No locks.\n");
  await holder.release();
  await result;
});

test("--watch follows changes", async (world) => {
  await using watch = new Child(MAIN, { env: world.env, args: ["show", "k", "--watch", "--interval", "100ms"] });
  await watch.says(/k is free/);
  await world.locker.withLock("k", () => watch.says(/holding/));
});

test("q ends --watch", async (world) => {
  const { code, stdout } = await cli(world, "list --watch", { input: "q\n" });
  assertEquals([code, stdout], [0, "No locks.\n\n"]);
});

test("a semaphore shows its limit, and a pattern finds keys unless it is some key's own start", async (world) => {
  await using _slot = await world.locker.acquire("order:42", { limit: 5 });
  await using _others = await world.locker.acquire(["a*b", "aXb", "order.1"]);
  const keys = async (text: string) =>
    JSON.parse((await cli(world, `list ${text} --json`)).stdout).map(({ key }: { key: string }) => key).join();
  assertMatch((await cli(world, "list order:*")).stdout, /^KEY.*\norder:42 +semaphore +1 +0 +5 .*\n$/);
  assertEquals(await Array.fromAsync(["*:4?", "a*", "order.*", "z*"], keys), ["order:42", "a*b", "order.1", ""]);
  assertMatch((await cli(world, "show order:42")).stdout, /holding +semaphore +1 +5 /);
  assertMatch((await cli(world, "release order:*")).stdout, /Only list and clear take a pattern/);
  assertMatch((await cli(world, "clear order:* --yes")).stderr, /as a pattern it matches 1 lock/);
  assertEquals((await cli(world, "clear order:*", { input: "y\n" })).stdout, "Released 1 lock.\n");
});

Deno.test("--version needs no database, and agrees with both manifests", async () => {
  const { stdout } = await runHere(["--version"], {});
  for (const file of ["deno.json", "package.json"]) {
    assertEquals(stdout.trim(), JSON.parse(await Deno.readTextFile(pathOf(file))).version);
  }
});

test("stats prints the totals by tag", async (world) => {
  const stats = new UsageStats({ redis: world.redis });
  await world.lockerWith({ onEvent: stats.listener }).withLock("k", () => {}, { tags: { team: "billing" } });
  await stats.flush();
  assertMatch((await cli(world, "stats")).stdout, /\(all\) +1 +1 +0 .*\nteam +billing +1 +1 +0 /);
});

test("release frees a key, and clear asks first or takes --yes", async (world) => {
  await (await world.locker.acquire(["a", "b1", "b2", "c"], { ttl: 60_000 })).detach();
  assertMatch((await cli(world, "release a")).stdout, /^Released a\.\n/);
  assertEquals([(await cli(world, "clear")).code, (await cli(world, "clear", { input: "n\n" })).code], [64, 1]);
  assertEquals((await cli(world, "clear b", { input: "y\n" })).stdout, "Released 2 locks.\n");
  assertEquals((await cli(world, "clear --yes")).stdout, "Released 1 lock.\n");
});

test("run renews, and passes on the fence and the exit status", async (world) => {
  await using child = shell(world, "--ttl 600ms", "echo fence $EDGE_LOCK_FENCE; sleep 1.8; exit 3");
  const [, fence] = await child.says(/fence (\d+)/);
  const busy = await cli(world, "run k --wait 0 -- echo ran");
  assertEquals([busy.code, busy.stdout], [75, ""]);
  assert(await world.locker.withLock("k", (lease) => lease.fence) - Number(fence) > 1_800_000);
  assertEquals([await child.code, (await cli(world, "run k -- no-such-command")).code], [3, 127]);
  assertEquals((await world.locker.inspect("k")).holders, []);
});

test("run passes a signal on, and one during the wait leaves the queue", async (world) => {
  await using holder = shell(world, "--ttl 1m", "trap 'exit 9' TERM; echo ready; sleep 30 & wait");
  await holder.says(/ready/);
  await using waiter = shell(world, "--ttl 1m", "echo ran");
  await waiter.says(/waiting for "k"/);
  waiter.kill("SIGINT");
  assertEquals([await waiter.code, waiter.stdout], [130, ""]);
  holder.kill("SIGTERM");
  assertEquals([await holder.code, await Array.fromAsync(world.locker.list())], [9, []]);
});

test("run stops a command whose lease is lost, and its children, even if they ignore SIGTERM", async (world) => {
  await using child = shell(world, "--ttl 600ms", "trap '' TERM; echo ready; (sleep 20; echo survived); true");
  await child.says(/ready/);
  await world.locker.forceRelease("k");
  assertEquals([await child.code, child.stdout], [70, "ready\n"]);
  assertMatch(child.stderr, /^edge-lock: lost the lease on "k".*\n$/);
});

test("each mistake gets one line that names its cause", async (world) => {
  const mistakes: [string, Record<string, string>, number, RegExp][] = [
    ["list --dotenv /dev/null", { UPSTASH_REDIS_REST_TOKEN: "" }, 78, /UPSTASH_REDIS_REST_TOKEN is not set/],
    ["list", { UPSTASH_REDIS_REST_TOKEN: "wrong" }, 69, /refused the token/],
    [
      "doctor",
      { UPSTASH_REDIS_REST_URL: "rediss://default:hunter2@127.0.0.1:1" },
      78,
      /rediss:\/\/ address; use the https/,
    ],
    ["list --watch --interval 30", {}, 64, /--interval takes a duration/],
    ["run k --grace 1s -- true", {}, 64, /--grace needs --interruptible/],
    ["interrupt k --fence 1e3", {}, 64, /--fence takes a number/],
    ["run k true", {}, 64, /run KEY -- COMMAND/],
    ["show", {}, 64, /needs a KEY/],
    ["show --idempotency scope", {}, 64, /needs a SCOPE and a KEY/],
    ["jobs --clear-unique", {}, 64, /needs a NAME/],
    ["jobs mail --unpause --watch", {}, 64, /--watch does not go with jobs --unpause/],
    ["list --yes", {}, 64, /--yes does not go with list/],
    ["list --nope", {}, 64, /--nope/],
    ["lsit", {}, 64, /unknown command/],
  ];
  for (const [line, env, status, cause] of mistakes) {
    const { code, stdout, stderr } = await runHere(line.split(" "), { ...world.env, ...env });
    assertMatch(stderr, cause);
    assertEquals([code, stdout, stderr.split("\n").length, stderr.includes("hunter2")], [status, "", 2, false]);
  }
  assertMatch((await runHere(["--help"], {})).stdout, /run KEY -- COMMAND/);
});
