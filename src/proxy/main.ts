// `edge-lock proxy`, and `deno task proxy`. Only the two variables go to standard output, so that it can be saved as a
// .env file.
import { spawnSync } from "node:child_process";
import { resolve } from "node:path";
import process from "node:process";
import { parseArgs } from "node:util";
import { isRedisUrl, REDIS_URL_FORM } from "../support/redis_url.ts";
import { setVariables } from "./env_file.ts";
import { type RestProxy, startProxy } from "./proxy.ts";

// The flag is not `--env-file`, which Deno and Node take for themselves.
const HELP = `edge-lock proxy: serve Upstash's REST API on this machine, and print the two variables that name it

It is for development and tests, not for production: it listens only on 127.0.0.1, without TLS, and its throwaway
store loses everything when it stops. In production, reach your own Redis through edge-lock/tcp.

  --port PORT        default: any free one
  --token TOKEN      default: a random one
  --redis WHICH      redis://HOST:PORT, or embedded; default: a throwaway server
  --write-env FILE   set the two UPSTASH_REDIS_REST_ variables in this file, and keep the rest of it

It needs the package ioredis. The throwaway server is redis-server if that is on PATH, or else the embedded one, which
is the package js-redis-server.`;

const text = { type: "string" } as const;
const OPTIONS = {
  port: text,
  token: text,
  redis: text,
  "write-env": text,
  help: { type: "boolean", short: "h" },
} as const;

/** Serves until a signal comes, and gives the exit status. */
export async function serve(args: string[]): Promise<number> {
  let proxy: RestProxy | undefined;
  try {
    const { values, positionals } = parseArgs({ args, options: OPTIONS, allowPositionals: true });
    const { help, port = "0", token, redis, "write-env": file } = values;
    if (help) {
      console.log(HELP);
      return 0;
    }
    // A URL may have a password, so no message quotes what was given.
    if (positionals.length) throw new Error("it takes only options; try --help");
    if (redis !== undefined && redis !== "embedded" && !isRedisUrl(redis)) {
      throw new Error(`--redis takes embedded, or ${REDIS_URL_FORM}`);
    }
    if (!/^\d+$/.test(port)) throw new Error("--port takes a number");
    if (file === "") throw new Error("--write-env needs a FILE");
    await checkInstalled(redis);

    proxy = await startProxy({ port: Number(port), token, redis });
    const stopped = new Promise((stop) => process.once("SIGINT", stop).once("SIGTERM", stop));
    const variables = { UPSTASH_REDIS_REST_URL: proxy.url, UPSTASH_REDIS_REST_TOKEN: proxy.token };
    if (file) {
      setVariables(file, variables);
      console.error(`Set the two variables in ${resolve(file)}.`);
    }
    console.error(
      `Serving ${proxy.backend} (${new URL(proxy.redisUrl).host}) over REST, for development. Ctrl-C stops it.`,
    );
    console.log(Object.entries(variables).map(([name, value]) => `${name}=${value}`).join("\n"));
    await stopped;
    return 0;
  } catch (error) {
    const { message, code = "" } = error as Error & { code?: string };
    const isUnknown = code === "ERR_PARSE_ARGS_UNKNOWN_OPTION";
    console.error(`edge-lock proxy: ${isUnknown ? `${message.split(". ")[0]}; try --help` : message}`);
    return 1;
  } finally {
    await proxy?.close();
  }
}

/** Names all that is missing at once. */
async function checkInstalled(redis?: string): Promise<void> {
  const lacks = (loading: Promise<unknown>) => loading.then(() => false, () => true);
  const lacksServer = redis === undefined && spawnSync("redis-server", ["--version"]).error !== undefined;
  const missing = await lacks(import("ioredis")) ? ["ioredis"] : [];
  if ((lacksServer || redis === "embedded") && await lacks(import("js-redis-server"))) missing.push("js-redis-server");
  if (!missing.length) return;
  const instead = lacksServer && missing.includes("js-redis-server") ? ", and redis-server is not on PATH" : "";
  throw new Error(`it cannot find ${missing.join(" or ")}${instead}. Run: npm install --save-dev ${missing.join(" ")}`);
}

if (import.meta.main) process.exit(await serve(process.argv.slice(2)));
