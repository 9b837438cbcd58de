import { readFileSync } from "node:fs";
import process from "node:process";
import { parseEnv } from "node:util";
import { EXIT, Failure } from "./failure.ts";

const URL_NAME = "UPSTASH_REDIS_REST_URL";
const TOKEN_NAME = "UPSTASH_REDIS_REST_TOKEN";

/** A file that is named comes before the environment; `.env` comes after it. */
export function readCredentials(envFile?: string): { url: string; token: string } {
  const complete = process.env[URL_NAME] && process.env[TOKEN_NAME];
  const sources = envFile
    ? [readEnvFile(envFile, true), process.env]
    : [process.env, complete ? {} : readEnvFile(".env")];
  const [url, token] = [URL_NAME, TOKEN_NAME].map((name) => {
    const value = sources.map((source) => source[name]?.trim()).find(Boolean);
    if (!value) throw bad(`${name} is not set, in the environment or in ${envFile ?? ".env"}`);
    return value;
  });
  if (/^rediss?:/i.test(url)) throw bad(`${URL_NAME} is a ${url.split(":")[0]}:// address; use the https:// REST URL`);
  if (!/^https?:\/\/[!-~]+$/.test(url) || !URL.canParse(url) || new URL(url).password) {
    throw bad(`${URL_NAME} must be an https:// URL, without a password`);
  }
  if (!/^[!-~]+$/.test(token)) throw bad(`${TOKEN_NAME} has a space or a character that no token has`);
  return { url, token };
}

function bad(message: string): Failure {
  return new Failure(message, EXIT.settings);
}

function readEnvFile(path: string, required = false): Record<string, string | undefined> {
  let bytes: Uint8Array;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    const { code } = error as { code?: string };
    if (!required && (code === "ENOENT" || code === "EISDIR")) return {};
    throw bad(`cannot read ${path} (${code})`);
  }
  // Runtimes differ on indented lines and on spaces around `=`, so those are evened out first.
  const text = decode(bytes).replace(/\r\n?/g, "\n").replace(/^[^\S\n]*(?:export\s+)?(\w+)[^\S\n]*=[^\S\n]*/gm, "$1=");
  return parseEnv(text) as Record<string, string>;
}

/** PowerShell and Notepad save UTF-16, which shows by its mark or by the zero beside each ASCII letter. */
function decode(bytes: Uint8Array): string {
  const [first, second] = bytes;
  const encoding = first === 0xff || second === 0 ? "utf-16le" : first === 0xfe || first === 0 ? "utf-16be" : "utf-8";
  return new TextDecoder(encoding).decode(bytes);
}
