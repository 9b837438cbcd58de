// A user's program: accounts that live in the store, and that only the lock protects. The simulator and the soak test
// both run it, as the manual says to: each request has its own client, and reads through the one that its Locker has.
import type { Redis } from "@upstash/redis";
import type { Lease, LeaseHandle, Locker, LockOptions } from "../../mod.ts";
import type { Random } from "./random.ts";
import { sleep, times } from "./wait.ts";

const ACCOUNTS = 4;
const OPENING_BALANCE = 1_000;
const LIFE = 10 * 86_400_000;

/** Each bank has accounts of its own, and its callers agree on which keys protect them. */
export const BANKS = {
  whole: ["plain", "read/write", "semaphore", "re-entrant", "handle", "force"],
  split: ["several keys", "pool", "read/write", "handle", "force"],
  busy: ["local turns", "local turns", "local turns", "plain", "force"],
  quorum: ["plain", "read/write", "handle", "force"],
} as const;
export type Bank = keyof typeof BANKS;

interface Account {
  balance: number;
  /** How many transfers it has had. */
  moves: number;
}

/** What a holder read first, or what it wrote and then released in good order. */
export interface Access {
  type: "read" | "wrote";
  account: string;
  moves: number;
  fence: number;
  asked: number;
  at: number;
}

export interface Connection {
  redis: Redis;
  locker: Locker;
}

export interface TellerOptions {
  bank: Bank;
  /** Where leases can be lost or writes come late, the accounts check fencing tokens. Otherwise the lock is all. */
  isFenced: boolean;
  /** How likely a responder is to force a holder out. */
  forces: number;
  random: Random;
  connect(): Connection;
  terms(): LockOptions;
  /** The longest that a request takes when nothing is wrong. */
  roundTrip: number;
  now(): number;
  onSection(lease: Lease, what: string): void;
  onAccess(access: Access): void;
  onForce(fence: number): void;
  onViolation(promise: string, detail: unknown): void;
}

/** Shuts out earlier holders, and reads from the primary. KEYS: each account and its fence. ARGV: the fence. */
const CLAIM = `
local accounts = {}
for i = 1, #KEYS, 2 do
  if tonumber(redis.call('GET', KEYS[i + 1]) or 0) > tonumber(ARGV[1]) then return false end
  redis.call('SET', KEYS[i + 1], ARGV[1], 'PX', ${LIFE})
  table.insert(accounts, redis.call('GET', KEYS[i]))
end
return accounts`;

/** KEYS: two accounts with their fences, and the transfer's receipt. ARGV: the fence if any, and the two accounts. */
const WRITE = `
if redis.call('GET', KEYS[5]) then return 1 end
if ARGV[1] ~= '' and (redis.call('GET', KEYS[2]) ~= ARGV[1] or redis.call('GET', KEYS[4]) ~= ARGV[1]) then return 0 end
redis.call('SET', KEYS[1], ARGV[2], 'PX', ${LIFE})
redis.call('SET', KEYS[3], ARGV[3], 'PX', ${LIFE})
redis.call('SET', KEYS[5], '', 'PX', ${LIFE})
return 1`;

const accountsOf = (bank: Bank) => times(ACCOUNTS, (i) => `ledger:${bank}:${i}`);
const orNew = (account: Account | null) => account ?? { balance: OPENING_BALANCE, moves: 0 };
const withFences = (names: string[]) => names.flatMap((name) => [name, `${name}:fence`]);
const surplusOf = (accounts: Account[]) => accounts.reduce((sum, { balance }) => sum + balance - OPENING_BALANCE, 0);

/** A request of the user's own got no answer. It may still run, so the holder does no more under that lease. */
export class NoAnswer extends Error {}

/** One caller of a bank. */
export class Teller {
  #accounts: string[];
  /** The keys that protect all of the accounts. */
  #all: string[];

  constructor(private options: TellerOptions) {
    this.#accounts = accountsOf(options.bank);
    this.#all = options.bank === "split" ? this.#accounts : [`ledger:${options.bank}`];
  }

