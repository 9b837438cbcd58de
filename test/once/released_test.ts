// During a deploy, 1a1e63a and this code meet on one cached value.
import { assertEquals, assertRejects } from "@std/assert";
import { LockError } from "../../mod.ts";
import { inScene } from "../simulator/scene.ts";
import { hasHistory, released } from "../support/released.ts";
import { waiting } from "../support/virtual.ts";
import { sleep } from "../support/wait.ts";

const options = { ignore: !hasHistory };

Deno.test("1a1e63a and this code each get the other's value, pushed or large", options, async () => {
  const library = await released("1a1e63a");
  await inScene({}, async (scene) => {
    for (const [i, [from, to]] of [[{ library }, {}], [{}, { library }]].entries()) {
      for (const [size, requests] of [[100, 4], [9_000, 5]]) {
        const [key, value, { locker, link }] = [`${i} ${size}`, "/".repeat(size), scene.process(to)];
        await waiting(scene.process(from).locker.once(key, () => sleep(500).then(() => value), { keep: 1 }), 100);
        assertEquals([await locker.once(key, () => ""), link.requests], [value, requests]);
      }
    }
  });
});

Deno.test("1a1e63a passes a kept error by, and its value or its forget clears it", options, async () => {
  const library = await released("1a1e63a");
  await inScene({}, async (scene) => {
    const [{ locker }, old] = [scene.process(), scene.process({ library }).locker];
    for (const clear of [() => old.forget("k"), () => old.once("k", () => "old", { keep: () => 0 })]) {
      await assertRejects(() => locker.once("k", () => JSON.parse(""), { keepError: 60_000 }), SyntaxError);
      await assertRejects(() => locker.once("k", () => "new"), LockError);
      await clear();
      assertEquals(await locker.once("k", () => "new", { keep: () => 0 }), "new");
    }
  });
});
