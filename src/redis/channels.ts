import { isWorkers } from "../support/runtime.ts";
import { after, ignore, now } from "../support/time.ts";
import { type Endpoint, identityOf } from "./client.ts";
import { type Knowledge, perScope } from "./knowledge.ts";
import { readReply, type Reply } from "./reply.ts";
import { openStream } from "./stream.ts";

/** Streams count against a runtime's limit on fetches, which is 256 on Bun. */
const MOST_STREAMS = 64;
/** The rest are kept for the waiters that need one most. */
const ORDINARY_STREAMS = 48;
/** On Workers, a waiter this near the head of its queue is one of those. */
const NEAR = 16;
/** On Workers, a stream whose listener has been silent for this long ended with its request. */
const ABANDONED = 10_000;
/** How often a stream with many listeners prompts those that are due, so that their heartbeats share requests. */
export const TICK = 250;

export type ChannelEvent<Message> = { type: "live" } | { type: "down" } | { type: "tick" } | {
  type: "message";
  message: Reply<Message>;
};
type Post<Message> = (event: ChannelEvent<Message>) => void;

export interface Subscription {
  /** Set if the waiter shares a channel, which its requests must then name. */
  sharedChannel?: string;
  /** Shows that the listener's request still runs. */
  touch(): void;
  close(): void;
}

/** Wake-ups for one waiter. */
export interface Source<Message> {
  known: Knowledge;
  /** Gives undefined if the process has no stream to spare. */
  subscribe(post: Post<Message>, ahead: number): Subscription | undefined;
}

const streams = new Map<string, Channel>();
/** A TCP client has one connection for all of its channels, so these need no limit. */
const tcpChannelsOf = perScope<Channel>();

/** One stream, and those who listen to it by their ids. A message that is `to` nobody goes to all. */
class Channel {
  touchedAt = now();
  #listeners = new Map<string, Post<unknown>>();
  #isLive = false;
  #stopTicking = ignore;
  #closeStream: () => void;

  constructor(
    readonly name: string,
    private open: Map<string, Channel>,
    endpoint: Endpoint,
    id: string,
    known: Knowledge,
  ) {
    open.set(name, this);
    const subscribe = endpoint.subscribe ?? openStream.bind(null, endpoint);
    this.#closeStream = subscribe(`edge-lock:${id}`, {
      live: () => {
        this.#isLive = true;
        this.#postToAll({ type: "live" });
      },
      message: (text) => {
        const message = readReply<{ to?: string }>(text);
        if (!message) return;
        known.push = "works";
        known.seen = Math.max(known.seen, message.now);
        if (message.to) this.#listeners.get(message.to)?.({ type: "message", message });
        else this.#postToAll({ type: "message", message });
      },
      down: () => {
        this.#close();
        this.#postToAll({ type: "down" });
      },
    });
  }

  listen(id: string, post: Post<unknown>): Subscription {
    this.#listeners.set(id, post);
    if (this.#isLive) post({ type: "live" });
    if (this.#listeners.size === 2) this.#tickLater();
    return {
      touch: () => void (this.touchedAt = now()),
      close: () => void (this.#listeners.delete(id) && !this.#listeners.size && this.#close()),
    };
  }

  #postToAll(event: ChannelEvent<unknown>): void {
    for (const post of this.#listeners.values()) post(event);
  }

  #tickLater(): void {
    this.#stopTicking();
    this.#stopTicking = after(TICK, () => {
      this.#postToAll({ type: "tick" });
      this.#tickLater();
    });
  }

  #close(): void {
    if (this.open.get(this.name) === this) this.open.delete(this.name);
    this.#stopTicking();
    this.#closeStream();
  }
}

/** What scripts publish in one database. */
export class Channels {
  constructor(private endpoint: Endpoint, private known: Knowledge) {}

  /** What is published for everyone who waits on `id`. Listeners in one process share the stream, except on Workers. */
  broadcasts<Message>(id: string): Source<Message> {
    return {
      known: this.known,
      subscribe: (post) => this.#channelFor(id, ORDINARY_STREAMS)?.listen(crypto.randomUUID(), post as Post<unknown>),
    };
  }

  /**
   * What is published for the one listener `id`. It has a channel of its own, which earlier releases also publish to.
   * When streams run short it shares one with the rest of the process, except on Workers.
   */
  wakeups<Message>(id: string): Source<Message> {
    return {
      known: this.known,
      subscribe: (post, ahead) => {
        const own = this.#channelFor(id, isWorkers() && ahead < NEAR ? MOST_STREAMS : ORDINARY_STREAMS);
        if (own || isWorkers()) return own?.listen(id, post as Post<unknown>);
        const sharedChannel = this.known.sharedChannel ??= crypto.randomUUID();
        const shared = this.#channelFor(sharedChannel, MOST_STREAMS)?.listen(id, post as Post<unknown>);
        return shared && { ...shared, sharedChannel };
      },
    };
  }

  #channelFor(id: string, limit: number): Channel | undefined {
    const { endpoint, known } = this;
    if (endpoint.subscribe) {
      const channels = tcpChannelsOf({ scope: endpoint });
      return channels.get(id) ?? new Channel(id, channels, endpoint, id, known);
    }
    const name = isWorkers() ? crypto.randomUUID() : `${identityOf(endpoint)} ${id}`;
    if (isWorkers()) {
      for (const channel of streams.values()) if (now() - channel.touchedAt > ABANDONED) streams.delete(channel.name);
    }
    return streams.get(name) ?? (streams.size < limit ? new Channel(name, streams, endpoint, id, known) : undefined);
  }
}
