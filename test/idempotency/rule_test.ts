// The rule of docs/idempotent.md, on apps that are made up at random. STACKS=5000 SEED=1 tries more of them.
import { assertEquals } from "@std/assert";
import type { Context } from "hono";
import type { Locker } from "../../mod.ts";
import { post } from "../http/support.ts";
import { seeded } from "../support/random.ts";
import { virtualTest } from "../support/virtual.ts";
import { Overlap, sleep, times } from "../support/wait.ts";
import { type App, ENDINGS, fetchApp, honoApp, type Kit, loadHono, makeUp, type Stack, TIMEOUT } from "./stacks.ts";

const STACKS = Number(Deno.env.get("STACKS") ?? 60);
const SEED = Number(Deno.env.get("SEED") ?? 0);
const TTL = 10_000;
const GUARD = /idempotent|serialize/;

/** The status, with a star for a replay, and the `Location` or the body as a client would decode it. */
async function send(app: App): Promise<string> {
  const headers = { "Accept-Encoding": "gzip", "Content-Type": "application/json" };
  const response = await app(post("/", { headers, body: "{}" }));
  const isGzip = response.headers.get("content-encoding") === "gzip";
  const body = isGzip ? response.body?.pipeThrough(new DecompressionStream("gzip")) : response.body;
  const text = await new Response(body).text().catch(() => "an unreadable body");
  const isReplay = response.headers.has("idempotent-replayed");
  if (isReplay && response.headers.has("x-failed")) return "a replay with the headers of an error";
  return `${response.status}${isReplay ? "*" : ""} ${response.headers.get("location") ?? text}`;
}

/** Sends a request, and retries it at once, when its handler has long ended, and after a `ttl`. */
async function play(stack: Stack, kit: Kit | undefined, locker: Locker, key: string) {
  const overlap = new Overlap();
  let runs = 0;
  const handler = async (c: Context) => {
    const isFirst = ++runs === 1;
    if (!isFirst || stack.takes) await overlap.during(isFirst ? stack.takes : 1);
    return isFirst && !stack.isBusy ? await ENDINGS[stack.ending].end(c, kit!) : new Response("again");
  };
  const app = kit ? honoApp(stack, kit, locker, key, handler) : fetchApp(stack, locker, key, handler);
  if (stack.isBusy) await locker.acquire(key, { ttl: 2_000, renew: false });
  const replies = await Array.fromAsync([0, 0, 3_000, TTL], (ms) => sleep(ms).then(() => send(app)));
  return { replies, runs, together: overlap.most };
}

/** Which part of the rule was broken, if any. */
function findFault(stack: Stack, hasHono: boolean, { replies, runs, together }: Awaited<ReturnType<typeof play>>) {
  const { gives, isUnseen, isDoubtful } = ENDINGS[stack.ending];
  const [, , soon, last] = replies;
  const timeoutAt = stack.layers.findIndex((name) => name.startsWith("timeout"));
  const isTimeoutLater = timeoutAt > stack.layers.indexOf("idempotent");
  const mayTimeOut = hasHono && timeoutAt >= 0 && stack.takes > 20;
  const isLost = mayTimeOut && isUnseen && last.startsWith("410");

  if (together > 1) return "two runs overlapped";
  if (stack.isBusy) return runs === 1 && /^200\*? again$/.test(last) ? undefined : "a refusal was stored";
  if (!gives) {
    // The failure and the timeout meet while `onError` is at work on one of them.
    const hasSlowOnError = [stack.onError, stack.subApp?.onError].includes("async");
    const isOverrun = mayTimeOut && hasSlowOnError && Math.abs(stack.takes - TIMEOUT) < 100 && last.startsWith("410");
    if (isLost || isOverrun) return runs === 1 ? undefined : "a final request ran again";
    if (runs !== 2 || !last.endsWith(" again")) return "the retry of a failure did not run";
    const isAlone = stack.layers.slice(stack.layers.indexOf("idempotent")).every((name) => GUARD.test(name));
    const mayWait = isDoubtful && (!isAlone || stack.ending === "throws 504") ||
      mayTimeOut && (isTimeoutLater || stack.takes < 800);
    return mayWait || soon.endsWith(" again") ? undefined : "the retry of a failure had to wait";
  }
  // The manual lists these among what can run twice.
  const isCloseToOddTimeout = mayTimeOut && stack.takes < 800 && /429|returns/.test(stack.layers[timeoutAt]);
  const isUnnoticed = isCloseToOddTimeout && (isUnseen || stack.takes < TIMEOUT) ||
    mayTimeOut && isTimeoutLater && isUnseen;
  if (runs > 1) return isUnnoticed ? undefined : "a success ran again";
  const mayBeUnkept = isLost || mayTimeOut && stack.takes < TIMEOUT && last.startsWith("410");
  return last === gives.replace(" ", "* ") || mayBeUnkept ? undefined : "a success was not replayed as it was";
}

