// `deno task proxy`. Only the two variables go to standard output, so that it can be saved as a .env file.
import process from "node:process";
import { parseArgs } from "node:util";
import { startProxy } from "./proxy.ts";

const USAGE = "usage: deno task proxy [--port PORT] [--token TOKEN] [--redis redis://HOST:PORT | --redis embedded]";

try {
  const text = { type: "string" } as const;
  const { values } = parseArgs({ options: { port: text, token: text, redis: text, help: { type: "boolean" } } });
  if (values.help) {
    console.log(USAGE);
    process.exit(0);
  }
  const proxy = await startProxy({ port: Number(values.port ?? 0), token: values.token, redis: values.redis });
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => proxy.close().then(() => process.exit(0)));
  console.error(`Serving ${proxy.backend} (${new URL(proxy.redisUrl).host}) over REST. Ctrl-C stops it.`);
  console.log(`UPSTASH_REDIS_REST_URL=${proxy.url}\nUPSTASH_REDIS_REST_TOKEN=${proxy.token}`);
} catch (error) {
  console.error(`proxy: ${(error as Error).message}\n${USAGE}`);
  process.exit(1);
}
