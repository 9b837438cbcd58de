// What the package tests share: the tarball, built once, and a scratch folder.
import { rmSync } from "node:fs";
import packageJson from "../../package.json" with { type: "json" };
import { pathOf } from "../support/process.ts";
import { newProject, run } from "./project.ts";

export const scratch = await Deno.makeTempDir();
addEventListener("unload", () => rmSync(scratch, { recursive: true }));
await run(pathOf(""), [Deno.execPath(), "task", "pack", "--pack-destination", scratch]);
export const tarball = `${scratch}/edge-lock-${packageJson.version}.tgz`;

export const tools = await newProject(scratch, [
  "bun@1.5.0",
  "pnpm@10",
  "esbuild@0.28.2",
  "typescript@5.9.3",
  "publint@0.3.25",
  "@arethetypeswrong/cli@0.18.5",
  "@microsoft/api-extractor@7.52.8",
]);
export const tool = (name: string) => `${tools}/node_modules/.bin/${name}`;
