// One server: the page and the app. main.ts starts two, and reads each one's address from its first line.
import { Redis } from "@upstash/redis";
import { Hono } from "hono";
import { chatApp } from "./app.ts";

const page = await Deno.readTextFile(new URL("page.html", import.meta.url));
const app = chatApp(() => Redis.fromEnv({ signal: () => AbortSignal.timeout(5_000) }));
const server = new Hono().get("/", (c) => c.html(page)).route("/", app);

Deno.serve(
  { hostname: "127.0.0.1", port: 0, onListen: ({ port }) => console.log(`http://127.0.0.1:${port}`) },
  server.fetch,
);

// Standard input closes when main.ts ends, however it ends.
await Deno.stdin.readable.pipeTo(new WritableStream());
Deno.exit();
