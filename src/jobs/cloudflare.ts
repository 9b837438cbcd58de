import { checkOptions, expect } from "../check.ts";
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
 * Handles a Cloudflare Queues batch: one key's messages in turn, and different keys in parallel.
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
  const lanes = new Map<string, Promise<void>>();
  for (const message of batch.messages) {
    const { job, key } = Object(message.body);
    const lane = [job, key].filter((part) => typeof part === "string").join(" ");
    lanes.set(lane, Promise.resolve(lanes.get(lane)).then(() => consume(message, options)));
  }
  await Promise.all(lanes.values());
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
