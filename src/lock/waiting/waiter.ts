import { isAmple, timeLeft, toGrant } from "../store/grant.ts";
import {
  type Answer,
  type Attempt,
  type Ending,
  type GrantMessage,
  HARMLESS_TTL,
  type LockRequest,
  type Queued,
  type RequestOptions,
  type Store,
  type Wakeup,
} from "../store/protocol.ts";
import type { Reply } from "../../redis/reply.ts";
import { now } from "../../support/time.ts";
import type { Goal, Look, Progress, Waiting } from "./wait_loop.ts";

/** How one token's part in a call ends. */
export type Result = Exclude<Answer, Queued>;

/** A place in the queue. It outlasts a token: the call's next token keeps it, and so does the next local turn. */
export interface Place {
  ticket?: string;
}

/** One token's requests, and what it makes of wake-ups. */
export class Waiter implements Goal<Wakeup, Result> {
  readonly token = crypto.randomUUID();
  readonly canEcho = true;
  /** Of its last request. */
  roundTrip = 0;
  #queued?: Queued;
  /** How the store was last told to reach it. */
  #reach?: string;

  constructor(private store: Store, private request: LockRequest, private renews: boolean, private place: Place) {}

  get source() {
    return this.store.wakeups(this.token);
  }

  /** The first request. */
  start(kind: "try" | "offer" | "join", options: RequestOptions): Promise<Progress<Result>> {
    const polls = kind === "join" && !this.source;
    const request = polls ? { ...this.request, ask: { ...this.request.ask, polls: true as const } } : this.request;
    return this.#send(request, kind === "offer" ? { kind } : { kind, ticket: this.place.ticket }, options);
  }

  async ask({ isLast, polls, echo, sharedChannel, signal }: Look): Promise<Progress<Result>> {
    const request = {
      ...this.request,
      ask: { ...this.request.ask, polls: polls || undefined, channel: sharedChannel },
    };
    const { ticket } = this.place;
    if (isLast) return await this.#send(request, { kind: "try", ticket }, { signal });
    const reach = `${polls} ${sharedChannel}`;
    const attempt: Attempt = ticket && reach === this.#reach && !echo
      ? { kind: "heartbeat", ticket }
      : { kind: "join", ticket, echo: echo || undefined };
    // A heartbeat that hangs must be given up in time for another.
    const progress = await this.#send(request, attempt, { signal, timeout: 1_500 + 3 * this.roundTrip });
    this.#reach = reach;
    return progress;
  }

  read(wakeup: Reply<Wakeup>): Progress<Result> {
    if (wakeup.status === "echo") return { status: "waiting" };
    if (wakeup.status === "interrupted") return { status: "done", result: wakeup };
    // With several keys, one key's later expiry says nothing of another's.
    if (wakeup.status === "due") return { status: "waiting", due: wakeup.due, supersedes: !this.request.ask.group };
    const grant = this.#believe(wakeup);
    return grant ? { status: "done", result: grant } : { status: "waiting", due: 0 };
  }

  /** A pushed grant that cannot be taken as it is gives undefined, and is confirmed by a request. */
  #believe(message: Reply<GrantMessage>): Ending | undefined {
    // A wake-up brings no sync token, so the caller could read what was there before the last holder's writes.
    if (this.store.reader) return undefined;
    const { ttl } = this.request.ask;
    const latest = this.#queued;
    // It is timed from the last answer, and that answer may have come after it and found it gone.
    if (!latest || Number(message.fence) <= Number(latest.lastFence)) return undefined;
    // A provisional term is only of use to a lease that will renew it, and that did not ask for a long one.
    if (message.provisional && (!this.renews || ttl > HARMLESS_TTL)) return undefined;
    // Older versions announce more than the ttl if the owner's next call extends the lease, and may take that back.
    const expires = Math.min(message.expires, message.now + ttl);
    const grant = toGrant({ ...message, expires }, this.request, this.token, latest);
    return isAmple(grant, ttl, this.roundTrip) ? grant : undefined;
  }

  /** A provisional grant is asked for once more, which confirms it. */
  async #send(request: LockRequest, attempt: Attempt, options: RequestOptions): Promise<Progress<Result>> {
    for (let sendings = 0; sendings < 2; sendings++) {
      const sentAt = now();
      const answer = await this.store.acquire(request, this.token, attempt, options);
      this.roundTrip = now() - sentAt;
      if (answer.status === "queued") return this.#stillQueued(answer);
      if (answer.status !== "granted") return { status: "done", result: answer };
      if (!answer.provisional && timeLeft(answer.term) > 0) return { status: "done", result: answer };
      // What follows must not seem to have come after an interruption. A lease that is joined has an older fence.
      const { grace, owner, within } = request.ask;
      if (grace !== undefined && !owner && !within) this.place.ticket ??= String(answer.fence);
      if (!answer.provisional) break;
      if (attempt.kind === "try" || attempt.kind === "join") attempt = { ...attempt, ticket: this.place.ticket };
    }
    return { status: "done", result: { status: "spoilt", hasExpired: true } };
  }

  #stillQueued(answer: Queued): Waiting {
    this.#queued = answer;
    this.place.ticket = answer.ticket;
    return { status: "waiting", due: answer.due, ahead: answer.ahead, missedWakeup: answer.lapsed };
  }
}
