import { assert, assertEquals, assertRejects } from "@std/assert";
import { sleep, times, until } from "../support/wait.ts";
import { test } from "../support/world.ts";

test("of 100 callers one computes, and all get its value", async (world) => {
  let computed = 0;
  const compute = () => sleep(200).then(() => ({ run: ++computed }));
  const values = await Promise.all(times(100, () => world.locker.once("rates", compute)));
  assertEquals(values, times(100, () => ({ run: 1 })));
});

test("a value keeps its type, and a cached one costs one command", async (world) => {
  for (const [i, value] of ["42", 42, null, false, "", "null", [{ é: 1 }], undefined].entries()) {
    assertEquals(await world.locker.once(`v${i}`, () => value), value);
    const { requests, billed } = await world.cost(async () => {
      assertEquals(await world.locker.once<unknown>(`v${i}`, () => "computed again"), value);
    });
    assert(requests === 1 && billed <= 1);
  }
  await assertRejects(() => world.locker.once("big", () => 1n), TypeError, "JSON");
});

test("a value is computed again after keep", async ({ locker }) => {
  assertEquals(await locker.once("k", () => 1, { keep: 100 }), 1);
  await until(async () => await locker.once("k", () => 2) === 2);
});

test("if the computer throws, the next caller takes over", async ({ locker }) => {
  let runs = 0;
  const compute = () => sleep(100).then(() => ++runs === 1 ? JSON.parse("") : runs);
  const results = await Promise.allSettled(times(6, () => locker.once("k", compute)));
  assertEquals(results.map((result) => "value" in result ? result.value : "threw").sort(), [2, 2, 2, 2, 2, "threw"]);
});

test("once is a mutex whatever the Locker's defaults are", async (world) => {
  const locker = world.lockerWith({ limit: 5, owner: "me", mode: "shared" });
  let computed = 0;
  await Promise.all(times(5, () => locker.once("k", () => sleep(50).then(() => ++computed))));
  assertEquals(computed, 1);
});
