// Finding the database in the environment and in env files, and connecting to it.
import { existsSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import process from "node:process";
import { parseEnv } from "node:util";
import type { Redis as Ioredis } from "ioredis";
import type { Locker } from "../locker.ts";
import type { RedisClient } from "../redis/client.ts";
import type { Database } from "../redis/database.ts";
import { toStoreError } from "../redis/failure.ts";
import { assignmentsIn, encodingOf } from "../support/env_text.ts";
import { isRedisUrl, REDIS_URL_FORM } from "../support/redis_url.ts";
import { within } from "../support/time.ts";
import { explain } from "../tcp/adapter.ts";
import { fromIoredis, fromNodeRedis } from "../tcp/mod.ts";
import type { Invocation } from "./arguments.ts";
import { type Credentials, EXIT, Failure, type Setting } from "./failure.ts";
import { tell } from "./output.ts";

/** What a command has to work with. */
export interface Context extends Invocation {
  credentials: Credentials;
  redis: RedisClient;
  prefix: string;
  locker: Locker;
  database: Database;
}

export type Sdk = typeof import("@upstash/redis");
type TcpClient = { connect(): Promise<unknown>; on(event: "error", listener: (error: Error) => void): unknown };
type Variables = Record<string, string | undefined>;

/** In the order that `Redis.fromEnv()` prefers them. */
const REST_URLS = ["UPSTASH_REDIS_REST_URL", "KV_REST_API_URL"];
const REST_TOKENS = ["UPSTASH_REDIS_REST_TOKEN", "KV_REST_API_TOKEN"];
const CONNECT_WITHIN = 5_000;
const ENVIRONMENT = "the environment";
/** Within a group, the names decide. `.env` is with the environment, since most apps load it there. */
const USUAL_GROUPS = [[ENVIRONMENT, ".env"], [".env.local"], [".dev.vars"]];

/** A file that is named comes first, then the environment, then the usual files. REDIS_URL is the last resort. */
export function readCredentials(namedFile?: string): Credentials {
  const groups = namedFile ? [[namedFile], [ENVIRONMENT]] : USUAL_GROUPS;
  const variables = new Map<string, Variables>([[ENVIRONMENT, process.env]]);
  /** Reads no file beyond the first that has a value, other than the one `unlike`. */
  const find = (names: string[], unlike = "") => {
    for (const group of groups) {
      for (const [name, source] of names.flatMap((name) => group.map((source) => [name, source]))) {
        if (!variables.has(source)) variables.set(source, readEnvFile(source, source === namedFile));
        const value = variables.get(source)![name]?.trim();
        if (value && value !== unlike) return { name, source, value, origin: `${name} in ${source}` };
      }
    }
  };
  const sources = groups.flat();
  const missing = ([first, second]: string[], note = "") =>
    bad(`${first} is not set, nor is ${second}; looked in ${sources.join(", ")}${note}`);

  // Half of the REST pair is a mistake, and REDIS_URL may well name another database, such as a cache.
  const isRest = Boolean(find([...REST_URLS, ...REST_TOKENS]));
  const urlNames = isRest ? REST_URLS : ["REDIS_URL"];
  const url = find(urlNames);
  if (!url) throw missing(REST_URLS, isRest ? "" : ". For a Redis over TCP, set REDIS_URL");
  const token = isRest ? find([url.name.replace(/URL$/, "TOKEN")]) ?? find(REST_TOKENS) : undefined;
  if (isRest && !token) throw missing(REST_TOKENS);
  if (token) checkRest(url, token);
  else if (!isRedisUrl(url.value)) throw bad(`${url.origin} must be ${REDIS_URL_FORM}`);

  const rival = !namedFile && url.source !== ENVIRONMENT && find(urlNames, url.value);
  if (rival) tell(`using ${url.origin}, though ${rival.origin} differs; choose with --dotenv`);
  const earlier = sources.slice(0, sources.indexOf(url.source)).find((source) => variables.get(source)?.REDIS_URL);
  if (isRest && earlier) tell(`using ${url.origin}, and not REDIS_URL in ${earlier}, since REST variables come first`);
  return { url, token };
}

/** The variables of a file in the format of `.env`. A missing file has none, unless it is `required`. */
function readEnvFile(path: string, required: boolean): Variables {
  let bytes: Uint8Array;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    const { code } = error as { code?: string };
    if (!required && (code === "ENOENT" || code === "EISDIR")) return {};
    throw bad(`cannot read ${path} (${code})`);
  }
  // Runtimes differ on indentation, stray lines and spaces around `=`, so the parser gets one bare assignment at a time.
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, "\n");
  return Object.assign({}, ...assignmentsIn(text).map(({ name, value }) => parseEnv(`${name}=${value}\n`)));
}

