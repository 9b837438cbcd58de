import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { pathToFileURL } from "node:url";
import { pathOf } from "./process.ts";

export type Library = typeof import("../../mod.ts");

const RELEASED = "b438d2b";
let library: Promise<Library> | undefined;

/** Whether this checkout has the history that `released` needs. */
export const hasHistory: boolean = (() => {
  try {
    execFileSync("git", ["cat-file", "-e", RELEASED], { cwd: pathOf(""), stdio: "ignore" });
    return true;
  } catch {
    return false;
  }
})();

/** The released commit's `mod.ts`, from git. */
export function released(): Promise<Library> {
  if (library) return library;
  const folder = mkdtempSync(`${tmpdir()}/edge-lock-`);
  const input = execFileSync("git", ["archive", RELEASED, "mod.ts", "src"], { cwd: pathOf(""), maxBuffer: 1e8 });
  execFileSync("tar", ["x", "-C", folder], { input });
  return library = import(pathToFileURL(`${folder}/mod.ts`).href).finally(() => rmSync(folder, { recursive: true }));
}
