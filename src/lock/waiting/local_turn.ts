// `localTurns`: callers in one process stand in a line, and only the first of them talks to the store. The line is
// plain data. On Workers, where one request may not wake another, each caller watches it with a timer of its own.
import { Condition } from "../../support/condition.ts";
import { isWorkers, showLife, SILENCE } from "../../support/runtime.ts";
import { perScope } from "../../redis/knowledge.ts";
import { type Busy, HARMLESS_TTL, type Store } from "../store/protocol.ts";
import { ignore, now, since, within } from "../../support/time.ts";
import { keepAlive } from "../events.ts";
import type { Settings } from "../options.ts";
import { retryRelease } from "../retry.ts";
import { type HeldGrant, isAmple } from "../store/grant.ts";
import type { Place } from "./waiter.ts";

/** On Workers, the longest pause between two looks. */
const LONGEST_NAP = 100;
/** After a turn this long, the next caller asks the store, which alone knows whether the key has been forced. */
const LONG_TURN = 4_000;
/** In a backlog, each caller is first only just before its deadline. After this many, the line would get nowhere. */
const MOST_GIVEN_UP = 3;
/** If they were cancelled, new callers form no line for this long, so that the store can let them pass. See waste.lua. */
const NO_LINE = 10_000;

interface Caller {
  settings: Pick<Settings, "ttl" | "renew" | "localTurns" | "meta">;
  state: "waiting" | "holding" | "gone";
  /** What it holds, or has been passed and has yet to notice. */
  grant?: HeldGrant;
  /** The client of the caller that passed it on, if that has a sync token. */
  passedBy?: object;
  /** How many turns this grant had before. */
  turnsBefore: number;
  /** How many in a row gave up as the first, before this one. */
  gaveUpBefore: number;
  lookedAt: number;
  /** The first caller's place in the store's queue. If it gives up, the next inherits it, so the line advances. */
  place: Place;
  condition: Condition;
}

const linesOf = perScope<Caller[]>();
/** Until when each key has no line, by `now()`. */
const breaksOf = perScope<number>();

/** The store does not know a turn's `maxHold`, so a short ttl has to free the key of a holder that crashes. */
export function forTurns(settings: Settings): Settings {
  return { ...settings, ttl: Math.min(settings.ttl, Math.max(2 * settings.maxHold, 1_000)) };
}

/** One call's place in the line for a key. */
export class LocalTurn {
  readonly place: Place = {};
  hasPassedOn = false;
  #lines: Map<string, Caller[]>;
  #line: Caller[];
  #me: Caller;
  #mayPassOn = true;
  #stopLooking = ignore;
  #signals: (AbortSignal | undefined)[] = [];

