import type { Job, JobEnvelope } from "../../mod.ts";
import { sleep } from "../support/wait.ts";

/** Enqueues `count` jobs, and drains them through a queue that delivers all at once and obeys each delay. */
export async function drain(job: Job<number>, count: number, lateness = () => 0) {
  const envelopes: JobEnvelope<number>[] = [];
  for (let i = 0; i < count; i++) await job.enqueue(i, (envelope) => envelopes.push(envelope));
  const started = performance.now();
  let deliveries = 0;
  const deliver = async (envelope: JobEnvelope<number>, delay: number): Promise<void> => {
    await sleep(delay + lateness());
    deliveries++;
    const outcome = await job.process(envelope);
    if (outcome.status === "deferred") await deliver(outcome.envelope, outcome.retryAfter);
    else if (outcome.status !== "done") throw new Error(`a job ended as ${outcome.status}`);
  };
  await Promise.all(envelopes.map((envelope) => deliver(envelope, 0)));
  return { each: deliveries / count, ms: performance.now() - started };
}
