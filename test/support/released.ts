import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { pathToFileURL } from "node:url";
import { pathOf } from "./process.ts";

export type Library = typeof import("../../mod.ts");

type Release = "b438d2b" | "1a1e63a" | "574e9ff";

const libraries = new Map<Release, Promise<Library>>();

/** Whether this checkout has the history that `released` needs. */
export const hasHistory: boolean = (() => {
  try {
    execFileSync("git", ["cat-file", "-e", "b438d2b"], { cwd: pathOf(""), stdio: "ignore" });
    return true;
  } catch {
    return false;
  }
})();

/** A released commit's `mod.ts`, from git. */
export function released(commit: Release = "b438d2b"): Promise<Library> {
  if (!libraries.has(commit)) libraries.set(commit, load(commit));
  return libraries.get(commit)!;
}

function load(commit: Release): Promise<Library> {
  const folder = mkdtempSync(`${tmpdir()}/edge-lock-`);
  const input = execFileSync("git", ["archive", commit, "mod.ts", "src"], { cwd: pathOf(""), maxBuffer: 1e8 });
  execFileSync("tar", ["x", "-C", folder], { input });
  return import(pathToFileURL(`${folder}/mod.ts`).href).finally(() => rmSync(folder, { recursive: true }));
}
