import { assertEquals } from "@std/assert";
import { Overlap } from "../../support/wait.ts";
import { test } from "../../support/world.ts";

test("a wrapped function runs under its lock, with its this, arguments and result", async ({ locker }) => {
  const overlap = new Overlap();
  const account = {
    fee: 1,
    charge: locker.wrap(async function (this: { fee: number }, _id: string, amount: number) {
      await overlap.during(80);
      return amount + this.fee;
    }, { key: (id) => `account:${id}` }),
  };
  const results: number[] = await Promise.all([account.charge("a", 1), account.charge("a", 2), account.charge("b", 3)]);
  assertEquals([results, overlap.most], [[2, 3, 4], 2]);
});
