import { assertEquals, assertMatch } from "@std/assert";
import { Buffer } from "node:buffer";
import { runToEnd } from "../support/process.ts";
import { test } from "../support/world.ts";

const FOUND = { code: 0, stdout: "No locks.\n", stderr: "" };

async function listWith(files: Record<string, string | Uint8Array>, env = {}, ...flags: string[]) {
  const cwd = await Deno.makeTempDir();
  for (const [name, content] of Object.entries(files)) await Deno.writeFile(`${cwd}/${name}`, Buffer.from(content));
  return await runToEnd("src/cli/main.ts", { args: ["list", ...flags], cwd, env })
    .finally(() => Deno.remove(cwd, { recursive: true }));
}

test("a .env is read as editors really save it", async ({ proxy: { url, token } }) => {
  const bare = `\ufeffUPSTASH_REDIS_REST_URL=${url} \r\nUPSTASH_REDIS_REST_TOKEN=${token}\r\n`;
  const files = [
    `# local\r\nexport UPSTASH_REDIS_REST_URL="${url}" # note\r\n\r\n  UPSTASH_REDIS_REST_TOKEN = '${token}'`,
    `A="open\n   \nUPSTASH_REDIS_REST_URL="${url}"\n\t\n  # b=c\nstray words\nB=\nUPSTASH_REDIS_REST_TOKEN=${token}`,
    `${bare}KEY="one\nUPSTASH_REDIS_REST_TOKEN=inside\n"`,
    Buffer.from(bare, "utf16le"),
    Buffer.from(bare, "utf16le").swap16(),
  ];
  for (const file of files) assertEquals(await listWith({ ".env": file }), FOUND);
});

test("each name that the SDK takes is found in each usual place", async ({ proxy: { url, token } }) => {
  const vercel = `KV_REST_API_URL=${url}\nKV_REST_API_TOKEN=${token}`;
  const upstash = vercel.replaceAll("KV_REST_API", "UPSTASH_REDIS_REST");
  const wrong = `UPSTASH_REDIS_REST_URL=${url}/other\nUPSTASH_REDIS_REST_TOKEN=wrong`;
  assertEquals(await listWith({ ".dev.vars": wrong }, { KV_REST_API_URL: url, KV_REST_API_TOKEN: token }), FOUND);
  assertEquals(await listWith({ ".env": "UPSTASH_REDIS_REST_TOKEN=stale", ".env.local": vercel }), FOUND);
  assertEquals(await listWith({ ".dev.vars": upstash }), FOUND);
  assertEquals(await listWith({ ".env": wrong, "named": vercel }, {}, "--dotenv", "named"), FOUND);

  const both = await listWith({ ".env": upstash, ".env.local": wrong });
  assertEquals(both.stdout, FOUND.stdout);
  assertMatch(both.stderr, /using \w+ in \.env, though \w+ in \.env\.local differs/);
  assertMatch((await listWith({})).stderr, /KV_REST_API_URL; looked in the environment, .env, .env.local, .dev.vars/);
  assertMatch((await listWith({ ".dev.vars": `${vercel}x` })).stderr, /refused the token \(KV_\w+ in \.dev\.vars\)/);
});

test("REDIS_URL is found in a file, and a warning says when it was passed over", async ({ env, proxy }) => {
  assertEquals(await listWith({ ".env.local": `REDIS_URL="${proxy.redisUrl}"` }), FOUND);
  const rest = Object.entries(env).map((pair) => pair.join("=")).join("\n");
  const { stdout, stderr } = await listWith({ ".env": rest }, { REDIS_URL: proxy.redisUrl });
  assertEquals(stdout, FOUND.stdout);
  assertMatch(stderr, /using \w+ in \.env, and not REDIS_URL in the environment/);
});
