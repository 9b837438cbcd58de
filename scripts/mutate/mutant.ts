import { cpSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { link, readLua } from "../lua/link.ts";

export const ROOT = fileURLToPath(new URL("../../", import.meta.url));

const PARTS = ["mod.ts", "deno.json", "package.json", "README.md", "src", "scripts", "test", "docs", "examples"];

/** One small change to a source file: the text from `start` to `end` becomes `replacement`. */
export interface Mutant {
  file: string;
  start: number;
  end: number;
  replacement: string;
}

export function describe({ file, start, end, replacement }: Mutant): string {
  const source = readFileSync(ROOT + file, "utf8");
  const [line, original] = [source.slice(0, start).split("\n").length, source.slice(start, end)];
  return `${file}:${line}: ${original.replace(/\s+/g, " ").slice(0, 100)}  =>  ${replacement || "(nothing)"}`;
}

/** Fills `folder` with a copy of the project. */
export function copyProject(folder: string): void {
  for (const part of PARTS) {
    cpSync(ROOT + part, `${folder}/${part}`, { recursive: true });
  }
  symlinkSync(`${ROOT}.git`, `${folder}/.git`);
}

/** Makes the change in a copy of the project, and gives the function that undoes it. */
export function plant({ file, start, end, replacement }: Mutant, folder: string): () => void {
  const write = (source: string) => {
    writeFileSync(`${folder}/${file}`, source);
    for (const [path, text] of link(readLua(`${folder}/src`))) writeFileSync(`${folder}/src/${path}`, text);
  };
  const source = readFileSync(ROOT + file, "utf8");
  write(source.slice(0, start) + replacement + source.slice(end));
  return () => write(source);
}
