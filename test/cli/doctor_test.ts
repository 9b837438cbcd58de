import { assert, assertEquals, assertMatch } from "@std/assert";
import { pathOf, runToEnd } from "../support/process.ts";
import { test, type World } from "../support/world.ts";

const doctor = ({ env }: World, ...flags: string[]) => runToEnd("src/cli/main.ts", { env, args: ["doctor", ...flags] });

/** The checks that are not `ok`, and the exit status. */
async function complaints(world: World): Promise<string> {
  const { code, stdout } = await doctor(world, "--json");
  const { ok, checks } = JSON.parse(stdout) as { ok: boolean; checks: { name: string; verdict: string }[] };
  assertEquals(ok, code === 0);
  return [...checks.filter(({ verdict }) => verdict !== "ok").map((c) => `${c.verdict} ${c.name}`), code].join(", ");
}

test(
  "doctor runs every script, on keys of its own that soon expire, for at most 350 billed commands",
  async (world) => {
    const { billed } = await world.cost(async () => assertMatch((await doctor(world)).stdout, /^(ok .*\n){15,}$/));
    assert(billed <= 350, `${billed} billed commands`);
    for (const { name } of Deno.readDirSync(pathOf("src/generated"))) {
      const generated = Deno.readTextFileSync(pathOf(`src/generated/${name}`));
      for (const [, script, hash] of generated.matchAll(/(\w+): Script = {\n.*\n *flaggedHash: "(\w+)"/g)) {
        assertEquals(await world.proxy.command("SCRIPT", "EXISTS", hash), [1], script);
      }
    }
    for (const key of await world.proxy.command("KEYS", "*") as string[]) {
      assert(key.startsWith("edge-lock:doctor-") && await world.proxy.command("TTL", key) as number <= 600, key);
    }
  },
  { needsRedisServer: true },
);

test("doctor warns of what only slows locks down", async (world) => {
  world.proxy.inject("no-subscribe");
  world.proxy.inject("reject-key-locking");
  const isRelease = (command: string[]) => command.join().includes("#lock:hand-over") && !/"kind"/.test(command.join());
  world.proxy.inject("delay", { ms: 2_000, times: 1, when: ({ commands }) => commands.some(isRelease) });
  assertEquals(await complaints(world), "warn key locking, warn wake-ups, warn hand-over, 0");
});

test("doctor names the feature whose script fails, and goes on", async (world) => {
  world.proxy.inject("quota", { when: ({ commands }) => /#(latch1|stats1):/.test(commands.join()) });
  assertEquals(await complaints(world), "fail latch, fail statistics, 1");
});

test("doctor warns of a database that lets no script publish, on which every feature still works", async (world) => {
  await world.proxy.command("ACL", "SETUSER", "default", "-publish");
  assertMatch(await complaints(world), /^warn publishing, warn wake-ups, (warn hand-over, )?0$/);
}, { needsRedisServer: true });
