import { AsyncLocalStorage } from "node:async_hooks";
import { createHash } from "node:crypto";
import { nextTick } from "node:process";
import { setImmediate } from "node:timers";
import { createClock } from "npm:@sinonjs/fake-timers@15.5.0";
import type { Random } from "../support/random.ts";

const EPOCH = Date.UTC(2030, 0, 1);
const running = new AsyncLocalStorage<Machine>();

/** How a machine's clocks differ from true time. */
export interface Clocks {
  skew: number;
  rate: number;
}

/** Something that runs code, and can be paused or killed: a process, a request of a Worker, or the store. */
export class Machine {
  state: "running" | "paused" | "dead" = "running";
  #heldBack: (() => void)[] = [];

  constructor(private time: VirtualTime, readonly clocks: Clocks = { skew: 0, rate: 1 }) {}

  static get current(): Machine | undefined {
    return running.getStore();
  }

  get wallTime(): number {
    return Math.floor(EPOCH + this.clocks.skew + this.time.now * this.clocks.rate);
  }

  /** Whether it is running, and has caught up with what fell due while it was not. */
  get isAwake(): boolean {
    return this.state === "running" && !this.#heldBack.length;
  }

  run<T>(work: () => T): T {
    return running.run(this, work);
  }

  /** Calls back in `ms` of true time, or as soon afterwards as this machine runs. */
  schedule(ms: number, callback: () => void): () => void {
    let isCancelled = false;
    const call = () => void (isCancelled || this.run(callback));
    const cancel = this.time.schedule(ms, () => this.isAwake ? call() : this.#heldBack.push(call));
    return () => {
      isCancelled = true;
      cancel();
    };
  }

  pause(ms: number): void {
    if (this.state !== "running") return;
    this.state = "paused";
    this.time.schedule(ms, () => this.state === "paused" && this.resume());
  }

  kill(): void {
    this.state = "dead";
  }

  resume(): void {
    this.state = "running";
    this.#heldBack.shift()?.();
    if (this.#heldBack.length) this.time.schedule(0, () => this.state === "running" && this.resume());
  }
}

/** Replaces the clocks, the timers and chance, so that code runs the same way each time, and waits cost nothing. */
export class VirtualTime implements Disposable {
  #clock = createClock(0, Infinity);
  #undo: (() => void)[] = [];

  constructor(random: Random) {
    const hex = (digits: number) => Array.from({ length: digits }, () => random.below(16).toString(16)).join("");
    this.fake(Date, "now", () => Machine.current!.wallTime);
    this.fake(performance, "now", () => this.now * Machine.current!.clocks.rate);
    this.fake(Math, "random", random.next);
    this.fake(crypto, "randomUUID", () => [8, 4, 4, 4, 12].map(hex).join("-"));
    this.fake(crypto.subtle, "digest", (algorithm: AlgorithmIdentifier, data: ArrayBuffer | Uint8Array) => {
      const name = typeof algorithm === "string" ? algorithm : algorithm.name;
      const hash = createHash(name.replace("-", "")).update(ArrayBuffer.isView(data) ? data : new Uint8Array(data));
      return Promise.resolve(new Uint8Array(hash.digest()).buffer);
    });
    this.fake(globalThis, "setTimeout", (callback: () => void, ms = 0) => {
      const machine = Machine.current!;
      return { cancel: machine.schedule(Math.max(ms, 1) / machine.clocks.rate, AsyncLocalStorage.bind(callback)) };
    });
    const clearReal = clearTimeout;
    this.replace(globalThis, "clearTimeout", (timer?: { cancel?(): void }) => {
      if (timer?.cancel) timer.cancel();
      else clearReal(timer as never);
    });
  }

  /** True milliseconds since the start. */
  get now(): number {
    return this.#clock.now;
  }

  get timers(): number {
    return this.#clock.countTimers();
  }

  schedule(ms: number, callback: () => void): () => void {
    const timer = this.#clock.setTimeout(callback, Math.ceil(ms));
    return () => this.#clock.clearTimeout(timer);
  }

  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => this.schedule(ms, resolve));
  }

  /** Fires timers one at a time, each with all that follows from it, until `isDone` or there is none left. */
  async runUntil(isDone: () => boolean, afterStep?: () => void): Promise<void> {
    while (true) {
      await new Promise((resolve) => setImmediate(resolve));
      afterStep?.();
      // A check that looks at a lease may end it. This resolves after all the promises that follow from that.
      await new Promise((resolve) => nextTick(resolve));
      if (isDone() || !this.timers) return;
      this.#clock.next();
    }
  }

  /** Replaces a function for code that runs on a machine. What an earlier test has left running keeps the real one. */
  fake(owner: object, name: string, fake: (...args: never[]) => unknown): void {
    const real = Reflect.get(owner, name).bind(owner);
    this.replace(owner, name, (...args: never[]) => Machine.current ? fake(...args) : real(...args));
  }

  replace(owner: object, name: string, value: unknown): void {
    const before = Object.getOwnPropertyDescriptor(owner, name);
    Object.defineProperty(owner, name, { value, configurable: true, writable: true });
    this.#undo.push(() => before ? Object.defineProperty(owner, name, before) : Reflect.deleteProperty(owner, name));
  }

  [Symbol.dispose](): void {
    for (const undo of this.#undo.reverse()) undo();
  }
}
