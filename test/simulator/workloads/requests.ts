import { idempotencyOf, idempotent } from "edge-lock/fetch";
import { sleep } from "../../support/wait.ts";
import type { Run, Workload } from "../run.ts";
import type { Process } from "../scene.ts";
import { watchRunners } from "./runners.ts";

/** A body that has a pause in the middle. */
function slowly(text: string, pause: number): ReadableStream<Uint8Array> {
  const bytes = new TextEncoder().encode(text);
  return new ReadableStream({
    async start(body) {
      body.enqueue(bytes.slice(0, 3));
      await sleep(pause);
      try {
        body.enqueue(bytes.slice(3));
        body.close();
      } catch { /* The guard has cancelled it, after a loss. */ }
    },
  });
}

/** Duplicates of a few requests, through `idempotent`. */
export function requests(run: Run): Workload {
  const { scene, trace } = run;
  const { chance, pick, spread, below } = scene.random;
  const attempts = new Map<string, number[]>();
  const successes = new Map<string, string[]>();
  const replayed = new Map<string, string>();
  const streamed = new Set<string>();
  let sent = 0;

  watchRunners(run, /#response:/, async (name) => {
    const head = /{.*/.exec(await scene.store.command("GET", name) ?? "");
    const { state, by } = JSON.parse(head?.[0] ?? "{}");
    return state === "running" ? by : undefined;
  });

  async function send(process: Process, key: string, wait: number): Promise<number | undefined> {
    const guarded = idempotent({ locker: process.locker, scope: "all", ttl: run.ttl(), wait }, async (request) => {
      const { lease, attempt } = idempotencyOf(request)!;
      using _ = run.section(process, lease, `handles ${key}, attempt ${attempt}`);
      const earlier = attempts.get(key) ?? [];
      if (lease.remaining) {
        trace.require(!replayed.has(key), "a stored response is final", () => key);
        trace.require(attempt > 1 || !earlier.length, "a repeat is told so", () => ({ key, earlier }));
        attempts.set(key, [...earlier, attempt]);
      }
      await run.work();
      if (run.isStormy && chance(0.1)) throw run.failure;
      if (run.isStormy && chance(0.1)) return new Response("refused", { status: 400 });
      const body = `${key} at ${scene.now}`;
      successes.set(key, [...successes.get(key) ?? [], body]);
      if (!chance(0.25)) return new Response(body);
      streamed.add(key);
      return new Response(slowly(body, spread(1, 2_000)), { headers: { "Content-Type": "text/plain" } });
    });
    const request = new Request("http://app.invalid/", { method: "POST", headers: { "Idempotency-Key": key } });
    const response = await guarded(request).catch(run.expected);
    const body = await response?.text();
    trace.note(`${key} is answered ${response?.status}: ${body}`);
    if (response?.headers.has("Idempotent-Replayed")) {
      const isSame = successes.get(key)?.includes(body!) && (replayed.get(key) ?? body) === body;
      trace.require(isSame, "duplicates get one response", () => ({ body, before: replayed.get(key) }));
      replayed.set(key, body!);
    }
    return response?.status;
  }

  return {
    async act(actor) {
      await sleep(spread(1, 1_000));
      await send(actor, `key-${Math.floor(sent++ / 4) + below(2)}`, pick([0, 500, 15_000]));
    },

    async settle(process) {
      for (const key of [...attempts.keys()].slice(-5)) {
        const status = await send(process, key, 700_000);
        const isCutShort = status === 410 && streamed.has(key) && !run.isCalm;
        trace.require(status === 200 || isCutShort, "a crash does not block a key", () => key);
      }
      const repeated = [...successes.values()].find(({ length }) => length > 1);
      trace.require(!run.isCalm || !repeated, "a handler succeeds once", () => repeated);
    },
  };
}
