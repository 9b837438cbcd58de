// The recipes of docs/testing.md, taken from the page itself.
import { assertMatch } from "@std/assert";
import { pathToFileURL } from "node:url";
import denoJson from "../../deno.json" with { type: "json" };
import { pathOf } from "../support/process.ts";
import { newProject, run } from "./project.ts";
import { QUIET } from "./server.ts";
import { scratch, tarball } from "./setup.ts";

const page = await Deno.readTextFile(pathOf("docs/testing.md"));

/** The section's code blocks that start with a file's name, and the packages that it says to install. */
function recipe(heading: string): { files: Record<string, string>; packages: string[] } {
  const section = page.split(/^## /m).find((text) => text.startsWith(heading))!;
  const files = [...section.matchAll(/```[jt]s.*\n\/\/ (\S+)\n([^]*?)```/g)].map(([, name, code]) => [name, code]);
  const packages = /npm install --save-dev (.*)/.exec(section)?.[1].split(" ") ?? [];
  return { files: Object.fromEntries(files), packages: [tarball, "@upstash/redis", "hono@4", ...packages] };
}

const RUNNERS = {
  "Vitest, on fake timers": ["../node_modules/.bin/vitest", "run"],
  "Vitest, inside workerd": ["../node_modules/.bin/vitest", "run"],
  "Jest": ["--experimental-vm-modules", "../node_modules/.bin/jest", "--json"],
};

/** One install serves all the runners. Each recipe has a folder of its own below it. */
const installed = await newProject(scratch, [
  ...new Set(Object.keys(RUNNERS).flatMap((each) => recipe(each).packages)),
]);

for (const [heading, command] of Object.entries(RUNNERS)) {
  Deno.test(`the testing recipe runs: ${heading}`, async () => {
    const { files } = recipe(heading);
    // Each test file runs twice, so that what one leaves behind would fail the other.
    const again = Object.entries(files).filter(([name]) => name.includes(".test.")).map((
      [name, code],
    ) => [`again.${name}`, code]);
    const folder = await newProject(installed, [], { ...files, ...Object.fromEntries(again) });
    assertMatch(
      await run(folder, ["node", ...command], { ...QUIET, NO_COLOR: "1" }),
      /Tests +\d+ passed|"numPassedTests":2/,
    );
  });
}

for (const [version, deno] of [["this Deno", [Deno.execPath()]], ["Deno 2.5", ["npx", "-y", "deno@2.5"]]] as const) {
  Deno.test(`the testing recipe runs with sanitizers on ${version}, and the proxy closes every time`, async () => {
    const imports = {
      ...denoJson.imports,
      "edge-lock": pathToFileURL(pathOf("mod.ts")),
      "edge-lock/testing": pathToFileURL(pathOf("src/proxy/mod.ts")),
      "hono": "npm:hono@4",
    };
    const folder = await newProject(scratch, [], {
      ...recipe("Deno").files,
      "closing_test.ts": await Deno.readTextFile(pathOf("test/fixtures/closing.ts")),
      "deno.json": JSON.stringify({ imports }),
    });
    const permissions = /deno test (--allow.*)/.exec(page)![1].split(" ");
    assertMatch(
      await run(folder, [...deno, "test", "--no-check", ...permissions], { NO_COLOR: "1" }),
      /ok \| \d+ passed/,
    );
  });
}
