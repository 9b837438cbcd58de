import { KEY_LOCKING, type Script } from "../../src/redis/script.ts";

const folder = new URL("../../src/generated/", import.meta.url);
const modules = await Promise.all([...Deno.readDirSync(folder)].map(({ name }) => import(new URL(name, folder).href)));
const scripts = modules.flatMap(Object.values).filter((each): each is Script => typeof each === "object");

/** The body of each of the library's scripts, with the flag, by its hash. */
export const SCRIPTS: Map<string, string> = new Map(
  scripts.map(({ flaggedHash, parts }) => [flaggedHash, KEY_LOCKING + parts.join("")]),
);
