import { assertEquals, assertMatch } from "@std/assert";
import { execFileSync } from "node:child_process";
import { Child } from "../support/process.ts";
import { aborted } from "../support/wait.ts";
import { test, type World } from "../support/world.ts";
import { cli, cliJson, MAIN } from "./support.ts";

const interruptible = ({ env }: World, grace: string, script: string) =>
  new Child(MAIN, { env, args: ["run", "k", "--interruptible", "--grace", grace, "--", "sh", "-c", script] });

/** A zombie counts as ended. */
function isRunning(pid: string): boolean {
  try {
    if (Deno.build.os === "linux") return !/\) Z /.test(Deno.readTextFileSync(`/proc/${pid}/stat`));
    return !execFileSync("ps", ["-o", "stat=", "-p", pid], { encoding: "utf8" }).startsWith("Z");
  } catch {
    return false;
  }
}

test("interrupt asks only a holder that can be asked, and show and list say who can be and has been", async (world) => {
  await using _plain = await world.locker.acquire("plain");
  await using lease = await world.locker.acquire("k", { interruptible: true, grace: 60_000 });
  assertMatch((await cli(world, "interrupt plain")).stdout, /only an interruptible call can be/);
  assertEquals((await cli(world, "interrupt k --fence 5")).stdout, "No holder of k has the fence 5.\n");
  assertMatch((await cli(world, "list")).stdout, /\nk .* interruptible .*\nplain [^\n]* - +- +-\n$/);

  const said = await cliJson(world, "interrupt", "k", "--fence", String(lease.fence), "--reason", "stop\x1b");
  assertEquals(said, { key: "k", interrupted: true });
  assertEquals((await aborted(lease.signal) as { reason: string }).reason, "stop\x1b");
  for (const line of ["show k", "list k"]) assertMatch((await cli(world, line)).stdout, / interrupted: stop\\u001b /);
});

test("an interrupted run gives its command's status, and one that was waiting runs nothing", async (world) => {
  await using holder = interruptible(world, "1m", "trap 'exit 9' TERM; echo ready; sleep 30 & wait");
  await holder.says(/ready/);
  await using waiter = interruptible(world, "1m", "echo ran");
  await world.queued("k", 1);
  assertEquals((await cli(world, "interrupt k --reason deploy")).stdout, "Interrupted k.\n");
  assertEquals([await holder.code, await waiter.code, waiter.stdout], [9, 79, ""]);
  assertEquals(holder.stderr, 'edge-lock: interrupted on "k": deploy; stopping the command\n');
  assertEquals(await Array.fromAsync(world.locker.list()), []);
});

test("a descendant may tidy up after the command has ended, and the next holder waits for it", async (world) => {
  const worker = `trap "sleep 0.5; echo saved; exit" TERM; echo ready $$; sleep 30 & wait`;
  await using holder = interruptible(world, "1m", `sh -c '${worker}'; true`);
  const [, pid] = await holder.says(/ready (\d+)/);
  const { result } = await world.enqueue("k", 1, () => world.locker.withLock("k", () => isRunning(pid)));
  await world.locker.interrupt("k");
  assertEquals([await result, await holder.code, holder.stdout], [false, 143, `ready ${pid}\nsaved\n`]);
});

test("processes that ignore SIGTERM are dead before the next holder enters, and the lease is not lost", async (w) => {
  await using holder = interruptible(w, "300ms", "trap '' TERM; sleep 30 & echo ready $$ $!; wait");
  const [, ...pids] = await holder.says(/ready (\d+) (\d+)/);
  const { result } = await w.enqueue("k", 1, () => w.locker.withLock("k", () => pids.filter(isRunning)));
  await w.locker.interrupt("k");
  assertEquals([await result, await holder.code], [[], 137]);
});
