import { assert, assertEquals, assertMatch } from "@std/assert";
import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { test } from "../support/world.ts";
import { Child, pathOf } from "../support/process.ts";
import { cli, MAIN, runHere } from "./support.ts";

const PASSWORD = "hunter2 @:/?#%é";
const ENCODED = encodeURIComponent(PASSWORD);
/** A folder with no env file, whose REST variables would come first. */
const cwd = pathOf("test/cli");

test("over REDIS_URL, the commands see and take the same locks as over REST, and exit", async (world) => {
  await world.proxy.command("ACL", "SETUSER", "ops", "on", `>${PASSWORD}`, "~*", "&*", "+@all");
  const env = { REDIS_URL: world.proxy.redisUrl.replace("//", `//ops:${ENCODED}@`) };
  const stuck = await world.locker.acquire("k", { ttl: 60_000, renew: false });
  await using waiter = new Child(MAIN, { env, cwd, args: ["run", "k", "--", "echo", "ran"] });
  await world.queued("k", 1);
  const lines = ["list", "jobs", "stats", "show --idempotency s k", "interrupt k", "doctor"];
  const results = await Promise.all(lines.map((line) => cli(world, line, { env, cwd })));
  assertEquals(results.map(({ code, stderr }) => [code, stderr]), lines.map(() => [0, ""]));
  assertMatch(results[0].stdout, /\nk +exclusive +1 +1 /);
  assertMatch(results[5].stdout, /^ok +round trip .* REDIS_URL in the environment\n(ok .*\n)+$/);
  assertMatch((await cli(world, `release k --fence ${stuck.fence}`, { env, cwd })).stdout, /^Released k/);
  assertEquals([await waiter.code, waiter.stdout, await stuck.release()], [0, "ran\n", false]);
}, { needsRedisServer: true });

test("REST variables come before REDIS_URL, and half of them is a mistake", async ({ env, proxy }) => {
  const both = await runHere(["list"], { ...env, REDIS_URL: "nonsense" });
  assertEquals(both, { code: 0, stdout: "No locks.\n", stderr: "" });
  for (const [name, value] of Object.entries(env)) {
    const half = await runHere(["list", "--dotenv", "/dev/null"], { [name]: value, REDIS_URL: proxy.redisUrl });
    assert(half.code === 78 && half.stderr.includes("is not set"), half.stderr);
  }
});

test("no mistake in a URL prints its password", async ({ proxy }) => {
  const { host } = new URL(proxy.redisUrl);
  // With `host` for a user and the start of a password, a client would take the rest for a path, and connect.
  const urls = [
    ...["/", "?", "#", "\\", "%", "%zz", " ", "\n"].map((mark) => `redis://${host}${mark}hunter2@${host}`),
    ...["", "//", "http://", "redis:", "redis:/", '"redis://'].map((start) => `${start}ops:hunter2@${host}`),
    ...["", `${host}x`, `${host}/zero`].map((end) => `redis://ops:hunter2@${end}`),
  ];
  for (const REDIS_URL of urls) {
    const { code, stdout, stderr } = await runHere(["doctor", "--dotenv", "/dev/null"], { REDIS_URL });
    assertEquals([code, stdout, stderr.includes("hunter2")], [78, "", false], REDIS_URL);
    assertMatch(stderr, /^edge-lock: REDIS_URL in the environment must be .*percent-encoded\n$/);
  }
  const url = `redis://ops:hunter2@${host}`;
  for (const args of [[url], ["doctor", url], ["list", "--dotenv", url], ["list", `--url=${url}`]]) {
    const { code, stderr } = await runHere(args, {});
    assert(code && !stderr.includes("hunter2"), stderr);
  }
});

test("a connection that fails ends the command with its cause, and without the password", async (world) => {
  const quoting = createServer((socket) => {
    socket.on("error", () => {}).on("data", (bytes) => socket.write(`-ERR ${String(bytes).replace(/\r\n/g, " ")}\r\n`));
  });
  await once(quoting.listen(0, "127.0.0.1"), "listening");
  const quotingHost = `127.0.0.1:${(quoting.address() as AddressInfo).port}`;
  const { host } = new URL(world.proxy.redisUrl);
  const fails = async (REDIS_URL: string, cause: RegExp) => {
    const { code, stdout, stderr } = await cli(world, "list", { env: { REDIS_URL }, cwd });
    assertMatch(stderr, cause);
    assertEquals([code, stdout, stderr.split("\n").length, stderr.includes("hunter2")], [69, "", 2, false]);
  };
  await Promise.all([
    fails(`redis://ops:${ENCODED}@${host}`, /refused the user or password/),
    // ioredis by itself would go on in database 0.
    fails(`redis://${host}/99`, /DB index is out of range/),
    fails(`redis://ops:${ENCODED}@${quotingHost}`, /\[password\]/),
    fails(`redis://${quotingHost}?password=hunter2`, /\[password\]/),
  ]).finally(() => new Promise((closed) => quoting.close(closed)));
  await fails(`redis://ops:${ENCODED}@${quotingHost}`, /cannot reach the database \(REDIS_URL .*: ECONNREFUSED\n/);
}, { needsRedisServer: true });
