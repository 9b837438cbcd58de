// Finding the database in the environment and in env files, and connecting to it.
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { resolve } from "node:path";
import process from "node:process";
import { parseEnv } from "node:util";
import type { Locker } from "../locker.ts";
import type { RedisClient } from "../redis/client.ts";
import type { Database } from "../redis/database.ts";
import { assignmentsIn, encodingOf } from "../support/env_text.ts";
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

type Variables = Record<string, string | undefined>;

/** In the order that `Redis.fromEnv()` prefers them. */
const REST_URLS = ["UPSTASH_REDIS_REST_URL", "KV_REST_API_URL"];
const REST_TOKENS = ["UPSTASH_REDIS_REST_TOKEN", "KV_REST_API_TOKEN"];
const ENVIRONMENT = "the environment";
/** Within a group, the names decide. `.env` is with the environment, since most apps load it there. */
const USUAL_GROUPS = [[ENVIRONMENT, ".env"], [".env.local"], [".dev.vars"]];

/** A file that is named comes first, then the environment, then the usual files. */
export function readCredentials(namedFile?: string): Credentials {
  const groups = namedFile ? [[namedFile], [ENVIRONMENT]] : USUAL_GROUPS;
  const variables = new Map<string, Variables>([[ENVIRONMENT, process.env]]);
  /** Reads no file beyond the first that has a value, other than the one `unlike`. */
  const find = (names: string[], unlike = "") => {
    for (const sources of groups) {
      for (const [name, source] of names.flatMap((name) => sources.map((source) => [name, source]))) {
        if (!variables.has(source)) variables.set(source, readEnvFile(source, source === namedFile));
        const value = variables.get(source)![name]?.trim();
        if (value && value !== unlike) return { name, source, value, origin: `${name} in ${source}` };
      }
    }
  };
  const missing = ([first, ...others]: string[]) =>
    bad(`${first} is not set, nor is ${others.join(" or ")}; looked in ${groups.flat().join(", ")}`);

  const url = find(REST_URLS);
  if (!url) throw missing(REST_URLS);
  const token = find([url.name.replace(/URL$/, "TOKEN")]) ?? find(REST_TOKENS);
  if (!token) throw missing(REST_TOKENS);
  checkRest(url, token);

  const rival = !namedFile && url.source !== ENVIRONMENT && find(REST_URLS, url.value);
  if (rival) tell(`using ${url.origin}, though ${rival.origin} differs; choose with --dotenv`);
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
  if (/^rediss?:/i.test(url)) throw bad(`${origin} is a ${url.split(":")[0]}:// address; use the https:// REST URL`);
  if (!/^https?:\/\/[!-~]+$/.test(url) || !URL.canParse(url) || new URL(url).password) {
    throw bad(`${origin} must be an https:// URL, without a password`);
  }
  if (!/^[!-~]+$/.test(token.value)) throw bad(`${token.origin} has a space or a character that no token has`);
}

export async function connect({ url, token }: Credentials): Promise<RedisClient> {
  return new (await loadSdk()).Redis({ url: url.value, token: token!.value, retry: { retries: 2 } });
}

export async function loadSdk() {
  const sdk = await load("@upstash/redis", () => import("@upstash/redis"));
  if (!sdk) throw bad("the REST variables need a package that is not installed: npm install @upstash/redis");
  return sdk;
}

/** The copy that the project in this folder uses, since the command may be installed elsewhere; or else our own. */
async function load<Module>(name: string, importOwn: () => Promise<Module>): Promise<Module | undefined> {
  try {
    return createRequire(resolve("package.json"))(name);
  } catch {
    return await importOwn().catch(() => undefined);
  }
}

function bad(message: string): Failure {
  return new Failure(message, EXIT.settings);
}
