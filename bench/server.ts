// The store's side of the benchmark, in a process of its own: Redis, the REST proxy, and a TCP relay with the same
// delay. The argument is the round trip to add, in milliseconds.
import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { startProxy } from "edge-lock/testing";

const delay = Number(Deno.args[0]);
const proxy = await startProxy();
if (proxy.backend !== "redis-server") throw new Error("the benchmark needs redis-server on PATH");
if (delay) proxy.inject("delay", { ms: delay });

const relayed = { requests: 0, bytes: 0 };

function forward(from: Socket, to: Socket): void {
  from.setNoDelay().on("error", () => {}).on("close", () => to.destroy());
  from.on("data", (chunk) => delay ? setTimeout(() => to.write(chunk), delay / 2) : to.write(chunk));
}

const relay = createServer((client) => {
  const redis = connect(Number(new URL(proxy.redisUrl).port), "127.0.0.1");
  client.on("data", (chunk) => (relayed.requests++, relayed.bytes += chunk.length));
  forward(client, redis);
  forward(redis, client);
}).listen(0, "127.0.0.1");
await once(relay, "listening");

const control = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
  if (request.method === "POST") return Response.json(await proxy.command(...await request.json() as [string]));
  if (request.method === "PUT") {
    const { fault, ms } = await request.json();
    setTimeout(proxy.inject(fault), ms);
  }
  const { requests, bytes, streams } = proxy.traffic;
  return Response.json({ requests: requests + relayed.requests, bytes: bytes + relayed.bytes, streams });
});

const { url, token } = proxy;
const tcp = (relay.address() as AddressInfo).port;
console.log(JSON.stringify({ url, token, tcp, control: `http://127.0.0.1:${control.addr.port}` }));

// Standard input closes when the benchmark ends, however it ends.
await Deno.stdin.readable.pipeTo(new WritableStream());
await proxy.close();
Deno.exit();