  /** Serves one request. It throws the lock's errors, and `NoAnswer`. */
  async serve(): Promise<void> {
    const { bank, forces, random: { pick, chance } } = this.options;
    const pair = this.#pair();
    const keys = bank === "split" ? pair : this.#all;
    const transfer = (held: Held) => this.#transfer(held, bank === "split" ? pair : this.#pair());
    const audit = (held: Held) => this.#audit(held);
    switch (pick(BANKS[bank])) {
      case "read/write":
        return await this.#under((locker, terms) => locker.acquire(this.#all, { ...terms, mode: "shared" }), audit);
      case "semaphore": {
        const permits = pick([1, 3]);
        const work = permits === 3 ? transfer : audit;
        return await this.#under((locker, terms) => locker.acquire(keys, { ...terms, limit: 3, permits }), work);
      }
      case "pool":
        return await this.#under(
          (locker, terms) => locker.acquireAny(this.#all, { ...terms, count: 2 }),
          (held) => this.#transfer(held, [...held.lease.keys]),
        );
      case "local turns":
        return await this.#under((locker, terms) => locker.acquire(keys, { ...terms, localTurns: 4 }), transfer);
      case "re-entrant": {
        const owner = crypto.randomUUID();
        const acquire = (locker: Locker, terms: LockOptions) => locker.acquire(keys, { ...terms, owner });
        return await this.#under(acquire, async (held) => {
          await transfer(held);
          await this.#under(acquire, transfer);
        });
      }
      case "handle":
        return await this.#under((locker, terms) => locker.acquire(keys, terms), async ({ lease }) => {
          await this.#deliverTwice(await lease.detach({ singleUse: true }), transfer);
        });
      case "force":
        return chance(forces) ? await this.#force(keys[0]) : undefined;
      default:
        return await this.#under((locker, terms) => locker.acquire(keys, terms), transfer);
    }
  }

  #pair(): string[] {
    const { pick } = this.options.random;
    const from = pick(this.#accounts);
    return [from, pick(this.#accounts.filter((name) => name !== from))];
  }

  async #under(
    take: (locker: Locker, terms: LockOptions) => Promise<Lease>,
    work: (held: Held) => Promise<void>,
  ): Promise<void> {
    const { connect, terms, now, onAccess } = this.options;
    const [{ redis, locker }, asked] = [connect(), now()];
    const held: Held = { redis, asked, lease: await take(locker, terms()), wrote: [] };
    try {
      await work(held);
    } finally {
      if (await held.lease.release()) held.wrote.forEach(onAccess);
    }
  }

  async #transfer(held: Held, pair: string[]): Promise<void> {
    const { isFenced, random, roundTrip, now, onSection } = this.options;
    const { redis, lease, asked } = held;
    onSection(lease, `transfers between ${pair}`);
    let accounts = await this.#read(held, pair);
    if (isFenced) {
      const claimed = await this.#answer(redis.eval<unknown[], Account[]>(CLAIM, withFences(pair), [lease.fence]));
      if (!claimed) return;
      accounts = claimed.map(orNew);
    }
    await sleep(random.below(20));
    if (!isFenced && lease.remaining < roundTrip) return;

    const amount = 1 + random.below(100);
    const after = accounts.map(({ balance, moves }, i) => ({
      balance: balance + (i ? amount : -amount),
      moves: moves + 1,
    }));
    const keys = [...withFences(pair), `ledger:${this.options.bank}:receipt:${crypto.randomUUID()}`];
    if (!await this.#answer(redis.eval(WRITE, keys, [isFenced ? lease.fence : "", ...after]))) return;
    const { fence } = lease;
    held.wrote.push(
      ...after.map(({ moves }, i): Access => ({ type: "wrote", account: pair[i], moves, fence, asked, at: now() })),
    );
  }

  /** Reads in two steps, so that a transfer in between would show. */
  async #audit(held: Held): Promise<void> {
    const { isFenced, onSection, onViolation } = this.options;
    onSection(held.lease, "audits");
    const first = await this.#read(held, this.#accounts.slice(0, 2));
    const accounts = [...first, ...await this.#read(held, this.#accounts.slice(2))];
    if (!isFenced && held.lease.remaining && surplusOf(accounts)) onViolation("an audit finds the sum", accounts);
  }

  async #read({ redis, lease: { fence }, asked }: Held, names: string[]): Promise<Account[]> {
    const { bank, now, onAccess } = this.options;
    const at = now();
    // A majority need not include the database that has the accounts, so its sync token says nothing.
    const get = (name: string) =>
      bank === "quorum"
        ? redis.eval<[], Account | null>("return redis.call('GET', KEYS[1])", [name], [])
        : redis.get<Account>(name);
    const accounts = (await this.#answer(Promise.all(names.map(get)))).map(orNew);
    accounts.forEach(({ moves }, i) => onAccess({ type: "read", account: names[i], moves, fence, asked, at }));
    return accounts;
  }

  async #deliverTwice(handle: LeaseHandle, work: (held: Held) => Promise<void>): Promise<void> {
    const { random, roundTrip } = this.options;
    const outcomes = await Promise.allSettled(times(2, async () => {
      await sleep(random.spread(1, 2 * roundTrip));
      await this.#under((locker) => locker.resume(JSON.parse(JSON.stringify(handle))), work);
    }));
    for (const outcome of outcomes) {
      if (outcome.status === "rejected" && outcome.reason.name !== "LockLostError") throw outcome.reason;
    }
  }

  /** Two responders take the same holder for crashed. */
  async #force(key: string): Promise<void> {
    const { connect, random, roundTrip, onForce } = this.options;
    const [holder] = (await connect().locker.inspect(key)).holders;
    if (!holder) return;
    onForce(holder.fence);
    for (const _ of [1, 2]) {
      await connect().locker.forceRelease(key, { fence: holder.fence });
      await sleep(random.spread(1, roundTrip));
    }
  }

  #answer<T>(request: Promise<T>): Promise<T> {
    return answerOf(request, 4 * this.options.roundTrip);
  }
}

