import { assert, assertEquals, assertRejects } from "@std/assert";
import { Hono } from "hono";
import {
  consumeBatch,
  type ConsumeOptions,
  defineJob,
  type JobEnvelope,
  pushHandler,
  runTick,
  type Tick,
} from "../../mod.ts";
import { virtualTest } from "../support/virtual.ts";
import { sleep, until } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { enqueued, gate, verdict } from "./support.ts";

virtualTest("with every at the shortest gap, each tick of an uneven schedule runs once", async (scene) => {
  const MINUTE = 60_000;
  const job = defineJob(scene.process().locker, { name: "job", run: (_: Tick) => {} });
  await sleep(1_440 * MINUTE - Date.now() % (1_440 * MINUTE) + 540 * MINUTE);
  // At 9:00, 9:20 from a late instance, 9:30, and 9:00 on the next day.
  const verdicts = await Array.fromAsync([0, 20, 10, 1_410], async (minutes) => {
    await sleep(minutes * MINUTE);
    return await verdict(runTick(job, { every: 30 * MINUTE }));
  });
  assertEquals(verdicts, ["done", "duplicate", "done", "done"]);
});

const run = (args: string) => args === "bad" ? JSON.parse("") : args;

/** Delivers one message, and gives all that was done about it, in order. */
async function consume(body: unknown, jobs: ConsumeOptions["jobs"], sendFails = false) {
  const log: string[] = [], sent: JobEnvelope[] = [];
  await consumeBatch({ messages: [{ body, ack: () => log.push("ack"), retry: () => log.push("retry") }] }, {
    jobs,
    onFailed: () => log.push("failed"),
    onError: () => log.push("error"),
    queue: {
      send(envelope, { delaySeconds }) {
        log.push(`send ${delaySeconds}`);
        return sendFails ? Promise.reject(new Error()) : Promise.resolve(sent.push(envelope));
      },
    },
  });
  return { log: log.join(), sent };
}

test("a consumer acknowledges what has ended, and never what it could not handle", async ({ locker, proxy }) => {
  const job = defineJob(locker, { name: "job", run });
  const [good, bad, late] = await Promise.all(["good", "bad", "late"].map((args) => enqueued(job, args)));
  assertEquals([(await consume(good, [job])).log, (await consume(bad, [job])).log], ["ack", "failed,ack"]);
  for (const body of [null, "text", { ...late, attempt: 0 }, { ...late, job: "unknown" }]) {
    assertEquals((await consume(body, [job])).log, "retry,error");
  }
  await job.pause(86_400_000);
  assertEquals((await consume(late, [job], true)).log, "send 43200,retry,error");
  proxy.inject("bad-gateway");
  assertEquals((await consume(late, [job])).log, "retry,error");
});

test("a delay past the platform's maximum is made in steps", async ({ locker }) => {
  let runs = 0;
  const job = defineJob(locker, {
    name: "job",
    retry: { delays: [50_000_000] },
    run: () => ++runs === 1 && JSON.parse(""),
  });
  const first = await consume(await enqueued(job, undefined), [job]);
  const after = ({ sent: [envelope] }: typeof first, ms: number) => ({
    ...envelope,
    notBefore: envelope.notBefore! - ms,
  });
  const second = await consume(after(first, 43_200_000), [job]);
  assertEquals([first.log, second.log, runs], ["send 43200,ack", "send 6800,ack", 1]);
  assertEquals([(await consume(second.sent[0], [job])).log, runs], ["ack", 2]);
});

test("a push handler answers with the statuses that the sender obeys", async ({ locker, proxy }) => {
  const job = defineJob(locker, { name: "job", run, retry: { delays: [0] } });
  const resent: unknown[] = [];
  const quiet = { jobs: [job], onFailed() {}, onError() {} };
  const app = new Hono().post("/", pushHandler({ ...quiet, resend: false }))
    .post("/resend", pushHandler({ ...quiet, resend: (envelope, seconds) => resent.push(envelope.id, seconds) }));
  const post = async (body: unknown, path = "/") => {
    const { status, headers } = await app.request(path, { method: "POST", body: JSON.stringify(body) });
    return [status, headers.get("retry-after") ?? headers.get("upstash-nonretryable-error")].join(" ").trim();
  };
  const [good, bad, late] = await Promise.all(["good", "bad", "late"].map((args) => enqueued(job, args)));
  // The sender repeats the first body, so the second attempt is known only from the store.
  assertEquals(await Array.fromAsync([good, good, bad, bad, bad], (b) => post(b)), [
    "200",
    "200",
    "429 0",
    "489 true",
    "200",
  ]);
  assertEquals([await post(undefined), await post({}), await post({ ...late, v: 2 })], ["489 true", "489 true", "503"]);
  await job.pause(3 * 86_400_000);
  assertEquals([await post(late), await post(late, "/resend"), resent], ["429 86400", "202", [late.id, 86_400]]);
  proxy.inject("unauthorized");
  assertEquals(await post(late), "503");
});

Deno.test("a push handler warns that jobs can be lost, unless resend is given or declined", () => {
  const { warn } = console;
  const warnings: string[] = [];
  console.warn = (text) => warnings.push(text);
  try {
    for (const resend of [() => {}, false, undefined] as const) pushHandler({ jobs: [], resend });
  } finally {
    console.warn = warn;
  }
  assertEquals(warnings.map((text) => /no `resend`, so JOBS CAN BE LOST/.test(text)), [true]);
});

test("a tick runs once, though one instance fires during it and one after it", async ({ locker }) => {
  const work = gate();
  const job = defineJob(locker, {
    name: "job",
    run: ({ scheduledTime }: Tick) => scheduledTime ? work.run() : JSON.parse(""),
  });
  const tick = { scheduledTime: 60_000 };
  const first = runTick(job, tick);
  await until(() => work.running);
  assertEquals(await verdict(runTick(job, tick)), "busy");
  work.open();
  assertEquals([await verdict(first), await verdict(runTick(job, tick))], ["done", "duplicate"]);
  assert(await verdict(runTick(job, { scheduledTime: 120_000 })) === "done" && work.running === 2);
  await assertRejects(() => runTick(job, { scheduledTime: 0 }), SyntaxError);
});
