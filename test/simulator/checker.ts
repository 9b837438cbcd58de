// The promises of docs/guarantees.md, checked against the store's own state after each step.
import type { Lease, LockOptions } from "../../mod.ts";
import { type Holder, type LockRecord, readRecord } from "./records.ts";
import type { Scene } from "./scene.ts";
import type { Ran } from "./store.ts";
import type { Trace } from "./trace.ts";
import type { Machine } from "./virtual_time.ts";

/** One call to the library. Its number travels as `meta`, which ties the store's entries to it. */
export interface Call {
  id: number;
  keys: string[];
  options: LockOptions;
  askedAt: number;
  /** The longest ttl that it, or an extension, has asked for. */
  longestTtl: number;
  /** The highest fence of each key when it was made. */
  fencesBefore: number[];
  ticket?: number;
}

interface Belief {
  call: Call;
  lease: Lease;
  signal: AbortSignal;
  machine: Machine;
  since: number;
  isOver: boolean;
}

const NO_RECORD: LockRecord = { form: "none", holders: [], waiters: [], gone: [], interruptedUpTo: 0, flaws: [] };

export class Checker {
  /** Keys that are only ever taken exclusively, on which an owner's fence never falls either. */
  readonly exclusiveKeys = new Set<string>();
  #calls: Call[] = [];
  #beliefs = new Set<Belief>();
  #records = new Map<string, LockRecord>();
  #forcedUntil = new Map<string, number>();
  #highestFence = new Map<string, number>();
  #ended = new Set<string>();
  #awaitingRepair = new Set<string>();
  /** Of each key: how many grants were given back unheard of, and how many have passed since a caller last gave up. */
  #waste = new Map<string, { grants: number; passes: number }>();
  #steppedBack = 0;

