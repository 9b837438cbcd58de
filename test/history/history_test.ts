import { assert, assertEquals } from "@std/assert";
import { execFileSync } from "node:child_process";
import { cpSync } from "node:fs";
import { pathToFileURL } from "node:url";
import { pathOf } from "../support/process.ts";
import { chooseSeed, runRound } from "./round.ts";

Deno.test("under faults, no leases overlap, fences rise, queues keep their order, and all finish", async () => {
  const seed = chooseSeed();
  const { sections, violations } = await runRound({
    seed,
    processes: 2,
    clients: 12,
    keys: 3,
    lapses: 0.002,
    ms: 8_000,
  });
  assertEquals(violations.slice(0, 5), [], `SEED=${seed}`);
  assertEquals(Object.keys(sections).length, 9, `SEED=${seed}: kinds that ran`);
});

const LONG_HOLDS = { kinds: ["mutex"], keys: 20, clients: 60, lapses: 0.5 };
const SHORT_HOLDS = { kinds: ["read/write"], keys: 2, clients: 24, lapses: 0 };

const BUGS = [{
  name: "no owner check on release",
  file: "store/lua/held.ts",
  sound: /local mine = holder\(r, token\)/,
  broken: "local mine = r.state.holders[1]",
  symptom: "overlap",
  load: LONG_HOLDS,
}, {
  name: "no drift margin",
  file: "lock/term.ts",
  sound: /span - span \/ 100 - Math.min\(span \/ 10, 50\)/,
  broken: "span",
  symptom: "overlap",
  load: LONG_HOLDS,
}, {
  name: "a renewal that revives",
  file: "store/lua/held.ts",
  sound: /r.mine = holder\(r, token\)/,
  broken: "$& or admit(r, { ttl = renewal.ttl, limit = 1, permits = 1 }, token, ARGV[2])",
  symptom: "revived",
  load: LONG_HOLDS,
}, {
  name: "no respect for the queue",
  file: "store/lua/acquire.ts",
  sound: /\(passes or not w or w.token == token\)/,
  broken: "true",
  symptom: "queue jumped",
  load: SHORT_HOLDS,
}];

for (const { name, file, sound, broken, symptom, load } of BUGS) {
  Deno.test(`the checker catches a planted bug: ${name}`, async () => {
    const copy = await Deno.makeTempDir();
    try {
      for (const part of ["mod.ts", "src", "scripts"]) cpSync(pathOf(part), `${copy}/${part}`, { recursive: true });
      const source = await Deno.readTextFile(`${copy}/src/${file}`);
      assert(sound.test(source), `${file} no longer has ${sound}`);
      await Deno.writeTextFile(`${copy}/src/${file}`, source.replace(sound, broken));
      execFileSync(Deno.execPath(), ["run", "-A", `${copy}/scripts/minify_lua.ts`]);

      // A bug shows only when the dice meet it, so this searches a few seeds.
      const round = {
        ...load,
        processes: 1,
        ms: 4_000,
        library: pathToFileURL(`${copy}/mod.ts`).href,
      };
      for (let seed = 1; seed <= 8; seed++) {
        if ((await runRound({ ...round, seed })).violations.some((found) => found.startsWith(symptom))) return;
      }
      assert(false, `no "${symptom}" in 8 rounds`);
    } finally {
      await Deno.remove(copy, { recursive: true });
    }
  });
}
