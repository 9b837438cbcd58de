import { relative } from "node:path";
import { pathToFileURL } from "node:url";
import { pathOf } from "./process.ts";

/** Runs a recipe, given what it imports and declares. It resolves to the values that the recipe has defined. */
// deno-lint-ignore no-explicit-any
export type Recipe = (given: Record<string, unknown>) => Promise<Record<string, any>>;

const page = await Deno.readTextFile(pathOf("docs/recipes.md"));

export const HEADINGS: string[] = [...page.matchAll(/^## (.*)/gm)].map(([, heading]) => heading);

/** The code under a heading of docs/recipes.md, as the text of a `Recipe`. It has only the `fetch` that it is given. */
function sourceOf(heading: string): string {
  const code = /```ts\n([^]*?)```/.exec(page.slice(page.indexOf(`## ${heading}\n`)))![1];
  const body = code.replace(/^(import|declare) .*\n/gm, "");
  const defined = [...body.matchAll(/^(?:const|let) (\w+)/gm)].map(([, name]) => name);
  const outside = code.match(/^(import|declare) .*/gm)!.join("\n").replace(/\(.*|: \{.*/g, "");
  const needed = [...outside.matchAll(/(?<!type )\b(\w+)(?=[,:]| \}| from)|(?:function|const) (\w+)/g)];
  const names = new Set(["fetch", "console", ...needed.map(([, imported, declared]) => imported ?? declared)]);
  return `async ({ ${[...names]} }) => {{\n${body}\nreturn { ${defined} };\n}}`;
}

export async function recipe(heading: string): Promise<Recipe> {
  const module = encodeURIComponent(`export default ${sourceOf(heading)}`);
  return (await import(`data:application/typescript,${module}`)).default;
}

/** Writes a program that calls a fixture's `start` with a recipe, and exports the result. `file` is for `pathOf`. */
export async function programOf(heading: string, fixture: string): Promise<{ file: string } & AsyncDisposable> {
  const path = await Deno.makeTempFile({ suffix: ".ts" });
  const from = JSON.stringify(pathToFileURL(pathOf(fixture)));
  await Deno.writeTextFile(path, `import { start } from ${from};\nexport default await start(${sourceOf(heading)});`);
  return { file: relative(pathOf(""), path), [Symbol.asyncDispose]: () => Deno.remove(path) };
}
