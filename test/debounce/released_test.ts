// During a deploy, 1a1e63a and this code meet on one burst.
import { assertEquals, assertRejects } from "@std/assert";
import { inScene, type Scene } from "../simulator/scene.ts";
import { hasHistory, type Library, released } from "../support/released.ts";
import { waiting } from "../support/virtual.ts";
import { sleep } from "../support/wait.ts";
import { debouncers } from "./support.ts";

function withReleased(name: string, play: (scene: Scene, library: Library) => Promise<void>): void {
  Deno.test(name, { ignore: !hasHistory }, async () => {
    const library = await released("1a1e63a");
    await inScene({}, (scene) => play(scene, library));
  });
}

withReleased(
  "1a1e63a and this code each run the other's items, and what its failed run left",
  async (scene, library) => {
    const run = (items: string[]) => sleep(500).then(() => items.at(-1) === "X" && JSON.parse(""));
    for (const [one, other] of [[{ library }, {}], [{}, { library }]]) {
      const { runs, process } = debouncers(scene, { run });
      const first = await waiting(process(one).send("a"), 100);
      await assertRejects(() => process(other).send("X"), SyntaxError);
      assertEquals([await first.result, await process(one).send("b"), runs], [false, true, ["aX", "aXb"]]);
    }
  },
);

withReleased("a caller of 1a1e63a runs a burst that this code was granted and left", async (scene, library) => {
  const { runs, process } = debouncers(scene);
  const [runner, leaving] = [process(), new AbortController()];
  const first = await waiting(process({ library }).send("a"), 100);
  runner.link.strike({ inbound: 500 }, /"offer"/);
  await waiting(runner.send("b", leaving.signal), 1_200);
  leaving.abort();
  assertEquals([await first.result, runs], [true, ["ab"]]);
});

withReleased("flush and cancel act on the items of 1a1e63a, also behind its run", async (scene, library) => {
  const { runs, process } = debouncers(scene, { run: () => sleep(3_000) });
  const old = async (item: string, ms = 100) => (await waiting(process({ library }).send(item), ms));
  const [running, behind] = [await old("a", 1_500), await old("b")];
  assertEquals([await process().cancel(), await behind.result, await running.result], [true, false, true]);
  const cancelled = await old("c");
  assertEquals([await process().cancel(), await cancelled.result], [true, false]);
  await old("d");
  assertEquals([await process().flush(), runs], [true, ["a", "d"]]);
});
