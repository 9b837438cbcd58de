import { assert, assertEquals, assertMatch } from "@std/assert";
import { defineJob } from "../../mod.ts";
import { enqueued, gate, verdict } from "../jobs/support.ts";
import { hasHistory, released } from "../support/released.ts";
import { times, until } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { cli, cliJson } from "./support.ts";

const HOUR = 3_600_000;
const run = (_: unknown) => {};

test("jobs shows each job's pause, runs, markers, full windows and order", async (world) => {
  const work = gate();
  const sync = defineJob(world.locker, {
    name: "sync:all",
    unique: "until-done",
    ordered: true,
    rate: [{ limit: 5, per: HOUR }, { limit: 1, per: 2 * HOUR, key: (account: string) => account }],
    run: work.run,
  });
  const envelope = await enqueued(sync, "a1");
  const running = sync.process(envelope);
  await until(() => work.running);
  await defineJob(world.locker, { name: "mail", run }).pause(HOUR);
  await defineJob(world.locker, { name: "sync", run }).run(1);
  await using _notAJob = await world.locker.acquire("job:plain:1");

  const rows = (await cli(world, "jobs")).stdout.trimEnd().split("\n").map((row) => row.split(/  +/));
  assertEquals(rows.map((row) => row.slice(0, 3).join(" ")), [
    "JOB STATE KEY",
    "mail paused -",
    "sync idle -",
    'sync:all running "a1"',
    'sync:all unique "a1"',
    'sync:all rate full "a1"',
    'sync:all order "a1"',
  ]);
  assertEquals(rows.slice(-2).map((row) => row[4]), [
    "1 of 1 in 2.0h",
    `1 queued; next is id ${envelope.id}, which has begun`,
  ]);
  const { jobs: [job, ...others] } = await cliJson(world, "jobs", "sync:all");
  assertEquals([others, job.runs.items[0].id, job.unique.items[0].id], [[], envelope.id, envelope.id]);
  assertEquals({ ...job.rate.items[0], resetsIn: 0 }, { per: 2 * HOUR, key: '"a1"', used: 1, limit: 1, resetsIn: 0 });
  work.open();
  await running;
});

test("jobs counts all of a job's markers though it reads few, and mends that job alone", async (world) => {
  const [mail, mailer] = ["mail", "mailer"].map((name) => defineJob(world.locker, { name, unique: "until-done", run }));
  for (const job of [mail, mailer]) {
    await Promise.all(times(150, (i) => enqueued(job, i)));
    await job.pause(HOUR);
  }
  const { billed } = await world.cost(async () =>
    assertMatch((await cli(world, "jobs")).stdout, /140 more, 150 in all/)
  );
  assert(billed < 50, `${billed} billed commands`);
  const mended = await cliJson(world, "jobs", "mail", "--unpause", "--clear-unique");
  assertEquals(mended, { name: "mail", unpaused: true, cleared: 150 });
  assertEquals(await mail.inspect(1), { paused: 0, unique: 0, running: 0, rate: [] });
  const said = await cli(world, "jobs mailer --unpause --clear-unique");
  assertEquals(said.stdout, "Unpaused mailer.\nRemoved 150 unique markers of mailer.\n");
}, { needsRedisServer: true });

test("a group's pause shows for any job, and ends by the name of the group or of the job that paused it", async (w) => {
  const [mail, news] = ["mail", "news"].map((name) => defineJob(w.locker, { name, pauseGroup: "smtp", run }));
  await mail.pause(HOUR);
  assertMatch((await cli(w, "jobs news")).stdout, /\nsmtp +group paused .* by mail\n/);
  const unsure = await cli(w, "jobs news --unpause");
  assertMatch(unsure.stdout + unsure.stderr, /news has no pause of its own.\n.*the pauseGroup smtp is paused/);
  for (const name of ["mail", "smtp"]) {
    assertEquals(await verdict(news.run(1)), "paused");
    assertEquals(await cliJson(w, "jobs", name, "--unpause"), { name, unpaused: true, pauseGroup: "smtp" });
    assertEquals(await verdict(news.run(1)), "done");
    await mail.pause(HOUR);
  }
});

if (hasHistory) {
  test("jobs shows what the last release wrote, which has no limit and no pauser", async (world) => {
    const old = await released("1a1e63a");
    const options = { name: "mail", pauseGroup: "smtp", unique: "until-done", rate: { limit: 1, per: HOUR } } as const;
    const job = old.defineJob(new old.Locker({ redis: world.redis }), { ...options, run });
    await job.run(1);
    await enqueued(job, 2);
    await job.pause(HOUR);
    const { stdout } = await cli(world, "jobs mail");
    assertMatch(stdout, /\nmail +unique +2 .*\nmail +rate .* 1 of \? in 1.0h.*\nsmtp +group paused .* is paused\n$/);
  });
}
