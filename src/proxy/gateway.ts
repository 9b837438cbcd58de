import type { IncomingMessage, ServerResponse } from "node:http";
import { Socket } from "node:net";
import { Faults, type Strikes } from "./faults.ts";
import { type Call, parseCall, readBody, Refusal } from "./protocol.ts";
import type { RunOptions, Upstream } from "./upstream.ts";

const BAD_TOKEN = "WRONGPASS invalid or missing auth token";
const SPENT_QUOTA = "ERR max requests limit exceeded. Limit: 500000, Usage: 500000";
const THROTTLED = "Your database has been temporarily rate-limited, please contact support for further details.";

/** Answers HTTP requests from Redis, through whatever faults are switched on. */
export class Gateway {
  readonly faults = new Faults();
  readonly streams = new Set<ServerResponse>();
  requests = 0;
  bytes = 0;
  #timers = new Set<ReturnType<typeof setTimeout>>();

  constructor(private upstream: Upstream, private token: string) {}

  async handle(request: IncomingMessage, response: ServerResponse): Promise<void> {
    this.requests++;
    try {
      const body = await readBody(request);
      this.bytes += body.length;
      const url = new URL(`http://127.0.0.1${request.url}`);
      const token = /^bearer (.*)$/i.exec(request.headers.authorization ?? "")?.[1] ?? url.searchParams.get("_token");
      if (token !== this.token) throw new Refusal(401, BAD_TOKEN);
      if (!/^(GET|HEAD|POST|PUT)$/.test(request.method ?? "")) throw new Refusal(405, "ERR method not allowed");
      await this.#serve(parseCall(url, body.toString()), request, response);
    } catch (error) {
      sendJson(response, error instanceof Refusal ? error.status : 500, { error: (error as Error).message });
    }
  }

  /** Drops the work that faults have put off. */
  close(): void {
    this.faults.clear();
    this.#timers.forEach(clearTimeout);
  }

  async #serve(call: Call, request: IncomingMessage, response: ServerResponse): Promise<void> {
    const strikes = this.faults.draw(call);
    const cut = () => cutOff(response);
    if (strikes.hang) return void strikes.hang.onOff.add(cut);
    const oneWay = (strikes.delay?.ms ?? 0) / 2;
    await this.#pause(oneWay);
    if (strikes.unauthorized) throw new Refusal(401, BAD_TOKEN);
    if (strikes.quota) throw new Refusal(400, SPENT_QUOTA);
    if (strikes.throttled) throw new Refusal(429, THROTTLED);
    if (strikes["no-subscribe"]) throw new Refusal(404, "Endpoint not found");
    if (strikes["bad-gateway"]) {
      return void response.writeHead(502, { "content-type": "text/html" }).end("<html><h1>502 Bad Gateway</h1></html>");
    }
    if (call.route === "subscribe") return this.#stream(call.channel, oneWay, strikes, response);

    const run = () => this.#run(call, this.#runOptions(request, strikes));
    if (strikes.late) {
      cut();
      await this.#pause(strikes.late.ms);
    }
    const [status, reply] = await run();
    const { syncToken } = this.upstream;
    if (strikes.twice) this.#pause(strikes.twice.ms).then(run).catch(() => {});
    await this.#pause(oneWay + (strikes["slow-reply"]?.ms ?? 0));
    if (strikes["lost-reply"]) cut();
    else sendJson(response, status, reply, syncToken);
  }

  #runOptions({ headers }: IncomingMessage, strikes: Strikes): RunOptions {
    const killAfter = strikes["killed-script"]?.after;
    const forbidden = [strikes["flag-forbids-time"] ? "TIME" : [], strikes["flag-forbids-publish"] ? "PUBLISH" : []]
      .flat();
    return {
      base64: headers["upstash-encoding"] === "base64",
      rejectKeyLocking: Boolean(strikes["reject-key-locking"]),
      mishaps: killAfter !== undefined || forbidden.length ? { killAfter, forbidden } : undefined,
      keepsHistory: this.faults.isOn("stale-replica"),
      lag: strikes["stale-replica"]?.ms,
      syncToken: String(headers["upstash-sync-token"] ?? ""),
    };
  }

  async #run({ route, commands }: Call, options: RunOptions): Promise<[status: number, body: unknown]> {
    if (route === "multi-exec") return [200, await this.upstream.transact(commands, options)];
    const replies = await this.upstream.runAll(commands, options);
    return route === "pipeline" ? [200, replies] : ["error" in replies[0] ? 400 : 200, replies[0]];
  }

  async #stream(channel: string, oneWay: number, strikes: Strikes, response: ServerResponse): Promise<void> {
    const send = async (data: string) => {
      await this.#pause(oneWay);
      if (response.destroyed) return;
      if (!response.headersSent) response.writeHead(200, { "content-type": "text/event-stream" });
      response.write(`data: ${data.replaceAll("\n", "\ndata: ")}\n\n`);
    };
    const unsubscribe = await this.upstream.subscribe(channel, (message) => {
      if (!strikes["silent-stream"]) send(`message,${channel},${message}`);
    });
    if (!response.socket || response.socket.destroyed) return unsubscribe();
    this.streams.add(response);
    response.once("close", () => {
      this.streams.delete(response);
      unsubscribe();
    });
    await send(`subscribe,${channel},1`);
  }

  #pause(ms: number): Promise<void> {
    if (!ms) return Promise.resolve();
    return new Promise((resolve) => {
      const timer = setTimeout(() => {
        this.#timers.delete(timer);
        resolve();
      }, ms);
      this.#timers.add(timer);
    });
  }
}

function cutOff(response: ServerResponse): void {
  // A clean close would make Deno's fetch resend by itself, hiding the fault from the client's retry setting.
  if (response.socket instanceof Socket) response.socket.end("cut\r\n\r\n");
  // Deno 2.5 gives no socket, so there the answer breaks off after its head.
  else if (response.socket) response.writeHead(200, { "content-length": 100 }).end();
}

function sendJson(response: ServerResponse, status: number, body: unknown, syncToken?: string): void {
  if (response.headersSent || response.destroyed) return;
  if (syncToken) response.setHeader("upstash-sync-token", syncToken);
  response.statusCode = status;
  response.setHeader("content-type", "application/json").end(JSON.stringify(body));
}
