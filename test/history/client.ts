// A process of clients that use every kind of lock at random, and print what they believed, one JSON line an entry.
import { Redis } from "@upstash/redis";
import { Hono } from "hono";
import type { Lease, Locker, LockOptions } from "../../mod.ts";
import { type Bank, BANKS, NoAnswer, Teller } from "../support/ledger.ts";
import { seeded } from "../support/random.ts";
import { sleep, times, until } from "../support/wait.ts";
import { type Connection, type Entry, LEDGER_TTL, type Plan, wallClock } from "./types.ts";

const plan: Plan = JSON.parse(Deno.args[0]);

// This process's clocks run 0.9% slow, which is just inside the drift margin, and minutes off.
const [monotonic, epoch] = [performance.now.bind(performance), Date.now() + (plan.seed % 11 - 5) * 60_000];
performance.now = () => monotonic() * 0.991;
Date.now = () => Math.floor(epoch + performance.now());

const library: typeof import("../../mod.ts") = await import(plan.library);
const history: Entry[] = [];
const connect = (to: Connection) => new Redis({ ...to, retry: { retries: 2, backoff: () => 10 } });

// The round starts when every process has loaded. A script reads from the primary.
const starter = connect(plan.calm);
await starter.incr("loaded");
const stopAt = Number(await until(() => starter.eval("return redis.call('GET', 'stopAt')", [], []), 60_000));

function expected(error: Error): void {
  if (!(error instanceof library.LockError || error instanceof NoAnswer || error.name === "TimeoutError")) throw error;
}

class Client {
  #random;
  #locker: Locker;
  #quorum: Locker;
  #queued?: number;
  #faultsOver = false;