function checkRest({ value: url, origin }: Setting, token: Setting): void {
  if (/^rediss?:/i.test(url)) {
    throw bad(`${origin} is a ${url.split(":")[0]}:// address; use the https:// REST URL, or REDIS_URL`);
  }
  if (!/^https?:\/\/[!-~]+$/.test(url) || !URL.canParse(url) || new URL(url).password) {
    throw bad(`${origin} must be an https:// URL, without a password`);
  }
  if (!/^[!-~]+$/.test(token.value)) throw bad(`${token.origin} has a space or a character that no token has`);
}

export async function connect({ url, token }: Credentials): Promise<RedisClient> {
  if (!token) return await connectOverTcp(url);
  const sdk = await import("@upstash/redis").catch(() => projectCopy<Sdk>("@upstash/redis"));
  if (!sdk) throw bad(`${url.origin} needs a package that is not installed. Run: npm install @upstash/redis`);
  return new sdk.Redis({ url: url.value, token: token.value, retry: { retries: 2 } });
}

async function connectOverTcp({ value: url, origin }: Setting): Promise<RedisClient> {
  const ioredis = await import("ioredis").then((module) => module.default, () => projectCopy("ioredis"));
  if (ioredis) {
    const client = new (ioredis as typeof Ioredis)(url, { lazyConnect: true });
    return await connected(client).then(() => fromIoredis(client));
  }
  const nodeRedis = await import("redis").catch(() => projectCopy<typeof import("redis")>("redis"));
  // Version 3 has another API, which `createCluster` came after.
  if (!nodeRedis?.createCluster) throw bad(`${origin} needs ioredis, or redis 4 or later. Run: npm install ioredis`);
  const client = nodeRedis.createClient({ url });
  return await connected(client).then(() => fromNodeRedis(client));
}

/** The first error ends the command. Once it has connected, the client reconnects by itself. */
async function connected(client: TcpClient): Promise<void> {
  const ready = new Promise((resolve, reject) => {
    client.on("error", reject);
    client.connect().then(resolve, reject);
  });
  // A system error's code is enough. Its message has the host and port, and in a URL that a `#` in an env file has cut
  // short, those are part of the password.
  const explained = ready.catch((error) => explain(typeof error.code === "string" ? new Error(error.code) : error));
  await within(explained, CONNECT_WITHIN, () => {
    throw new DOMException(`no answer within ${CONNECT_WITHIN} ms`, "TimeoutError");
  }).catch((error) => Promise.reject(toStoreError(error, "")));
}

/**
 * The package as the project in this folder has it. The command may be installed elsewhere. It goes by path, since
 * Deno would give the command's own copy for a bare name.
 */
export function projectCopy<Module>(name: string, folder = process.cwd()): Module | undefined {
  const path = join(folder, "node_modules", name);
  if (existsSync(path)) return createRequire(join(folder, "package.json"))(path);
  return dirname(folder) === folder ? undefined : projectCopy(name, dirname(folder));
}

function bad(message: string): Failure {
  return new Failure(message, EXIT.settings);
}
