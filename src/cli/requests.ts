// `show --idempotency`: what became of one idempotency key.
import { REQUEST_READ } from "../generated/cli.ts";
import { requestId } from "../idempotency/identity.ts";
import { isScope } from "../idempotency/options.ts";
import { namesOf } from "../idempotency/stored_request.ts";
import { type Engine, engineOf, soleDatabase } from "../lock/engine.ts";
import type { Context } from "./connection.ts";
import { display } from "./display.ts";
import { findHints } from "./hints.ts";
import { formatDuration, table } from "./output.ts";

/** As in request_begin.lua: how long a stream that an earlier release began, with no lease, counts as flowing. */
const UNLEASED_STREAM = 30_000;

const MEANINGS = {
  unknown: "No request with this scope and key is on record, so the next one runs the handler.",
  running: "The handler is at work. A duplicate gets 409.",
  abandoned: "The handler began, and crashed or lost its lease. A retry runs it again.",
  failed: "The handler threw, or its response was not final. A retry runs it again.",
  streaming: "The handler has run, and its response is still being sent. A duplicate gets 409.",
  stored: "A duplicate gets the stored response. A different request with this key gets 422.",
  unkept: "The handler has run, and its response could not be kept. A duplicate gets 410.",
};

interface Head {
  state?: "running" | "free" | "streaming" | "unkept" | "done";
  attempt?: number;
  at: number;
  left?: number;
  leased?: true;
  code?: string;
}

export function showRequest(context: Context): Promise<number> {
  const [scope, key] = context.operands;
  isScope("SCOPE", scope);
  return display(context, {
    read: () => inspectRequest(engineOf(context.locker), scope, key),
    isEmpty: ({ state }) => state === "unknown",
    findHints: () => findHints(context),
    render({ state, status, attempt, age, remaining, lock }) {
      const isHeld = state === "running" || state === "streaming";
      const row = [state, status, attempt, formatDuration(age), formatDuration(remaining), isHeld ? lock : null];
      const quotes = state === "unknown" && key[0] === '"' ? " Give a header's key without its double quotes." : "";
      return `${table("STATE STATUS ATTEMPT AGE LEFT LOCK", [row])}\n${MEANINGS[state]}${quotes}`;
    },
  });
}

/** It changes nothing, and reads neither the response's headers nor its body. */
export async function inspectRequest(engine: Engine, scope: string, key: string) {
  const database = soleDatabase(engine, "idempotent");
  const { lockKey: lock, recordName } = namesOf(database, await requestId(scope, key));
  const readHead = () => database.rest.run<Head>(REQUEST_READ, [recordName], [], { key: lock });

  let head = await readHead();
  let hasBroken = head.state === "streaming" && !head.leased && head.now > head.at + UNLEASED_STREAM;
  const needsLease = head.state === "running" || head.leased;
  if (needsLease && !(await engine.store.inspect([lock]))[0].holders.length) {
    // The request may have ended between the two reads.
    const { state, attempt } = head;
    head = await readHead();
    hasBroken = head.state === state && head.attempt === attempt;
  }
  const { state, code, attempt = null, now, at, left: remaining = null } = head;
  // The age counts from when the attempt began, or if it has ended, from then.
  const age = state ? Math.max(now - at, 0) : null;
  const status = code ? Number(code) : null;
  return { scope, key, state: stateOf(state, hasBroken), status, attempt, age, remaining, lock };
}

function stateOf(stored: Head["state"], hasBroken?: boolean): keyof typeof MEANINGS {
  if (hasBroken) return stored === "running" ? "abandoned" : "unkept";
  return stored === "free" ? "failed" : stored === "done" ? "stored" : stored ?? "unknown";
}
