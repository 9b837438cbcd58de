import { Buffer } from "node:buffer";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { assignmentsIn, encodingOf } from "../support/env_text.ts";

/** A byte-order mark, as `toUnits` gives it for UTF-8 and for UTF-16. */
const MARK = /^(\xef\xbb\xbf|\ufeff)/;

/** Sets variables in a `.env` file, which need not exist. Every other byte of it stays as it is. */
export function setVariables(path: string, variables: Record<string, string>): void {
  const bytes = existsSync(path) ? readFileSync(path) : Buffer.alloc(0);
  const encoding = encodingOf(bytes);
  const whole = toUnits(bytes, encoding);
  if (whole.includes("\0") || !fromUnits(whole, encoding).equals(bytes)) {
    throw new Error(`${path} is not text in UTF-8, UTF-16 or a code page, so it was left as it is`);
  }
  const [mark = ""] = MARK.exec(whole) ?? [];
  let text = whole.slice(mark.length);
  for (const [name, value] of Object.entries(variables)) text = withVariable(text, name, written(name, value));
  // In place, so that a link, the owner and the permissions stay.
  writeFileSync(path, fromUnits(mark + text, encoding), { mode: 0o600 });
}

/** Readers differ on whether the first or the last assignment counts, so each gets the value. */
function withVariable(text: string, name: string, value: string): string {
  const assignments = assignmentsIn(text).filter((assignment) => assignment.name === name);
  if (!assignments.length) {
    const [lineEnd = "\n"] = /\r\n|\n|\r/.exec(text) ?? [];
    return `${text}${/[^\r\n]$/.test(text) ? lineEnd : ""}${name}=${value}${lineEnd}`;
  }
  for (const { value: old, isQuoted, start } of assignments.reverse()) {
    const isOnlyComment = old.startsWith("#");
    const length = isQuoted ? old.length : isOnlyComment ? 0 : old.search(/[ \t]+#|[ \t]*$/);
    text = text.slice(0, start) + value + (isOnlyComment ? " " : "") + text.slice(start + length);
  }
  return text;
}

function written(name: string, value: string): string {
  if (/^[\w.:/+=@-]+$/.test(value)) return value;
  if (/^[ -~]+$/.test(value) && !/['\\]/.test(value)) return `'${value}'`;
  throw new Error(`${name} cannot be written to a file unless it is ASCII, with no ' or \\`);
}

type Encoding = ReturnType<typeof encodingOf>;

/** One character for each byte, or for each two of UTF-16. Nothing is decoded, so any code page comes back whole. */
function toUnits(bytes: Buffer, encoding: Encoding): string {
  if (encoding === "utf-8") return bytes.toString("latin1");
  const unitAt = (i: number) => encoding === "utf-16le" ? bytes.readUInt16LE(2 * i) : bytes.readUInt16BE(2 * i);
  return Array.from({ length: Math.floor(bytes.length / 2) }, (_, i) => String.fromCharCode(unitAt(i))).join("");
}

function fromUnits(text: string, encoding: Encoding): Buffer {
  if (encoding === "utf-8") return Buffer.from(text, "latin1");
  const bytes = Buffer.from(text, "utf16le");
  return encoding === "utf-16le" ? bytes : bytes.swap16();
}