interface Held {
  redis: Redis;
  lease: Lease;
  asked: number;
  wrote: Access[];
}

/** The client has no time-out of its own. */
export function answerOf<T>(request: Promise<T>, patience: number): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new NoAnswer()), patience);
    request.then(resolve, (cause) => reject(new NoAnswer("", { cause }))).finally(() => clearTimeout(timer));
  });
}

/** Reads that missed what an earlier holder wrote, each with that write. */
export function staleReads(accesses: Access[]): [read: Access, write: Access][] {
  return [...Map.groupBy(accesses, ({ account }) => account).values()].flatMap((ofAccount) => {
    const { read: reads = [], wrote = [] } = Object.groupBy(ofAccount, ({ type }) => type);
    return reads.flatMap((read): [Access, Access][] => {
      const missed = wrote.find(({ moves, fence, at }) => moves > read.moves && fence < read.fence && at < read.at);
      return missed ? [[read, missed]] : [];
    });
  });
}

/** Checks a bank's books on the primary, once its callers have ended. Gives how many transfers they show. */
export async function checkBooks(
  bank: Bank,
  command: (name: string, ...args: string[]) => Promise<unknown>,
  onViolation: TellerOptions["onViolation"],
): Promise<number> {
  const texts = await command("MGET", ...accountsOf(bank)) as string[];
  const accounts = texts.map((text) => orNew(JSON.parse(text)));
  const transfers = (await command("KEYS", `ledger:${bank}:receipt:*`) as string[]).length;
  if (surplusOf(accounts)) onViolation("the sum holds", { bank, accounts });
  const moves = accounts.reduce((sum, { moves }) => sum + moves, 0);
  if (moves !== 2 * transfers) onViolation("no transfer is lost", { bank, accounts, transfers });
  return transfers;
}
