import type { ChannelListener } from "../redis/client.ts";
import { after, ignore } from "../support/time.ts";

/** A connection that confirms no subscription for this long is taken for dead. A network may drop one silently. */
const DEAD_AFTER = 5_000;

/** A connection of our own. It never reconnects, and does not keep the process alive. */
export interface Connection {
  ready: Promise<unknown>;
  subscribe(channel: string): Promise<unknown>;
  unsubscribe(channel: string): Promise<unknown>;
  close(): void;
}

export type OpenConnection = (onMessage: (channel: string, text: string) => void, onEnd: () => void) => Connection;

/** The channels of one connection. When it is lost its listeners are told, and they poll until they open another. */
export class Subscriber {
  #listeners = new Map<string, ChannelListener>();
  #connection: Connection;
  #isClosed = false;

  constructor(open: OpenConnection, private onClose: () => void) {
    this.#connection = open((channel, text) => this.#listeners.get(channel)?.message(text), () => this.close());
    this.#connection.ready.catch(() => this.close());
  }

  /** Gives the function that stops listening. A channel has one listener at a time. */
  listen(channel: string, listener: ChannelListener): () => void {
    const connection = this.#connection;
    const isListening = () => this.#listeners.get(channel) === listener;
    this.#listeners.set(channel, listener);
    const subscribed = connection.ready.then(() => connection.subscribe(channel));
    subscribed.then(() => isListening() && listener.live(), () => isListening() && listener.down())
      .finally(after(DEAD_AFTER, () => this.close(), { keepsProcess: false }));
    return () => {
      if (!isListening()) return;
      this.#listeners.delete(channel);
      // node-redis loses track of a channel that is left before it is confirmed.
      subscribed.then(() => this.#listeners.has(channel) || connection.unsubscribe(channel)).catch(ignore);
    };
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.onClose();
    this.#connection.close();
    const listeners = [...this.#listeners.values()];
    this.#listeners.clear();
    for (const listener of listeners) listener.down();
  }
}
