import type { Scene } from "../scene.ts";

const REDELIVERY = 30_000;

interface Message<Body> {
  body: Body;
  dueAt: number;
}

/** Delivers each message until it is acknowledged, in any order, and loses none. */
export class IdealQueue<Body> {
  #messages = new Set<Message<Body>>();

  constructor(private scene: Scene) {}

  get size(): number {
    return this.#messages.size;
  }

  get untilNext(): number {
    return Math.max(Math.min(...[...this.#messages].map(({ dueAt }) => dueAt)) - this.scene.now, 0);
  }

  send(body: Body, delay = 0): void {
    const { chance, spread } = this.scene.random;
    const dueAt = this.scene.now + Math.ceil(delay) + (chance(0.1) ? spread(1, 20_000) : 0);
    this.#messages.add({ body: structuredClone(body), dueAt });
  }

  take(mayDuplicate: boolean): Message<Body> | undefined {
    const { chance, pick } = this.scene.random;
    const due = [...this.#messages].filter(({ dueAt }) => dueAt <= this.scene.now);
    if (!due.length) return;
    const message = pick(due);
    message.dueAt = this.scene.now + REDELIVERY;
    if (mayDuplicate && chance(0.2)) this.send(message.body, pick([0, 0, 60_000]));
    return message;
  }

  acknowledge(message: Message<Body>): void {
    this.#messages.delete(message);
  }
}