  /** `name` is the Redis key of the lock. */
  constructor(private store: Store, private name: string, private settings: Settings) {
    const { ttl, renew, localTurns, meta } = settings;
    this.#lines = now() < (breaksOf(store).get(name) ?? 0) ? new Map() : linesOf(store);
    this.#line = this.#lines.get(name) ?? [];
    this.#me = {
      settings: { ttl, renew, localTurns, meta },
      state: "waiting",
      turnsBefore: 0,
      gaveUpBefore: 0,
      lookedAt: now(),
      place: this.place,
      condition: new Condition(),
    };
    this.#line.push(this.#me);
    this.#lines.set(name, this.#line);
  }

  /** Waits behind the neighbours. Gives the key if one passed it on, or undefined when it is time to ask the store. */
  async wait(end: number, onWait: () => (AbortSignal | undefined)[]): Promise<HeldGrant | Busy | undefined> {
    if (this.#hasCome()) return await this.#takeUp();
    if (this.#line.length - 2 >= this.settings.maxWaiters) return { ...this.#busy(), limit: "waiters" };
    if (now() >= end) return this.#busy();

    this.#signals = onWait();
    const hasCome = await this.#me.condition.wait({
      isMet: () => this.#hasCome(),
      timeLeft: () => end - now(),
      nap: () => this.#nap(),
      signals: this.#signals,
    });
    return hasCome ? await this.#takeUp() : this.#busy();
  }

  hold(grant: HeldGrant): void {
    this.#stopLooking();
    // A caller that was taken for dead holds its lease outside the line.
    if (this.#me.state === "waiting") Object.assign(this.#me, { state: "holding", grant, lookedAt: now() });
  }

  /** The key must go back to the store after this turn. */
  keepFromNeighbours(): void {
    this.#mayPassOn = false;
  }

  /** Passes the key to the next caller, if it may have it without a request. */
  passOn(): boolean {
    const { state, grant, turnsBefore } = this.#me;
    const next = this.#line[1];
    if (!this.#mayPassOn || state !== "holding" || !grant?.spareFences || !next) return false;
    const { ttl, renew, localTurns } = next.settings;
    if (ttl !== this.settings.ttl || !renew || turnsBefore + 1 >= localTurns) return false;
    const passed = {
      ...grant,
      fence: grant.fence + 1,
      spareFences: grant.spareFences - 1,
      renewAt: this.settings.renew ? grant.renewAt : undefined,
      limit: undefined,
    };
    if (!isAmple(passed, ttl, grant.roundTrip) || grant.provisional && ttl > HARMLESS_TTL) return false;
    Object.assign(next, { grant: passed, passedBy: this.store.reader, turnsBefore: turnsBefore + 1 });
    this.hasPassedOn = true;
    return true;
  }

  /** Leaves the line, and gives back a key that was passed to this caller too late. */
  leave(): void {
    this.#stopLooking();
    const [first, next] = this.#line;
    const givesUp = this.#me.state === "waiting";
    if (givesUp && first === this.#me && next) {
      next.place.ticket = first.place.ticket;
      next.gaveUpBefore = first.gaveUpBefore + 1;
      if (next.gaveUpBefore >= MOST_GIVEN_UP) this.#disperse();
    }
    this.#remove(this.#me, givesUp);
  }

  /** Sends those behind the first to the store, each to queue for itself. */
  #disperse(): void {
    for (const caller of this.#line.splice(1)) {
      caller.state = "gone";
      caller.condition.notify();
    }
    const breaks = breaksOf(this.store);
    for (const [name, end] of breaks) if (end <= now()) breaks.delete(name);
    if (this.#signals.some((signal) => signal?.aborted)) breaks.set(this.name, now() + NO_LINE);
  }

  #hasCome(): boolean {
    this.#me.lookedAt = now();
    while (this.#me.state !== "gone" && this.#line[0] !== this.#me) {
      const first = this.#line[0];
      const hasDied = isWorkers() && isDead(first);
      const isSlow = first.state === "holding" && now() - first.lookedAt > LONG_TURN;
      if (!hasDied && !isSlow) return false;
      this.#remove(first, hasDied);
    }
    return true;
  }

  async #takeUp(): Promise<HeldGrant | undefined> {
    const isUsable = (grant?: HeldGrant) => grant && isAmple(grant, this.settings.ttl, grant.roundTrip);
    const { grant, passedBy } = this.#me;
    const { reader } = this.store;
    this.#stopLooking = showLife(this.#me);
    // Another client made the last turn's writes, so this one needs a reply of its own before it reads.
    const isCurrent = !reader || reader === passedBy || isUsable(grant) && await this.#renew(grant!);
    // Meanwhile a neighbour may have taken this caller for dead, and given the key back.
    if (isCurrent && isUsable(this.#me.grant)) return grant;
    this.#giveBack(this.#me);
    this.#me.turnsBefore = 0;
    return undefined;
  }

  async #renew(grant: HeldGrant): Promise<boolean> {
    const sent = this.store.renew(grant, { kind: "prolong", ttl: Math.ceil(this.settings.ttl), seq: ++grant.seq });
    const renewed = await within(sent.catch(() => null), Infinity, () => null, ...this.#signals);
    if (renewed) Object.assign(grant, { term: renewed.term, provisional: false, renewAt: undefined });
    return renewed !== null;
  }

  /** The next in line looks most often, and less so the longer the first has been there. */
  #nap(): number {
    if (!isWorkers()) return LONG_TURN / 4;
    const first = this.#line[0];
    const position = this.#line.indexOf(this.#me);
    return Math.min(Math.max(position ** 2, (now() - first.lookedAt) / 20), LONGEST_NAP);
  }

  #remove(caller: Caller, givesBack: boolean): void {
    if (caller.state === "gone") return;
    if (givesBack) this.#giveBack(caller);
    const position = this.#line.indexOf(caller);
    caller.state = "gone";
    this.#line.splice(position, 1);
    if (!this.#line.length) this.#lines.delete(this.name);
    else if (position === 0) this.#line[0].condition.notify();
  }

  #giveBack(caller: Caller): void {
    const { grant } = caller;
    caller.grant = undefined;
    if (!grant || grant.hasHandle) return;
    const send = () => this.store.release(grant);
    keepAlive(this.settings.waitUntil, send().catch(() => retryRelease(send, this.settings.ttl)));
  }

  #busy(): Busy {
    const { grant, state, settings: { meta }, lookedAt } = this.#line[0];
    const holder = grant && state === "holding"
      ? { fence: grant.fence, meta: JSON.stringify(meta), age: Math.round(now() - lookedAt) }
      : undefined;
    const retryAfter = Math.ceil(grant ? Math.max(keptFor(grant), 0) : this.settings.ttl);
    return { status: "busy", retryAfter, holder, holders: 1, waiters: this.#line.length - (grant ? 2 : 1) };
  }
}

/** How long a lease lasts without a renewal. Its holder stops believing in it a little sooner. */
function keptFor({ term, limit = term }: HeldGrant): number {
  return Math.min(term.span - since(term.from), limit.span - since(limit.from));
}

function isDead({ state, grant, lookedAt }: Caller): boolean {
  return state === "holding" ? keptFor(grant!) <= 0 : now() - lookedAt > SILENCE;
}
