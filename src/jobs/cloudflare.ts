import { checkOptions, expect } from "../support/check.ts";
import { deliver, DELIVERY_RULES, type DeliveryOptions, postpone, reportError } from "./delivery.ts";
import { type JobEnvelope, readEnvelope } from "./envelope.ts";

const MAX_DELAY_SECONDS = 43_200;

/** The part of a Cloudflare Queues message that {@linkcode consumeBatch} uses. */
export interface QueueMessage {
  /** The envelope. */
  readonly body: unknown;
  /** Which delivery this is, from 1. */
  readonly attempts?: number;
  /** Removes the message. */
  ack(): void;
  /** Has it delivered again, which counts toward `max_retries`. */
  retry(options?: { delaySeconds?: number }): void;
}

/** Options for {@linkcode consumeBatch}. */
export interface ConsumeOptions extends DeliveryOptions {
  /** The producer binding of the same queue, through which deferred jobs are sent again. */
  queue: { send(body: JobEnvelope, options: { delaySeconds: number }): Promise<unknown> };
}

/**
 * Handles a Cloudflare Queues batch: one key's messages in turn, or as many at once as the job's `concurrency`, and
 * different keys in parallel.
 *
 * A deferred job is sent again and then acknowledged, so it never uses up `max_retries`. A message that could not be
 * handled (the store is down, the envelope is malformed) is retried by the platform, so give the queue a dead-letter
 * queue.
 *
 * @throws {TypeError | RangeError} For a bad option, and for nothing else.
 */
export async function consumeBatch(
  batch: { readonly messages: readonly QueueMessage[] },
  options: ConsumeOptions,
): Promise<void> {
  const isQueue = (name: string, queue: unknown) =>
    expect(typeof (queue as ConsumeOptions["queue"])?.send === "function", name, "a queue's producer binding");
  checkOptions(options, { ...DELIVERY_RULES, queue: isQueue }, ["jobs", "queue"]);
  const lanes = new Map<string, { width: number; messages: QueueMessage[] }>();
  for (const message of batch.messages) {
    const { job, key } = Object(message.body);
    const name = JSON.stringify([job, key].filter((part) => typeof part === "string"));
    const width = options.jobs.find(({ name }) => name === job)?.concurrency ?? 1;
    if (!lanes.has(name)) lanes.set(name, { width, messages: [] });
    lanes.get(name)!.messages.push(message);
  }
  const drain = async (messages: QueueMessage[]) => {
    while (messages.length) await consume(messages.shift()!, options);
  };
  await Promise.all(
    [...lanes.values()].flatMap(({ width, messages }) => messages.slice(0, width).map(() => drain(messages))),
  );
}

async function consume(message: QueueMessage, options: ConsumeOptions): Promise<void> {
  try {
    const outcome = await deliver(readEnvelope(message.body), options);
    if (outcome.status === "deferred") {
      const [envelope, delaySeconds] = postpone(outcome, MAX_DELAY_SECONDS);
      await options.queue.send(envelope, { delaySeconds });
    }
    message.ack();
  } catch (error) {
    // The platform's few retries have to outlast an outage: 10 s, a minute, 6 minutes, and so on.
    message.retry({ delaySeconds: Math.min(10 * 6 ** ((message.attempts ?? 1) - 1), MAX_DELAY_SECONDS) });
    await reportError(options, error, message.body);
  }
}
