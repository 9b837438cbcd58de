import { readFileSync } from "node:fs";
import { parseEnv } from "node:util";
import { assignmentsIn, encodingOf } from "../support/env_text.ts";
import { EXIT, Failure } from "./failure.ts";

/** The variables of a file in the format of `.env`. A missing file has none, unless it is `required`. */
export function readEnvFile(path: string, required: boolean): Record<string, string | undefined> {
  let bytes: Uint8Array;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    const { code } = error as { code?: string };
    if (!required && (code === "ENOENT" || code === "EISDIR")) return {};
    throw new Failure(`cannot read ${path} (${code})`, EXIT.settings);
  }
  // Runtimes differ on indentation, stray lines and spaces around `=`, so the parser gets one bare assignment at a time.
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, "\n");
  return Object.assign({}, ...assignmentsIn(text).map(({ name, value }) => parseEnv(`${name}=${value}\n`)));
}
