import { assertEquals, assertRejects } from "@std/assert";
import { LockBusyError } from "../../../mod.ts";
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

test("a wrapped call whose key is null runs without the lock", async ({ locker, proxy }) => {
  const double = locker.wrap((n: number) => 2 * n, { key: () => null });
  assertEquals([await double(4), proxy.traffic.requests], [8, 0]);
  await assertRejects(() => locker.wrap(() => {}, { key: () => undefined as never })(), TypeError, "key");
});

test("onBusy gives the result when the call's own key is busy, and only then", async ({ locker }) => {
  await using _ = await locker.acquire("taken");
  const options = {
    key: (key: string) => key,
    wait: 0,
    onBusy: (error: LockBusyError, key: string) => [error.code, key],
  };
  const result: number | string[] = await locker.wrap((key: string) => key.length, options)("taken");
  assertEquals(result, ["busy", "taken"]);
  const nested = locker.wrap((_key: string) => locker.acquire("taken", { wait: 0 }), options);
  await assertRejects(() => nested("free"), LockBusyError);
});
