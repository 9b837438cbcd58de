// Prints the public surface of each entry point of the package in this folder, as JSON.
import { readFileSync } from "node:fs";
import { basename, resolve } from "node:path";
import { CompilerState, Extractor, ExtractorConfig } from "@microsoft/api-extractor";

const { exports } = JSON.parse(readFileSync("package.json", "utf8"));
const entries = Object.entries(exports).filter(([, { types }]) => types)
  .map(([path, { types }]) => ({ name: path === "." ? "mod" : basename(path), file: resolve(types) }));

function configFor({ name, file }) {
  const compilerOptions = { target: "es2022", module: "nodenext", skipLibCheck: true, types: [] };
  const silent = { default: { logLevel: "none" } };
  const configObject = {
    projectFolder: resolve("."),
    mainEntryPointFilePath: file,
    compiler: { overrideTsconfig: { files: entries.map(({ file }) => file), compilerOptions } },
    apiReport: {
      enabled: true,
      reportFileName: name,
      reportFolder: resolve("."),
      reportTempFolder: resolve("temp"),
      includeForgottenExports: true,
    },
    newlineKind: "lf",
    messages: { extractorMessageReporting: silent, tsdocMessageReporting: silent },
  };
  return ExtractorConfig.prepare({ configObject, packageJsonFullPath: resolve("package.json") });
}

const compilerState = CompilerState.create(configFor(entries[0]));
const listings = entries.map((entry) => {
  const messageCallback = (message) => message.handled = message.logLevel !== "error";
  const { succeeded } = Extractor.invoke(configFor(entry), { localBuild: true, compilerState, messageCallback });
  if (!succeeded) throw new Error(`the surface of ${entry.name} could not be listed`);
  const [, code] = /```ts\n([^]*)```/.exec(readFileSync(`${entry.name}.api.md`, "utf8"));
  return [entry.name, `${code.replace(/^ *\/\/.*\n/gm, "").trim()}\n`];
});
console.log(JSON.stringify(Object.fromEntries(listings)));