const KITS: Record<string, Kit | undefined> = { "the fetch wrappers": undefined };
for (const version of ["4.0.0", "4.10.0", "^4.13.0", "^5.0.0"]) KITS[`Hono ${version}`] = await loadHono(version);

/** Stacks that once broke the rule, and that chance is slow to find. */
const KNOWN: Partial<Stack>[] = [
  { layers: ["timeout", "idempotent"], onError: "c.status", ending: "c.json" },
  { layers: ["timeout", "idempotent"], ending: "c.redirect" },
  { layers: ["compress", "timeout", "idempotent"], onError: "c.status", ending: "c.json" },
  { layers: ["timeout 500", "idempotent", "etag"], ending: "Response" },
  { layers: ["timeout", "idempotent", "stamps"], ending: "throws TypeError" },
  { layers: [...times(4, () => "waits after"), "timeout", "idempotent"], ending: "Response", takes: 340 },
  { layers: [...times(4, () => "waits after"), "timeout 500", "idempotent", "etag"], ending: "Response", takes: 333 },
  { layers: ["idempotent", "timeout 500", "waits after"], takes: 283 },
  { layers: ["idempotent", "validator", "waits after"], ending: "throws 502", takes: 20 },
  { layers: ["cors", "idempotent", "passes on", "validator", "waits after"], ending: "throws 504", takes: 20 },
  { layers: ["idempotent", "serialize"], subApp: { from: 1, onError: "async" }, ending: "throws 503", takes: 20 },
  { layers: ["timeout", "idempotent"], ending: "throws", takes: 281 },
  { layers: ["idempotent", "validator", "serialize"], ending: "throws 504", takes: 20 },
  { layers: ["idempotent", "waits after"], subApp: { from: 0, onError: "plain" }, ending: "throws 504", takes: 20 },
  { layers: ["idempotent", "timeout 500"], onError: "async", ending: "c.json", takes: 320 },
  { layers: ["idempotent", "timeout"], ending: "c.json" },
  { layers: ["idempotent", "serialize"], isBusy: true },
  { layers: ["timeout", "idempotent", "serialize"], isBusy: true },
];

for (const [i, [name, kit]] of Object.entries(KITS).entries()) {
  virtualTest(
    `${name}: whatever stands around it, a success runs once, and a failure or a refusal is retried`,
    async (scene) => {
      const { locker } = scene.process();
      const random = seeded(SEED * 10 + i);
      const usual: Stack = { layers: [], onError: "c.text", ending: "c.json", takes: 800, isBusy: false };
      const stacks = [
        ...kit ? KNOWN.map((known) => ({ ...usual, ...known })) : [],
        ...times(STACKS, () => makeUp(random, !!kit)),
      ];
      const faults = [];
      for (const [key, stack] of stacks.entries()) {
        const played = await play(stack.isBusy ? { ...stack, takes: 0 } : stack, kit, locker, `${key}`);
        const fault = findFault(stack, !!kit, played);
        const replies = played.replies.map((reply) => reply.slice(0, 20));
        if (fault) faults.push(`${fault}: ${JSON.stringify({ ...stack, ...played, replies })}`);
      }
      assertEquals(faults.join("\n"), "");
    },
  );
}
