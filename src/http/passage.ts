import type { Held, Idempotency } from "./exchange.ts";

/** What the guards that a request has passed have given it. */
export interface Passage {
  /** Outermost first. */
  held: readonly Held[];
  idempotency?: Idempotency;
}

const passages = new WeakMap<object, Passage>();

/** `carrier` is whatever stands for the request in its framework. */
export function passageOf(carrier: object | undefined): Passage | undefined {
  return carrier && passages.get(carrier);
}

export function setPassage(carrier: object, passage: Passage): void {
  passages.set(carrier, passage);
}

export function extend(passage: Passage, { held, idempotency }: { held?: Held; idempotency?: Idempotency }): Passage {
  return { held: held ? [...passage.held, held] : passage.held, idempotency: idempotency ?? passage.idempotency };
}
