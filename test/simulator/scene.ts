import { Redis } from "@upstash/redis";
import * as current from "../../mod.ts";
import type { Locker, LockerOptions, LockEvent } from "../../mod.ts";
import { openDatabase } from "../../src/proxy/memory.ts";
import { type Random, seeded } from "../support/random.ts";
import type { Library } from "../support/released.ts";
import { type Link, Network } from "./network.ts";
import { type Database, Store, type Tuning } from "./store.ts";
import { type Clocks, Machine, VirtualTime } from "./virtual_time.ts";

export interface SceneOptions {
  seed?: number;
  tuning?: Tuning;
  /** How many independent databases there are. */
  stores?: number;
  /** Makes the library behave as it does on Cloudflare's runtime. */
  workers?: boolean;
  /** The stores send sync tokens, and their replicas honour them. */
  syncTokens?: boolean;
}

export interface ProcessOptions extends Partial<LockerOptions> {
  roundTrip?: number;
  clocks?: Clocks;
  library?: Library;
  /** The SDK's own resends. Default: none. */
  retries?: number;
}

/** One client process: a real SDK client and a Locker, with its own clocks and its own link to each store. */
export interface Process {
  machine: Machine;
  links: Link[];
  link: Link;
  redis: Redis;
  locker: Locker;
  library: Library;
  events: LockEvent[];
  /** A new client and Locker on the same links, as a server makes for each request. */
  connect(): { redis: Redis; locker: Locker };
}

/** Processes and stores on virtual time. */
export class Scene {
  readonly random: Random;
  readonly time: VirtualTime;
  readonly network: Network;
  readonly stores: Store[];
  readonly store: Store;
  afterStep?: () => void;
  #machines: Machine[] = [];

  constructor(databases: Database[], { seed = 0, tuning = {}, workers, syncTokens = false }: SceneOptions) {
    this.random = seeded(seed);
    this.time = new VirtualTime(this.random);
    this.network = new Network(this.time, syncTokens);
    this.stores = databases.map((database) => new Store(this.time, database, tuning));
    this.store = this.stores[0];
    if (workers) this.time.replace(globalThis, "WebSocketPair", class {});
  }

  get now(): number {
    return this.time.now;
  }

  machine(clocks?: Clocks): Machine {
    this.#machines.push(new Machine(this.time, clocks));
    return this.#machines.at(-1)!;
  }

  process({ roundTrip = 20, clocks, library = current, retries = 0, ...options }: ProcessOptions = {}): Process {
    const links = this.stores.map((store) => this.network.link(store, roundTrip));
    const events: LockEvent[] = [];
    const connect = () => {
      const clients = links.map(({ url }) => new Redis({ url, token: "token", retry: { retries } }));
      const locker = new library.Locker({ redis: clients, onEvent: (event) => void events.push(event), ...options });
      return { redis: clients[0], locker };
    };
    return { machine: this.machine(clocks), links, link: links[0], ...connect(), library, events, connect };
  }

  /** How much virtual time `work` takes. */
  async timed(work: () => Promise<unknown>): Promise<number> {
    const started = this.now;
    await work();
    return this.now - started;
  }

  /** Lets the dead and the paused end their calls, so that nothing of this scene is left in the library's modules. */
  async windDown(): Promise<void> {
    this.afterStep = undefined;
    this.network.isDown = true;
    for (const machine of this.#machines) machine.resume();
    const end = this.now + 120_000;
    await this.time.runUntil(() => this.now > end);
  }
}

/** Runs `play` on virtual time, and gives its value. */
export async function inScene<T>(options: SceneOptions, play: (scene: Scene) => Promise<T>): Promise<T> {
  await using stack = new AsyncDisposableStack();
  const databases = await Array.fromAsync({ length: options.stores ?? 1 }, openDatabase);
  for (const database of databases) stack.defer(database.close);
  const scene = new Scene(databases, options);
  stack.use(scene.time);
  return await new Machine(scene.time).run(async () => {
    let isSettled = false;
    const played = play(scene);
    played.catch(() => {}).then(() => isSettled = true);
    await scene.time.runUntil(() => isSettled, () => scene.afterStep?.());
    if (!isSettled) throw new Error("the scene waits for something that will never happen");
    await scene.windDown();
    return await played;
  });
}
