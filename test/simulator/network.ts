import { type Command, toCommand } from "../../src/proxy/protocol.ts";
import type { Mishap, Store } from "./store.ts";
import { Machine, type VirtualTime } from "./virtual_time.ts";

/** What happens to one request. Times are added to the link's own. */
export interface Fate extends Mishap {
  outbound?: number;
  inbound?: number;
  /** `cut` fails the fetch, and `hang` never answers. */
  failure?: "cut before" | "cut after" | "hang before" | "hang after" | "502 before" | "502 after";
  /** The store answers with this error, and does not run it. */
  error?: string;
  /** When the store runs it again, counted from its arrival. */
  repeats?: number[];
}

export interface StreamFate {
  failure?: "refused" | "silent";
  /** When it is cut. */
  lasts?: number;
  /** Added to the time that it takes to open. */
  opensAfter?: number;
  /** Added to each message's way. */
  delay?: number;
}

export interface Request {
  commands: Command[];
  /** Its keys and arguments, without any script's body. */
  text: string;
}

/** One process's way to the store. */
export class Link {
  requests = 0;
  streams = 0;
  /** Each request but the streams', and when it was sent. */
  readonly log: (Request & { at: number })[] = [];
  fate: (request: Request) => Fate | undefined = () => undefined;
  streamFate: () => StreamFate | undefined = () => undefined;
  #next: { fate: Fate; matches: RegExp }[] = [];

  constructor(readonly url: string, readonly store: Store, public roundTrip: number) {}

  /** Strikes the next request whose text matches. */
  strike(fate: Fate, matches = /./): void {
    this.#next.push({ fate, matches });
  }

  draw(request: Request): Fate {
    const position = this.#next.findIndex(({ matches }) => matches.test(request.text));
    return position < 0 ? this.fate(request) ?? {} : this.#next.splice(position, 1)[0].fate;
  }
}

let linksEver = 0;

/** Replaces `fetch`, so that the real SDK reaches the simulated stores. */
export class Network {
  isDown = false;
  #links = new Map<string, Link>();

  constructor(private time: VirtualTime, private hasSyncTokens: boolean) {
    time.fake(globalThis, "fetch", (url: string, init: RequestInit) => {
      const { origin, pathname } = new URL(url);
      const link = this.#links.get(origin)!;
      const client = Machine.current!;
      link.requests++;
      if (this.isDown) return Promise.resolve(new Response("", { status: 502 }));
      if (pathname.startsWith("/subscribe/")) return this.#stream(link, client, pathname.slice(11), init.signal!);
      return this.#request(link, client, init, pathname === "/pipeline");
    });
  }

  /** Each link has an address of its own, so the library shares nothing between two of them. */
  link(store: Store, roundTrip: number): Link {
    const link = new Link(`https://link-${++linksEver}.invalid`, store, roundTrip);
    this.#links.set(link.url, link);
    return link;
  }

  #request(link: Link, client: Machine, init: RequestInit, isPipeline: boolean): Promise<Response> {
    const body: unknown[] = JSON.parse(init.body as string);
    const syncToken = (init.headers as Record<string, string>)["upstash-sync-token"];
    const commands = (isPipeline ? body : [body]).map(toCommand);
    const text = commands.map((command) => command.slice(command[0].startsWith("EVAL") ? 3 : 0).join(" ")).join("\n");
    link.log.push({ commands, text, at: this.time.now });
    const { outbound = 0, inbound = 0, failure = "", error, repeats = [], ...mishap } = link.draw({ commands, text });
    const run = (mishap: Mishap) =>
      Array.fromAsync(commands, (command) => error ? { error } : link.store.serve(command, { ...mishap, syncToken }));
    const out = Math.floor(link.roundTrip / 2);

    return new Promise((resolve, reject) => {
      this.time.schedule(out + outbound, async () => {
        for (const delay of repeats) this.time.schedule(delay, () => this.isDown || run({}));
        const replies = failure.endsWith("before") ? [] : await run(mishap);
        if (failure.startsWith("hang")) return;
        const headers = this.hasSyncTokens ? { "upstash-sync-token": link.store.syncToken } : undefined;
        client.schedule(link.roundTrip - out + inbound, () => {
          if (failure.startsWith("cut")) reject(new TypeError("fetch failed"));
          else if (failure) resolve(new Response("<html>502</html>", { status: 502 }));
          else if (isPipeline) resolve(Response.json(replies, { headers }));
          else resolve(Response.json(replies[0], { status: "error" in replies[0] ? 400 : 200, headers }));
        });
      });
    });
  }

  #stream(link: Link, client: Machine, channel: string, signal: AbortSignal): Promise<Response> {
    const { failure, lasts, opensAfter = 0, delay = 0 } = link.streamFate() ?? {};
    const out = Math.floor(link.roundTrip / 2);
    const back = link.roundTrip - out;
    let controller: ReadableStreamDefaultController<Uint8Array>;
    let source: ReadableStreamDefaultReader<Uint8Array> | undefined;
    let isOpen = true;
    let cancelCut = () => {};
    const close = () => {
      if (isOpen) link.streams--;
      isOpen = false;
      cancelCut();
      source?.cancel();
    };
    const body = new ReadableStream<Uint8Array>({ start: (started) => void (controller = started), cancel: close });
    link.streams++;

    return new Promise((resolve, reject) => {
      signal.addEventListener("abort", () => (close(), reject(signal.reason)));
      if (lasts) cancelCut = client.schedule(link.roundTrip + lasts, () => isOpen && (close(), controller.close()));
      this.time.schedule(out + opensAfter, async () => {
        client.schedule(back, () => resolve(new Response(body, { status: failure === "refused" ? 404 : 200 })));
        if (!isOpen || failure === "refused") return;
        source = link.store.subscribe(channel);
        for (let isFirst = true;; isFirst = false) {
          const { value } = await source.read();
          if (!value) return;
          if (!isFirst && failure === "silent") continue;
          client.schedule(back + (isFirst ? 0 : delay), () => isOpen && controller.enqueue(value));
        }
      });
    });
  }
}
