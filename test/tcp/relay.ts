import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

/** One connection through a relay. */
export class Wire {
  /** All that the client has sent. */
  sent = "";

  constructor(private client: Socket, private redis: Socket) {
    client.on("data", (chunk) => (this.sent += chunk, redis.write(chunk)));
    redis.on("data", (chunk) => client.write(chunk));
    for (const socket of [client, redis]) socket.setNoDelay().on("error", () => {}).on("close", () => this.cut());
  }

  get isOpen(): boolean {
    return !this.client.destroyed;
  }

  /** Holds back what Redis sends, until the result is disposed of. */
  holdReplies(): Disposable {
    this.client.cork();
    return { [Symbol.dispose]: () => this.client.uncork() };
  }

  cut(): void {
    this.client.destroy();
    this.redis.destroy();
  }
}

/** The network between a client and Redis. */
export class Relay {
  readonly wires: Wire[] = [];
  /** New connections reach Redis when this has resolved. */
  #mended: Promise<void> = Promise.resolve();
  #server = createServer(async (client) => {
    client.on("error", () => {});
    await this.#mended;
    this.wires.push(new Wire(client, connect(Number(new URL(this.target).port), "127.0.0.1")));
  });

  private constructor(private target: string) {}

  static async to(target: string): Promise<Relay> {
    const relay = new Relay(target);
    await once(relay.#server.listen(0, "127.0.0.1"), "listening");
    return relay;
  }

  get url(): string {
    return `redis://127.0.0.1:${(this.#server.address() as AddressInfo).port}`;
  }

  get open(): Wire[] {
    return this.wires.filter((wire) => wire.isOpen);
  }

  /** The open connection for wake-ups. */
  get subscriber(): Wire {
    return this.open.findLast(({ sent }) => /\r\nsubscribe\r\n/i.test(sent))!;
  }

  /** The open connection on which the client has sent `text`. */
  carrying(text: string): Wire {
    return this.open.findLast(({ sent }) => sent.includes(text))!;
  }

  /** Leaves new connections unanswered until the result is disposed of. */
  stallNewConnections(): Disposable {
    const { promise, resolve } = Promise.withResolvers<void>();
    this.#mended = promise;
    return { [Symbol.dispose]: resolve };
  }

  cut(): void {
    for (const wire of this.wires) wire.cut();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.cut();
    await once(this.#server.close(), "close");
  }
}
