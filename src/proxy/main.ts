// `deno task proxy`. Only the two variables go to standard output, so that it can be saved as a .env file.
import { resolve } from "node:path";
import process from "node:process";
import { parseArgs } from "node:util";
import { setVariables } from "./env_file.ts";
import { type RestProxy, startProxy } from "./proxy.ts";

// The flag is not `--env-file`, which Deno and Node take for themselves.
const USAGE = `usage: deno task proxy [OPTIONS]

  --port PORT        default: any free one
  --token TOKEN      default: a random one
  --redis WHICH      redis://HOST:PORT, or embedded; default: a throwaway server
  --write-env FILE   set the two UPSTASH_REDIS_REST_ variables in this file, and keep the rest of it`;

let proxy: RestProxy | undefined;
try {
  const text = { type: "string" } as const;
  const options = {
    "port": text,
    "token": text,
    "redis": text,
    "write-env": text,
    "help": { type: "boolean" },
  } as const;
  const { help, port = 0, token, redis, "write-env": file } = parseArgs({ options }).values;
  if (help) {
    console.log(USAGE);
    process.exit(0);
  }
  if (file === "") throw new Error("--write-env needs a FILE");
  proxy = await startProxy({ port: Number(port), token, redis });
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => proxy!.close().then(() => process.exit(0)));
  const variables = { UPSTASH_REDIS_REST_URL: proxy.url, UPSTASH_REDIS_REST_TOKEN: proxy.token };
  if (file) {
    setVariables(file, variables);
    console.error(`Set the two variables in ${resolve(file)}.`);
  }
  console.error(`Serving ${proxy.backend} (${new URL(proxy.redisUrl).host}) over REST. Ctrl-C stops it.`);
  console.log(Object.entries(variables).map(([name, value]) => `${name}=${value}`).join("\n"));
} catch (error) {
  console.error(`proxy: ${(error as Error).message}${proxy ? "" : `\n${USAGE}`}`);
  await proxy?.close();
  process.exit(1);
}
