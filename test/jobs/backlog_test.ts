import { assert, assertEquals } from "@std/assert";
import { Hono } from "hono";
import { consumeBatch, defineJob, type JobOptions, pushHandler } from "../../mod.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { Overlap, sleep, times } from "../support/wait.ts";
import { drain } from "./backlog.ts";
import { deferral, enqueued, verdict } from "./support.ts";

const name = "job";
const oneKey = () => "all";
const RATE = { limit: 5, per: 400 };

const BACKLOGS: [string, Omit<JobOptions<number, unknown>, "name">, count: number, ideal: number, most: number][] = [
  ["a rate", { rate: RATE, run() {} }, 100, 7_600, 3],
  ["a rate", { rate: RATE, run() {} }, 10, 400, 3],
  ["two rates", { rate: [{ limit: 20, per: 10_000 }, RATE], run() {} }, 100, 41_200, 3],
  ["an order", { ordered: true, key: oneKey, run: () => sleep(1_000) }, 60, 60_000, 6],
  ["an order of uneven runs", { ordered: true, key: oneKey, run: (i) => sleep(200 + i * 617 % 1_600) }, 30, 30_000, 8],
  ["an order behind one slow run", { ordered: true, key: oneKey, run: (i) => sleep(i ? 100 : 60_000) }, 30, 63_000, 14],
  ["a busy key", { key: oneKey, run: () => sleep(1_000) }, 40, 40_000, 4],
  ["a busy key with room for 3", { key: oneKey, concurrency: 3, run: () => sleep(1_000) }, 60, 20_000, 4],
  ["one lock that their keys share", { locks: "shared", run: () => sleep(1_000) }, 40, 40_000, 4],
  ["a lock each, and one that they share", { locks: (i) => [`${i}`, "all"], run: () => sleep(1_000) }, 40, 40_000, 4],
  ["a cooldown", { key: oneKey, cooldown: 2_000, run() {} }, 30, 58_000, 4],
];

for (const [kind, options, count, ideal, most] of BACKLOGS) {
  virtualTest(
    `${count} jobs under ${kind} take at most ${most} deliveries each, and twice the ideal time`,
    async (scene) => {
      const job = defineJob(scene.process({ roundTrip: 10 }).locker, { name, ...options });
      const { each, ms } = await drain(job, count, () => scene.random.below(20));
      assert(each <= most && ms <= 2 * ideal, `${each} deliveries each, ${ms} ms`);
    },
  );
}

virtualTest(
  "a delivery that comes twice keeps its place, and places that nobody takes up are forgotten",
  async (scene) => {
    const job = defineJob(scene.process({ roundTrip: 0 }).locker, {
      name,
      rate: { limit: 1, per: 1_000 },
      run(_: number) {},
    });
    await job.run(0);
    const { envelope, retryAfter } = await deferral(job.run(1));
    for (let i = 0; i < 3; i++) assertEquals((await deferral(job.process(envelope))).retryAfter, retryAfter);
    await Promise.all(times(50, (i) => job.run(i)));
    await sleep(10_000);
    await job.run(0);
    assert((await deferral(job.run(1))).retryAfter < 1_500);
  },
);

virtualTest("one user's full window does not put off the others' places", async (scene) => {
  const rate = [{ limit: 1, per: 86_400_000, key: (user: string) => user }, { limit: 2, per: 1_000 }];
  const job = defineJob(scene.process().locker, { name, rate, run(_: string) {} });
  assertEquals(await Array.fromAsync("abaaa", (user) => verdict(job.run(user))), [
    "done",
    "done",
    "rate",
    "rate",
    "rate",
  ]);
  assert((await deferral(job.run("c"))).retryAfter < 1_500);
});

virtualTest("behind a job of 12 or 30 s, a sender's three retries are enough", async (scene) => {
  for (const [ms, ordered] of [[12_000, false], [12_000, true], [30_000, false], [30_000, true]] as const) {
    const job = defineJob(scene.process().locker, { name: `${ms}${ordered}`, key: oneKey, ordered, run: sleep });
    const app = new Hono().post("/", pushHandler({ jobs: [job], resend: false }));
    const [first, second] = [await enqueued(job, ms), await enqueued(job, 0)];
    await waiting(job.process(first), 50);
    const statuses = [];
    do {
      const { status, headers } = await app.request("/", { method: "POST", body: JSON.stringify(second) });
      statuses.push(status);
      await sleep(1_000 * Number(headers.get("retry-after")));
    } while (statuses.at(-1) === 429);
    assert(statuses.length <= 4 && statuses.at(-1) === 200, `${ms} ${ordered}: ${statuses}`);
  }
});

virtualTest(
  "a batch runs as many of one key's jobs at once as its concurrency, and 13 plain ones take 26 requests",
  async (scene) => {
    for (const concurrency of [1, 5]) {
      const [{ locker, link }, overlap] = [scene.process(), new Overlap()];
      const job = defineJob(locker, { name, key: oneKey, concurrency, run: (_: number) => overlap.during(100) });
      const log: string[] = [];
      const bodies = await Promise.all(times(13, (i) => enqueued(job, i)));
      const messages = bodies.map((body) => ({ body, ack: () => log.push("ack"), retry: () => log.push("retry") }));
      await consumeBatch({ messages }, { jobs: [job], queue: { send: () => Promise.resolve(log.push("sent again")) } });
      assertEquals([log, overlap.most], [times(13, () => "ack"), concurrency]);
      if (concurrency === 1) assertEquals(link.requests, 26);
    }
  },
);

virtualTest("a sender is never told to wait so long that its ordered job is taken for lost", async (scene) => {
  const retry = { delays: [100_000] };
  const job = defineJob(scene.process().locker, { name, key: oneKey, ordered: true, retry, run: () => JSON.parse("") });
  const [first, second] = [await enqueued(job, undefined), await enqueued(job, undefined)];
  await job.process(first);
  const app = new Hono().post("/", pushHandler({ jobs: [job], resend: false }));
  const { headers } = await app.request("/", { method: "POST", body: JSON.stringify(second) });
  assert(Number(headers.get("retry-after")) < 100 + 300 / 2 + 2, headers.get("retry-after")!);
});
