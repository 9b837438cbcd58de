// Runs each of the library's scripts, and checks what it did.
import { takePart } from "../../debounce/runner.ts";
import { idempotent } from "../../fetch/wrappers.ts";
import type { JobEnvelope } from "../../jobs/envelope.ts";
import { defineJob } from "../../jobs/job.ts";
import { engineOf, nullIfBusy, soleDatabase } from "../../lock/engine.ts";
import { Locker } from "../../locker.ts";
import { UsageStats } from "../../observe/stats.ts";
import { BurstState } from "../../debounce/burst.ts";
import type { RedisClient } from "../../redis/client.ts";
import { CachedValue } from "../../once/cached_value.ts";
import { throttle } from "../../throttle/throttle.ts";
import { inspectRequest } from "../requests.ts";
import { type Checks, mustBe, ok, Probe } from "./probe.ts";

/** How long the scratch keys live. */
const KEEP = 60_000;

export function featureChecks(redis: RedisClient, prefix: string): Checks {
  const locker = new Locker({ redis, prefix, push: false });
  const engine = engineOf(locker);
  const database = soleDatabase(engine, "doctor");

  return {
    async "locks"() {
      // Messages have a check of their own. Here the holder hears of the interrupt as it renews, which always works.
      const lease = await locker.acquire("lock", { interruptible: true, grace: KEEP });
      mustBe("an interrupt", await locker.interrupt("lock", { reason: "doctor" }), true);
      await lease.extend(KEEP);
      const [holder] = (await locker.inspect("lock")).holders;
      mustBe("inspect after a renewal", [holder?.fence, holder?.remaining > KEEP / 2], [lease.fence, true]);
      mustBe("the reason that the holder heard", lease.signal.reason?.reason, "doctor");
      mustBe("a forced release", await locker.forceRelease("lock"), true);
      mustBe("a release after that", await lease.release(), false);
      return ok("interrupt, renew, inspect and forceRelease work");
    },

    async "crowds"() {
      const planted = await new Probe(database).plantReaders("crowd");
      const lease = await locker.acquire("crowd", { mode: "shared", renew: false });
      const { holders } = await locker.inspect("crowd").finally(() => lease.release());
      mustBe("the readers of a crowd", [holders.length, holders.at(-1)?.fence], [planted + 1, lease.fence]);
      return ok(`a key holds ${planted + 1} readers`);
    },

    async "once"() {
      mustBe("a computed value", await locker.once("value", () => "é/1", { keep: KEEP }), "é/1");
      const cached = new CachedValue(database, "value");
      const { news } = await cached.look({});
      mustBe("the cached value", news && JSON.parse(cached.decode(news).json), "é/1");
      mustBe("forget", await locker.forget("value"), true);
      return ok("a value is computed, cached and forgotten");
    },

    async "latch"() {
      const latch = locker.latch("latch", { count: 1, ttl: KEEP });
      mustBe("ids missing", await latch.countDown("a"), 0);
      return ok("a latch opens at its count");
    },

    async "debounce"() {
      const burst = new BurstState(database, "doctor:burst", { quiet: 0, maxWait: 0, keep: KEEP });
      mustBe("cancel with no item", await burst.cancel(), false);
      const place = await burst.add("1");
      const page = { first: place.number, last: place.number, largest: 1, items: [] };
      mustBe("a page of items", await burst.itemsOf(page), ["1"]);
      await burst.report("no runner", "running");
      let given: unknown[] = [];
      const work = { key: "burst", attempts: Infinity, run: (items: unknown[]) => given = items, onGiveUp() {} };
      await takePart({ engine, burst, settings: engine.settings({ wait: 0 }), ...work }, place, 0);
      mustBe("a burst's items", given, [1]);
      return ok("a burst runs with its items");
    },

    async "idempotent"() {
      let runs = 0;
      const handler = idempotent(
        { locker, scope: "doctor", key: () => 1, keep: KEEP },
        () => new Response(`${++runs}`),
      );
      const send = async () => (await handler(new Request("http://doctor.invalid", { method: "POST" }))).text();
      mustBe("a response and its replay", [await send(), await send()], ["1", "1"]);
      const { state, status } = await inspectRequest(engineOf(locker), "doctor", "1");
      mustBe("what is on record", [state, status], ["stored", 200]);
      return ok("a duplicate request gets the first response");
    },

    async "jobs"() {
      const guards = { unique: "until-done", uniqueFor: KEEP, remember: KEEP, rate: { limit: 1, per: KEEP } } as const;
      const job = defineJob(locker, { name: "doctor", ...guards, run: (n: number) => n + 1 });
      const sent: JobEnvelope<number>[] = [];
      const enqueue = () => job.enqueue(1, (envelope) => sent.push(envelope));
      mustBe("a unique job, enqueued twice", [await enqueue(), await enqueue()], [true, false]);
      await job.pause(KEEP);
      mustBe("a paused job", (await job.process(sent[0])).status, "deferred");
      const { paused, unique } = await job.inspect(1);
      mustBe("its pause and its marker", [paused > 0, unique > 0], [true, true]);
      await job.unpause();
      mustBe("a job", await job.process(sent[0]), { status: "done", value: 2 });
      return ok("a job is enqueued once, paused and run");
    },

    async "throttle"() {
      const limited = throttle(locker, { name: "doctor", rate: { limit: 5, per: KEEP, unit: "tokens" }, wait: 0 });
      await limited("key", ({ settle }) => settle({ tokens: 3 }), { cost: { tokens: 1 } });
      const refusal = await limited("key", () => "ran", { cost: { tokens: 3 } }).catch(nullIfBusy);
      mustBe("a call over the rate", refusal, null);
      await limited.pause("key", KEEP);
      const { paused, rate } = await limited.inspect("key");
      mustBe("its pause and its settled cost", [paused > 0, rate[0].used], [true, 3]);
      return ok("a call is counted and settled, and the next refused");
    },

    async "statistics"() {
      const stats = new UsageStats({ redis, prefix, keep: KEEP });
      stats.listener({ type: "acquired", id: "1", key: "k", keys: ["k"], tags: {}, waited: 5, held: 0, fence: 1 });
      await stats.flush();
      const { grants, waited } = await stats.totals();
      mustBe("the totals", { grants, waited }, { grants: 1, waited: 5 });
      return ok("usage is added up");
    },
  };
}