  constructor(private name: number, private calm: boolean) {
    this.#random = seeded(name);
    this.#locker = new library.Locker({
      redis: connect(calm ? plan.calm : plan.faulty),
      requestTimeout: calm ? 5_000 : 1_000,
      onEvent: ({ type }) => calm && type === "queued" && (this.#queued = wallClock()),
    });
    this.#quorum = new library.Locker({ redis: plan.quorum.map(connect), requestTimeout: 1_000 });
  }

  async run(): Promise<void> {
    while (wallClock() < stopAt) await this.#act(this.#random.pick(plan.kinds)).catch(expected);
    // With the faults off, every kind of lease must come to everyone.
    await sleep(stopAt + 200 - wallClock());
    this.#faultsOver = true;
    for (const kind of plan.kinds) {
      // Responders still force the ledger's holders out.
      if (kind === "ledger") await this.#act(kind).catch(expected);
      else if (kind !== "latch") await this.#act(kind);
    }
    history.push({ type: "finished" });
  }

  async #act(kind: string): Promise<void> {
    const { below, chance, pick } = this.#random;
    const key = (family: string) => `${family}:${below(plan.keys)}`;
    const options: LockOptions = this.#faultsOver ? { wait: 30_000, ttl: 5_000 } : {
      ttl: this.calm ? 2_000 : pick([300, 600, 2_000]),
      wait: pick([0, 100, 3_000, 3_000, 3_000]),
      renew: chance(0.5),
      signal: chance(0.05) ? AbortSignal.timeout(below(30)) : undefined,
    };
    const locker = this.#locker;
    const hold = (keys: string | string[], terms: LockOptions = {}, via = locker) =>
      via.withLock(keys, this.#section(kind, { ...options, ...terms }), { ...options, ...terms });

    switch (kind) {
      case "mutex":
        return hold(key("plain"), { fair: chance(0.9) });
      case "semaphore":
        return hold(key("semaphore"), { limit: pick([3, 3, 4]), permits: pick([1, 1, 2]) });
      case "read/write":
        return hold(key("document"), { mode: chance(0.7) ? "shared" : "exclusive" });
      case "several":
        return hold([key("plain"), key("plain"), key("document")]);
      case "redlock":
        return hold(key("redlock"), { mode: chance(0.3) ? "shared" : "exclusive" }, this.#quorum);
      case "reentrant":
        return hold(key("owned"), { owner: pick(["a", "b", "c"]), reentry: pick(["join", "extend", "wait"] as const) });
      case "pool": {
        const [group, section] = [key("pool"), this.#section(kind, options)];
        await using lease = await locker.acquireAny(times(3, (i) => `${group}.${i}`), {
          ...options,
          count: pick([1, 2]),
        });
        return await section(lease);
      }
      case "turns":
        return hold(key("turns"), { localTurns: 4, ttl: 2_000 });
      case "debounce": {
        const section = this.#section(kind, { ttl: options.ttl, fair: false });
        const run = (_: unknown[], { lease }: { lease: Lease }) => section(lease);
        return void await library.debounce(locker, { name: "burst", quiet: 5, ttl: options.ttl, run })(key("burst"), 1);
      }
      case "idempotent":
        return this.#request(`${key("request")}.${Math.floor(wallClock() / 300)}`, options);
      case "job": {
        const section = this.#section(kind, { ttl: options.ttl, fair: false });
        const run = (_: string, { lease }: { lease: Lease }) => section(lease);
        return void await library.defineJob(locker, { name: "job", ttl: options.ttl, remember: 60_000, run }).run(
          key("job"),
        );
      }
      case "ledger":
        return this.#bank(pick(Object.keys(BANKS) as Bank[]));
      case "wrap":
        return this.#wrap(key("plain"), options);
      case "once":
        return this.#once(`${key("value")}.${Math.floor(wallClock() / 300)}`, options);
      default:
        return this.#latch(`latch:${Math.floor(wallClock() / 200)}`);
    }
  }

  #terms(kind: string, { mode, limit, permits = 1, owner, ttl, fair = true }: LockOptions) {
    const shared = mode === "shared";
    this.#queued = undefined;
    const terms = {
      kind,
      shared,
      limit: limit ?? (shared ? 1e9 : 1),
      permits,
      owner,
      ttl: ttl!,
      fair: fair && kind !== "turns",
    };
    return { type: "section", ...terms, asked: wallClock() } as const;
  }

  /** Work that looks at its signal all the time, and now and then goes on for longer than its ttl. */
  #section(kind: string, options: LockOptions): (lease: Lease) => Promise<void> {
    const terms = this.#terms(kind, options);
    const lapses = !this.#faultsOver && this.#random.chance(plan.lapses);
    const length = lapses ? terms.ttl * 2 : this.#random.below(4);
    return async (lease) => {
      const from = wallClock();
      let until: number | undefined;
      for (let now = from; !lease.signal.aborted; now = wallClock()) {
        until = now;
        if (now >= from + length) break;
        await sleep(1);
      }
      const { keys, fence, slot } = lease;
      if (until) history.push({ ...terms, keys: [...keys], fence, slot, queued: this.#queued, from, until });
    };
  }

  #bank(bank: Bank): Promise<void> {
    return new Teller({
      bank,
      isFenced: true,
      // A forced lease goes on through its local turns, whose writes the next holder need not see.
      forces: bank === "busy" ? 0 : 0.3,
      random: this.#random,
      connect: () => {
        const clients = (bank === "quorum" ? plan.quorum : [this.calm ? plan.calm : plan.faulty]).map(connect);
        return { redis: clients[0], locker: new library.Locker({ redis: clients, requestTimeout: 1_000 }) };
      },
      terms: () => ({ ttl: LEDGER_TTL, wait: 1_000 }),
      roundTrip: 100,
      now: wallClock,
      onSection: () => history.push({ type: "banked" }),
      onAccess: (access) => history.push(access),
      onForce: (fence) => history.push({ type: "forced", fence }),
      onViolation(promise, detail) {
        throw new Error(`${promise}: ${JSON.stringify(detail)}`);
      },
    }).serve();
  }

  async #wrap(key: string, options: LockOptions): Promise<void> {
    const terms = this.#terms("wrap", options);
    const work = async (from: number) => ({ from, until: await sleep(1).then(wallClock) });
    history.push({ ...terms, keys: [key], ...await this.#locker.wrap(() => work(wallClock()), { ...options, key })() });
  }

  async #once(key: string, options: LockOptions): Promise<void> {
    const [asked, section] = [wallClock(), this.#section("once", { ...options, fair: false })];
    const value = await this.#locker.once(key, (lease) => section(lease).then(() => `${this.name}@${asked}`), options);
    // A caller gets what it computed even when the store could not be told.
    if (value !== `${this.name}@${asked}`) history.push({ type: "value", key, value, asked, at: wallClock() });
  }

  async #request(key: string, { ttl }: LockOptions): Promise<void> {
    const [asked, section] = [wallClock(), this.#section("idempotent", { ttl, fair: false })];
    const guard = library.idempotent({ locker: this.#locker, scope: "all", key: () => key, ttl, wait: 1_000 });
    const app = new Hono().post("/", guard, async (c) => {
      await section(c.var.idempotency!.lease);
      return c.text(`${this.name}@${asked}`);
    });
    const response = await app.request("/", { method: "POST" });
    if (!response.headers.has("Idempotent-Replayed")) return;
    history.push({ type: "value", key, value: await response.text(), asked, at: wallClock() });
  }

  async #latch(key: string): Promise<void> {
    const [id, latch] = [this.#random.below(4), this.#locker.latch(key, { count: 3 })];
    history.push({ type: "counted", key, id, asked: wallClock() });
    await latch.countDown(id);
    await latch.wait({ wait: 50 });
    history.push({ type: "opened", key, count: 3, at: wallClock() });
  }
}

await Promise.all(times(plan.clients, (i) => new Client(plan.seed * 1_000 + i, i % 3 === 0).run()));
console.log(history.map((entry) => JSON.stringify(entry)).join("\n"));
