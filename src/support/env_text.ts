// The syntax of a `.env` file, for the command line, which reads one, and the proxy, which writes to one.

const SPACE = "[^\\S\\r\\n]*";
/** A value in quotes may span lines. */
const QUOTED = `(?<quote>["'\`])(?:\\\\\\k<quote>|(?!\\k<quote>)[^])*\\k<quote>(?=${SPACE}(?:#.*)?$)`;
const ASSIGNMENT = new RegExp(
  `^${SPACE}(?:export[ \\t]+)?(?<name>[\\w.-]+)${SPACE}=${SPACE}(?<value>${QUOTED}|.*)`,
  "gm",
);

export interface Assignment {
  name: string;
  /** As it is written: with its quotes, or if it has none, with the rest of its line. */
  value: string;
  isQuoted: boolean;
  /** Where the value starts in the text. */
  start: number;
}

export function assignmentsIn(text: string): Assignment[] {
  return [...text.matchAll(ASSIGNMENT)].map((match) => {
    const { name, value, quote } = match.groups!;
    return { name, value, isQuoted: quote !== undefined, start: match.index + match[0].length - value.length };
  });
}

/** PowerShell and Notepad save UTF-16, which shows by its mark or by the zero beside each ASCII letter. */
export function encodingOf([first, second]: Uint8Array): "utf-8" | "utf-16le" | "utf-16be" {
  if (first === 0xff && second === 0xfe || second === 0) return "utf-16le";
  return first === 0xfe && second === 0xff || first === 0 ? "utf-16be" : "utf-8";
}
