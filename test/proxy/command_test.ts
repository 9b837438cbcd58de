// `deno task proxy`, and what a proxy leaves behind.
import { assert, assertEquals, assertMatch, assertThrows } from "@std/assert";
import { Buffer } from "node:buffer";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import process from "node:process";
import { setVariables } from "../../src/proxy/env_file.ts";
import { Child, pathOf, runToEnd } from "../support/process.ts";
import { until } from "../support/wait.ts";
import { hasRedisServer } from "../support/world.ts";

function scratch() {
  const folder = mkdtempSync(`${tmpdir()}/edge-lock-`);
  return { folder, file: `${folder}/.env`, [Symbol.dispose]: () => rmSync(folder, { recursive: true }) };
}

const ENCODINGS: Record<string, (text: string) => Buffer> = {
  "UTF-8": (text) => Buffer.from(text),
  "UTF-8 with a mark": (text) => Buffer.from(`\ufeff${text}`),
  "a code page": (text) => Buffer.from(text, "latin1"),
  "UTF-16LE": (text) => Buffer.from(`\ufeff${text}`, "utf16le"),
  "UTF-16BE": (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16(),
  "UTF-16LE with no mark": (text) => Buffer.from(text, "utf16le"),
};

const EDITS = [
  ["A=café\n", "A=café\nURL=u\nTOKEN=t\n"],
  ["# à\n\nA=1", "# à\n\nA=1\nURL=u\nTOKEN=t\n"],
  ["URL=old\nTOKEN=\nB=à", "URL=u\nTOKEN=t\nB=à"],
  [`  export URL = "a#b" # é\nTOKEN=a#b  # c\nURL='again'  \n`, "  export URL = u # é\nTOKEN=t  # c\nURL=u  \n"],
  ["#URL=x\nMY_URL=x\nURL_2=x\nTOKEN= # none\n", "#URL=x\nMY_URL=x\nURL_2=x\nTOKEN= t # none\nURL=u\n"],
  ['A="say \\"hi\\"\nURL=inside\n"\nTOKEN="a\nb"\n', 'A="say \\"hi\\"\nURL=inside\n"\nTOKEN=t\nURL=u\n'],
  ['A="open\nURL="x"\nTOKEN=x', 'A="open\nURL=u\nTOKEN=t'],
];

Deno.test("setting two variables keeps every other byte, in each encoding and with each line end", () => {
  using place = scratch();
  for (const [name, encode] of Object.entries(ENCODINGS)) {
    for (const lineEnd of ["\n", "\r\n", "\r"]) {
      for (const edit of EDITS) {
        const [before, after] = edit.map((text) => encode(text.replaceAll("\n", lineEnd)));
        writeFileSync(place.file, before);
        for (const _ of ["once", "again"]) {
          setVariables(place.file, { URL: "u", TOKEN: "t" });
          assertEquals(readFileSync(place.file, "latin1"), after.toString("latin1"), name);
        }
      }
    }
  }
});

Deno.test("a file or a value that cannot be written safely leaves the file as it is", () => {
  using place = scratch();
  const utf32 = Buffer.from([0xff, 0xfe, 0, 0, 65, 0, 0, 0]);
  const cases = [[utf32, "t"], [Buffer.from([0xff, 0xfe, 65]), "t"], [Buffer.from("A=1"), "a\nB=2"]] as const;
  for (const [bytes, token] of cases) {
    writeFileSync(place.file, bytes);
    assertThrows(() => setVariables(place.file, { URL: "u", TOKEN: token }), Error);
    assertEquals(readFileSync(place.file), bytes);
  }
});

Deno.test("deno task proxy --write-env sets a file beside the caller, and fails if it cannot", async () => {
  using place = scratch();
  writeFileSync(place.file, "A=1\n");
  const args = ["task", "--config", pathOf("deno.json"), "proxy", "--token", "a b#$c", "--write-env", ".env"];
  const { INIT_CWD: _, ...env } = process.env;
  const task = spawn(Deno.execPath(), args, { cwd: place.folder, env, detached: true, stdio: "ignore" });
  try {
    await until(() => readFileSync(place.file, "utf8").includes("TOKEN"), 60_000);
    assertMatch(readFileSync(place.file, "utf8"), /^A=1\nUPSTASH_REDIS_REST_URL=\S+\n\w+_TOKEN='a b#\$c'\n$/);
  } finally {
    process.kill(-task.pid!, "SIGKILL");
    await once(task, "exit");
  }
  const failed = await runToEnd("src/proxy/main.ts", { args: ["--write-env", `${place.folder}/no/.env`] });
  assert(failed.code === 1 && /no\/\.env/.test(failed.stderr), failed.stderr);
});

Deno.test("edge-lock proxy needs no credentials, prints only the two variables, and ends on a signal", async () => {
  await using proxy = new Child("src/cli/main.ts", { args: ["proxy", "--token", "t"] });
  const [, port] = await proxy.says(/^\w+_URL=http:\/\/127\.0\.0\.1:(\d+)\n\w+_TOKEN=t\n/);
  assert(await isListening(Number(port)));
  proxy.kill("SIGTERM");
  assertEquals([await proxy.code, proxy.stdout.split("\n").length], [0, 3]);
  assertMatch((await runToEnd("src/cli/main.ts", { args: ["proxy", "--help"] })).stdout, /not for production/);
});

async function isListening(port: number): Promise<boolean> {
  return await Deno.connect({ hostname: "127.0.0.1", port }).then((socket) => (socket.close(), true), () => false);
}

Deno.test("a proxy's redis-server ends with the process, however that ends", { ignore: !hasRedisServer }, async () => {
  await Promise.all(["exit", "throw", "reject", "SIGTERM", "SIGKILL"].map(async (ending) => {
    await using child = new Child("test/fixtures/unclosed_proxy.ts", { args: [ending] });
    const [, port] = await child.says(/redis:\/\/127\.0\.0\.1:(\d+)\n/);
    await child.code;
    await until(async () => !await isListening(Number(port)));
  }));
});
