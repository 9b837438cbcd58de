// A lease can outlast its step: `holdUntil` keeps it, or the release is killed after the step's part. A copy of the
// acquire request then finds its caller still holding the key, and must not begin the step again.
import { assertEquals } from "@std/assert";
import { idempotencyOf, idempotent } from "edge-lock/fetch";
import { debounce, defineJob, type Lease } from "../../../mod.ts";
import { guarded, post, summary } from "../../http/support.ts";
import { enqueued, verdict } from "../../jobs/support.ts";
import type { Scene } from "../../simulator/scene.ts";
import { virtualTest, waiting } from "../../support/virtual.ts";
import { sleep, times } from "../../support/wait.ts";

const WAYS = ["holdUntil", ...times(16, (i) => i + 1)] as const;

/** A process whose lease outlasts its step by a second, in the middle of which its acquire request comes again. */
function lingering(scene: Scene, way: typeof WAYS[number], requests: { acquire: RegExp; release: RegExp }) {
  const { locker, link } = scene.process();
  link.strike({ repeats: [500] }, requests.acquire);
  if (way !== "holdUntil") link.strike({ killAfter: way, inbound: 1_000 }, requests.release);
  return { locker, linger: (lease: Lease) => void (way === "holdUntil" && lease.holdUntil(sleep(1_000))) };
}

virtualTest("a burst's run that has ended is not given the next items", async (scene) => {
  for (const way of WAYS) {
    const { locker, linger } = lingering(scene, way, { acquire: /"offer"/, release: /succeeded/ });
    const runs: number[][] = [];
    const terms = { name: `${way}`, quiet: 0 };
    const send = debounce<number>(locker, { ...terms, run: (items, { lease }) => (runs.push(items), linger(lease)) });
    const first = await waiting(send("k", 1), 200);
    const second = debounce<number>(scene.process().locker, { ...terms, run: (items) => runs.push(items) })("k", 2);
    assertEquals([await first.result, await second, runs], [true, true, [[1], [2]]], `${way}`);
  }
});

virtualTest("a response that has been stored stays final", async (scene) => {
  for (const way of WAYS) {
    const { locker, linger } = lingering(scene, way, { acquire: /"offer"/, release: / done / });
    let runs = 0;
    const app = guarded(locker, { scope: `${way}` }).post("/", (c) => {
      linger(c.var.idempotency!.lease);
      return c.text(`run ${++runs}`);
    });
    const first = await summary(app.fetch(post()));
    await sleep(2_000);
    assertEquals([first, await summary(app.fetch(post()))], ["200 run 1", "200* run 1"], `${way}`);
  }
});

virtualTest("a job that has been put off spends no more of its rate, and keeps its turn", async (scene) => {
  for (const way of WAYS) {
    const { locker, linger } = lingering(scene, way, { acquire: / start /, release: / defer / });
    const ran: number[] = [];
    const job = defineJob(locker, {
      name: `${way}`,
      key: () => 1,
      ordered: true,
      orderTimeout: 1_000,
      rate: { limit: 3, per: 3_600_000 },
      retry: { delays: [60_000] },
      run(n: number, { lease, attempt }) {
        ran.push(n);
        linger(lease);
        if (n === 1 && attempt === 1) throw new Error("failed");
      },
    });
    const [first, second] = [await enqueued(job, 1), await enqueued(job, 2)];
    const verdicts = await Array.fromAsync(
      [[0, first], [2_000, second], [2_000, second], [60_000, first], [0, second]] as const,
      ([pause, envelope]) => sleep(pause).then(() => verdict(job.process(envelope))),
    );
    assertEquals([verdicts, ran], [["retry", "order", "order", "done", "done"], [1, 1, 2]], `${way}`);
  }
});

virtualTest("a step does not begin again after a lease that was never released has expired", async (scene) => {
  const [dying, other] = [scene.process(), scene.process()];
  const request = () => new Request("http://app.invalid", { method: "POST", headers: { "Idempotency-Key": "k" } });
  dying.link.strike({ repeats: [3_000] }, /"offer"/);
  await dying.machine.run(() =>
    idempotent({ locker: dying.locker, scope: "s", ttl: 1_000 }, (request) => {
      idempotencyOf(request)!.lease.holdUntil(sleep(500));
      return new Response("try again", { status: 500 });
    })(request())
  );
  dying.machine.kill();
  await sleep(3_100);
  const retry = idempotent(
    { locker: other.locker, scope: "s" },
    (request) => Response.json(idempotencyOf(request)!.attempt),
  );
  assertEquals(await (await retry(request())).json(), 2);
});
