import { assert, assertEquals, assertMatch } from "@std/assert";
import { times } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { cli, cliJson } from "./support.ts";

const HUNG = { ttl: 60_000, renew: false };

test("a second release with the fence that list showed spares the next holder", async (world) => {
  const stuck = await world.locker.acquire("k", { ...HUNG, owner: "cron", meta: { note: "\x1b" } });
  const { result } = await world.enqueue("k", 1, () => world.locker.acquire("k"));
  const [heading, row] = (await cli(world, "list")).stdout.split("\n").map((line) => line.split(/ +/));
  const line = `release k --fence ${row[heading.indexOf("FENCE")]}`;

  const whom = `holder +${stuck.fence} +cron .* \\{"note":"\\\\u001b"\\}`;
  assertMatch((await cli(world, line)).stdout, new RegExp(`^Released k\\.\nENDED .*\n${whom}\n$`));
  const next = await result;
  const again = { code: 0, stdout: `No holder of k has the fence ${stuck.fence}.\n`, stderr: "" };
  assertEquals(await cli(world, line), again);
  assertEquals(await cliJson(world, ...line.split(" ")), { key: "k", released: false, ended: [] });
  assert(await next.release());
  assertEquals((await cli(world, line)).stdout, "k was not held.\n");
});

test("release ends one of several holders by its fence, or all, and names each in JSON", async (world) => {
  const leases = [];
  for (const owner of ["a", "b", "c"]) leases.push(await world.locker.acquire("k", { ...HUNG, limit: 3, owner }));
  const [a, b, c] = leases.map(({ fence }) => fence);
  const ended = async (...flags: string[]) =>
    (await cliJson(world, "release", "k", ...flags)).ended.map(({ owner, fence }: never) => [owner, fence]);
  assertMatch((await cli(world, "list")).stdout, / several /);
  assertEquals(await ended(`--fence=${b}`), [["b", b]]);
  assertEquals(await ended(), [["a", a], ["c", c]]);
  for (const lease of leases) assertEquals(await lease.release(), false);
});

test("release finds one holder in a crowd", async (world) => {
  const leases = await Promise.all(times(80, () => world.locker.acquire("k", { ...HUNG, mode: "shared" })));
  const { fence } = leases[70];
  assertEquals((await cliJson(world, "release", "k", `--fence=${fence}`)).ended.map(({ fence }: never) => fence), [
    fence,
  ]);
  assertEquals((await world.locker.inspect("k")).holders.length, 79);
  await Promise.all(leases.map((lease) => lease.release()));
}, { needsRedisServer: true });

test("a fence that is mistyped, empty, doubled or given to another command releases nothing", async (world) => {
  const lease = await world.locker.acquire("k", HUNG);
  const { fence } = lease;
  const mistyped = ["", "0", "-1", "1.5", "1e15", "0x10", "several", `${fence},`, `${fence}0`];
  const lines = [
    ...mistyped.map((text) => `release k --fence=${text}`),
    "release k --fence",
    "release k --fence --json",
    `release k --fence 1 --fence ${fence}`,
    `show k --fence ${fence}`,
    `clear k --yes --fence ${fence}`,
  ];
  for (const line of lines) {
    const { code, stdout, stderr } = await cli(world, line);
    assertEquals([code, stdout], [64, ""], line);
    assertMatch(stderr, /^edge-lock: .*--fence.*\n$/);
  }
  assertEquals((await cli(world, `release k ${fence}`)).code, 64);
  assert(await lease.release());
});