  constructor(private scene: Scene, private trace: Trace) {
    scene.store.observers.push((ran) => this.#afterScript(ran));
  }

  /** How far the store's clock has stepped back in all. */
  get steppedBack(): number {
    return this.#steppedBack;
  }

  record(key: string): LockRecord {
    return this.#records.get(key) ?? NO_RECORD;
  }

  call(keys: string[], options: LockOptions): Call {
    const fencesBefore = keys.map((key) => this.#highestFence.get(key) ?? 0);
    const call = { id: this.#calls.length, keys, options, askedAt: this.scene.now, longestTtl: 0, fencesBefore };
    this.#calls.push(call);
    this.mayLast(call, options.ttl!);
    return call;
  }

  mayLast(call: Call, ttl: number): void {
    call.longestTtl = Math.max(call.longestTtl, ttl);
  }

  /** The holder believes in the lease until it calls the function that this gives. */
  believe(call: Call, lease: Lease, machine: Machine, isResumed = false): () => void {
    const belief = { call, lease, signal: lease.signal, machine, since: this.scene.now, isOver: false };
    this.#beliefs.add(belief);
    for (const key of isResumed ? [] : lease.keys) {
      const before = call.fencesBefore[call.keys.indexOf(key)];
      const rose = call.options.owner ? lease.fence >= before || !this.exclusiveKeys.has(key) : lease.fence > before;
      const isExcused = this.#wasForced(key, call) && call.options.localTurns;
      this.trace.require(rose || isExcused, "fences rise", () => `${key}: ${lease.fence} after ${before}`);
      this.#highestFence.set(key, Math.max(lease.fence, this.#highestFence.get(key) ?? 0));
    }
    return () => this.#beliefs.delete(belief);
  }

  /** A forced release may take the key from any lease that is asked for before it has certainly run. */
  async forcing(key: string, force: () => Promise<unknown>): Promise<void> {
    this.#forcedUntil.set(`${key} ${this.#forcedUntil.size}`, Infinity);
    const name = [...this.#forcedUntil.keys()].at(-1)!;
    await force().then(
      () => this.#forcedUntil.set(name, this.scene.now),
      () => this.#forcedUntil.set(name, this.scene.now + 10_000),
    );
  }

  /** A key that has no record cannot remember its fence. */
  async steppingBack(ms: number): Promise<void> {
    await this.scene.store.stepClockBack(ms);
    this.#steppedBack += ms;
    for (const key of this.#records.keys()) {
      const record = readRecord(this.scene.store, key);
      this.#records.set(key, record);
      if (record.form !== "none") continue;
      this.#highestFence.delete(key);
      for (const call of this.#calls) if (call.keys.includes(key)) call.fencesBefore[call.keys.indexOf(key)] = 0;
    }
  }

  afterStep(): void {
    const believers = new Map<string, Belief>();
    for (const belief of this.#beliefs) {
      const { call, lease, machine, signal } = belief;
      if (!machine.isAwake) continue;
      const wasTold = signal.aborted;
      const remaining = machine.run(() => lease.remaining) / machine.clocks.rate;
      this.trace.require(!belief.isOver || !remaining, "nothing revives a lost lease", () => `call ${call.id}`);
      belief.isOver = !remaining;
      // An interrupted holder still believes in its lease.
      if (wasTold && !remaining) continue;

      const { maxHold = Infinity } = call.options;
      const heldFor = (this.scene.now - belief.since + remaining) * machine.clocks.rate;
      const keepsCap = !remaining || heldFor <= maxHold + (belief.since > call.askedAt ? this.#steppedBack : 0) + 6_000;
      this.trace.require(keepsCap, "maxHold ends a lease", () => `call ${call.id}: ${heldFor} ms`);
      const twin = remaining && believers.get(lease.token);
      this.trace.require(
        !twin,
        "never two holders",
        () => `calls ${call.id} and ${(twin as Belief).call.id} share a turn`,
      );
      if (remaining) believers.set(lease.token, belief);

      for (const key of lease.keys.filter((key) => !this.#wasForced(key, call))) {
        const holder = this.record(key).holders.find(({ token }) => token === lease.token);
        const kept = (holder?.expires ?? 0) - this.scene.store.now;
        const detail = () =>
          `call ${call.id} believes in ${key} for ${remaining} ms, and the store keeps it for ${kept}`;
        this.trace.require(kept > 0 && kept >= remaining, "never two holders", detail);
        this.trace.require(key !== lease.key || holder?.slot === lease.slot, "slots are unique", detail);
      }
    }
  }

  /** When all is over, and the longest lease has run out. */
  async atEnd(): Promise<void> {
    const left = (await this.scene.store.command<string[]>("KEYS", "*")).filter((k) => !this.#awaitingRepair.has(k));
    this.trace.require(!left.length, "every key expires", () => left);
  }

  /** With local turns, a lease may have been granted to a neighbour long before this call. */
  #wasForced(key: string, { askedAt, options }: Call): boolean {
    const from = options.localTurns ? 0 : askedAt;
    for (const [name, until] of this.#forcedUntil) if (until >= from && name.startsWith(`${key} `)) return true;
    return false;
  }

  #callOf({ meta }: { meta?: string }): Call | undefined {
    return this.#calls[Number(meta)];
  }

  #afterScript(ran: Ran): void {
    const { store } = this.scene;
    const keys = ran.keys.filter((name) => name.includes("#lock:")).map((name) => name.split("#lock:")[1]);
    const records = keys.map((key) => readRecord(store, key));
    const outcome = "error" in ran.reply ? ran.reply.error : ran.reply.result;
    const isSound = !("error" in ran.reply) || ran.wasKilled || ran.reply.error.includes("does not know");
    this.trace.note(
      `store ${keys} ${ran.args[0]?.slice(0, 4)} ${ran.args.slice(1, 3).join(" ")} -> ${outcome}`.slice(0, 420),
    );
    this.trace.require(isSound, "scripts run", () => outcome);

    for (const name of ran.keys) {
      const isImmortal = store.neverExpires(name);
      // A hash or a set cannot be made with an expiry. The script's rerun, or the key's next one, sets it.
      const mayWait = isImmortal && (ran.wasKilled || this.#awaitingRepair.has(name)) && !name.includes("#lock:");
      if (mayWait) this.#awaitingRepair.add(name);
      else this.#awaitingRepair.delete(name);
      this.trace.require(!isImmortal || mayWait, "every key expires", () => name);
    }
    keys.forEach((key, i) => {
      this.trace.require(!records[i].flaws.length, "a crowd is consistent", () => `${key}: ${records[i].flaws}`);
      this.#checkSharing(key, records[i].holders.filter(({ expires }) => expires > store.now));
      this.#checkQueue(key, records[i], records, ran);
      this.#checkTerms(key, records[i], ran);
    });
    keys.forEach((key, i) => {
      this.#records.set(key, records[i]);
      if (!ran.wasKilled) records[i].gone.forEach((id) => this.#ended.add(`${key} ${id}`));
    });
  }

  #checkSharing(key: string, holders: Holder[]): void {
    const slots = [...Map.groupBy(holders, ({ slot }) => slot).values()];
    const permits = slots.reduce((sum, mates) => sum + Math.max(...mates.map(({ permits }) => permits)), 0);
    const fit = holders.every(({ shared, limit }) => shared === holders[0].shared && permits <= limit);
    this.trace.require(slots.length < 2 || fit, "never two holders", () => ({ key, holders }));
    for (const mates of slots.map((mates) => mates.filter(({ cooling }) => !cooling))) {
      const isOneOwner = mates.length < 2 || mates.every(({ owner }) => owner && owner === mates[0].owner);
      const isBelowLimit = mates.every(({ slot, limit }) => slot < limit);
      this.trace.require(isOneOwner && isBelowLimit, "slots are unique", () => ({ key, mates }));
    }
  }

  #checkQueue(key: string, after: LockRecord, all: LockRecord[], { args, wasKilled }: Ran): void {
    const { now } = this.scene.store;
    const before = this.record(key);
    for (const waiter of before.waiters.filter(({ alive, token }) => alive > now && token !== args[0])) {
      const isKept = [...after.waiters, ...all.flatMap(({ holders }) => holders)].some((e) => e.token === waiter.token);
      this.trace.require(
        isKept || wasKilled && waiter.group || waiter.grace !== undefined && waiter.ticket <= after.interruptedUpTo,
        "a live waiter is never dropped",
        () => ({ key, waiter }),
      );
    }
    const waste = this.#waste.get(key) ?? { grants: 0, passes: 0 };
    if (args[1] === "0" && !args[2].includes('"kind"')) {
      const hadGrant = before.holders.some(({ token }) => token === args[0]);
      this.#waste.set(key, { grants: waste.grants + Number(hadGrant), passes: 0 });
    }
    for (const holder of after.holders.filter(({ token }) => token && !before.holders.some((h) => h.token === token))) {
      const { fair = true, owner } = this.#callOf(holder)?.options ?? { fair: false };
      // A script that was killed may have given it its ticket in only one of its queues.
      const waited = [...this.#records.values()].flatMap(({ waiters }) => waiters)
        .find(({ token }) => token === holder.token)?.ticket;
      const named = holder.token === args[0] ? Number(/"ticket":"(\d+)/.exec(args[2])?.[1] ?? Infinity) : Infinity;
      const ticket = Math.min(waited ?? Infinity, named);
      const passed = after.waiters.find((waiter) => waiter.alive > now && waiter.ticket < ticket);
      const mayPass = !fair || owner || ticket === Infinity && wasKilled;
      if (mayPass || !passed) continue;
      const isExcused = holder.token === args[0] && named === Infinity && waste.grants > 1 && ++waste.passes <= 3;
      this.trace.require(isExcused, "first come, first served", () => ({ key, holder, passed }));
    }
  }

  #checkTerms(key: string, after: LockRecord, { args }: Ran): void {
    const { now } = this.scene.store;
    const before = this.record(key);
    for (const holder of after.holders) {
      const earlier = before.holders.find(({ token }) => token === holder.token);
      const call = this.#callOf(holder);
      if (!holder.token || !call || earlier && holder.expires <= earlier.expires) continue;
      const left = holder.expires - now - this.#steppedBack;
      const isExtended = holder.owner && holder.token !== args[0];
      // Local turns share an entry, which names only the first of them.
      if (call.options.localTurns) continue;
      const most = Math.max(call.longestTtl, holder.promised ? 6_000 : 0);
      this.trace.require(isExtended || left <= most, "a dead holder frees its key", () => ({ key, left, holder }));
      const isGhost = this.#ended.has(`${key} ${holder.token.slice(0, 18)}`) && !isExtended && !this.#steppedBack;
      this.trace.require(!isGhost || left <= 10_000, "late requests are harmless", () => ({ key, left, holder }));
    }
  }
}
