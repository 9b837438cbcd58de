import { assert, assertEquals, assertRejects } from "@std/assert";
import type { ProxyRequest } from "edge-lock/testing";
import { defineJob, LockStoreError } from "../../mod.ts";
import { aborted, sleep, times, until } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { enqueued, gate, verdict } from "./support.ts";

const name = "job";
const step = (which: string) => ({ times: 1, when: ({ commands }: ProxyRequest) => commands[0].includes(which) });

test("a run that loses its lease is deferred, not failed, unless it ran into maxHold", async ({ locker }) => {
  for (const [maxHold, expected] of [[undefined, "busy"], [300, "failed"]] as const) {
    const job = defineJob(locker, {
      name,
      ttl: 400,
      maxHold,
      async run(_, { lease }) {
        if (!maxHold) await locker.forceRelease(lease.key);
        throw await aborted(lease.signal);
      },
    });
    assertEquals(await verdict(job.run()), expected);
  }
});

test("a final failure is reported even if recording it is not confirmed", async ({ locker, proxy }) => {
  proxy.inject("bad-gateway", step("finish"));
  assertEquals(await verdict(defineJob(locker, { name, run: () => JSON.parse("") }).run()), "failed");
});

test("the copy of a running job comes back soon, not in the next rate window", async ({ locker }) => {
  const work = gate();
  const job = defineJob(locker, { name, rate: { limit: 1, per: 7 * 86_400_000 }, run: work.run });
  const envelope = await enqueued(job, undefined);
  const first = job.process(envelope);
  await until(() => work.running);
  assertEquals(await verdict(job.process(envelope)), "busy");
  work.open();
  await first;
});

test("a late copy of a request restores no marker, winds back no attempt, and undoes no unpause", async (world) => {
  const attempts: number[] = [];
  const job = defineJob(world.locker, {
    name,
    unique: "until-start",
    retry: { delays: [0, 0] },
    run: (_, { attempt }) => attempts.push(attempt) < 3 && JSON.parse(""),
  });
  for (const which of ["for", "enqueue", "defer"]) world.proxy.inject("twice", { ms: 300, ...step(which) });
  await job.pause(60_000);
  await job.unpause();
  const envelope = await enqueued(job, undefined);
  await job.process(envelope);
  await job.process(envelope);
  await sleep(450);
  assert(await job.enqueue(undefined, () => {}));
  assertEquals([await verdict(job.process(envelope)), attempts], ["done", [1, 2, 3]]);
});

test("an ordered job that ran long and then vanished still has orderTimeout to come back", async ({ locker, proxy }) => {
  const job = defineJob(locker, {
    name,
    ordered: true,
    orderTimeout: 400,
    retry: { delays: [0] },
    run: () => sleep(500).then(() => JSON.parse("")),
  });
  const [first, second] = [await enqueued(job, undefined), await enqueued(job, undefined)];
  proxy.inject("bad-gateway", step("defer"));
  await assertRejects(() => job.process(first), LockStoreError);
  assertEquals(await verdict(job.process(second)), "order");
});

test("lost messages in a row cost one orderTimeout together", async ({ locker }) => {
  const job = defineJob(locker, { name, ordered: true, orderTimeout: 300, run() {} });
  const last = (await Array.fromAsync(times(6, String), () => enqueued(job, undefined)))[5];
  await sleep(20);
  assertEquals(await verdict(job.process(last)), "order");
  await sleep(350);
  assertEquals(await verdict(job.process(last)), "done");
});
