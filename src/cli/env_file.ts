import { readFileSync } from "node:fs";
import { parseEnv } from "node:util";
import { EXIT, Failure } from "./failure.ts";

/** A value in quotes may span lines. */
const ASSIGNMENT =
  /^[^\S\n]*(?:export\s+)?([\w.-]+)[^\S\n]*=[^\S\n]*((["'`])(?:(?!\3)[^])*\3(?=[^\S\n]*(?:#.*)?$)|.*)/gm;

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
  const assignments = [...decode(bytes).replace(/\r\n?/g, "\n").matchAll(ASSIGNMENT)];
  return Object.assign({}, ...assignments.map(([, name, value]) => parseEnv(`${name}=${value}\n`)));
}

/** PowerShell and Notepad save UTF-16, which shows by its mark or by the zero beside each ASCII letter. */
function decode(bytes: Uint8Array): string {
  const [first, second] = bytes;
  const encoding = first === 0xff || second === 0 ? "utf-16le" : first === 0xfe || first === 0 ? "utf-16be" : "utf-8";
  return new TextDecoder(encoding).decode(bytes);
}
