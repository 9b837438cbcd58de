// `deno task test:package [ARGS]`: builds and installs the package once, and runs this folder's tests side by side.
// It needs npm and its registry, so `deno task test` leaves it out.
import { readdirSync } from "node:fs";
import { pathOf } from "../support/process.ts";
import { read } from "./project.ts";
import { scratch } from "./setup.ts";

const files = readdirSync(pathOf("test/package"))
  .map((name) => `test/package/${name}`)
  .filter((file) => file.endsWith(".ts") && /^ *(Deno\.)?test\(/m.test(read(file)));

// These tests often wait for a server, so one more than the cores keeps the machine busy.
const env = {
  DENO_JOBS: Deno.env.get("DENO_JOBS") ?? `${navigator.hardwareConcurrency + 1}`,
  PACKAGE_TEST_FOLDER: scratch,
};
const args = ["task", "test", ...files, ...Deno.args];
Deno.exit((await new Deno.Command(Deno.execPath(), { args, env, cwd: pathOf("") }).spawn().status).code);
