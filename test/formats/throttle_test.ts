// The sample is version 1 of a throttle's record, taken on virtual time: two starts, a waiter and a pause. Never edit it.
import { assertEquals, assertRejects } from "@std/assert";
import { LockBusyError, throttle } from "../../mod.ts";
import { assertAbout, virtualTest } from "../support/virtual.ts";
import { sleep } from "../support/wait.ts";
import sample from "./throttle1/store.json" with { type: "json" };

virtualTest("a stored throttle opens with its starts, its pause and its waiter's turn", async (scene) => {
  await sleep(sample.takenAt);
  await scene.store.command("SET", ...sample.command.slice(1));
  const rate = [{ limit: 2, per: 60_000 }, { limit: 100, per: 60_000, unit: "tokens" }];
  const model = throttle(scene.process().locker, { name: "model", rate, wait: 0 });
  const info = await model.inspect("tenant:7");
  assertEquals(info.rate, [{ limit: 2, used: 2 }, { limit: 100, used: 65 }]);
  const { retryAfter } = await assertRejects(
    () => model("tenant:7", () => {}, { cost: { tokens: 70 } }),
    LockBusyError,
  );
  assertAbout([info.paused, retryAfter], [29_900, 119_700], 200);
});
