// What became of one idempotency key, for the command line.
import { REQUEST_READ } from "../generated/idempotency.ts";
import { type Engine, soleDatabase } from "../lock/engine.ts";
import { hexDigest } from "../support/hash.ts";

/**
 * - `unknown`: no such request came, or it has been forgotten.
 * - `running`: its handler is at work.
 * - `abandoned`: its handler began, and its lease ended with no outcome.
 * - `failed`: it ended with an error, or a response that is not final.
 * - `streaming`: its response is final, and was still on its way.
 * - `stored`: its response is final, and kept.
 * - `unkept`: its response is final, and could not be kept.
 */
export type RequestState = "unknown" | "running" | "abandoned" | "failed" | "streaming" | "stored" | "unkept";

/** Times are milliseconds. What does not apply is null. */
export interface RequestInfo {
  scope: string;
  key: string;
  state: RequestState;
  /** The stored response's HTTP status. */
  status: number | null;
  attempt: number | null;
  /** Since the attempt began, or if it has ended, since then. */
  age: number | null;
  /** Until Redis forgets the request. */
  remaining: number | null;
  /** The lock that its handler holds. */
  lock: string;
}

interface Head {
  state?: "running" | "free" | "streaming" | "unkept" | "done";
  attempt: number;
  at: number;
  left: number;
  code?: string;
}

const STATES = {
  running: "running",
  free: "failed",
  streaming: "streaming",
  unkept: "unkept",
  done: "stored",
} as const;

/** It changes nothing, and reads neither the response's headers nor its body. */
export async function inspectRequest(engine: Engine, scope: string, key: string): Promise<RequestInfo> {
  const database = soleDatabase(engine, "idempotent");
  const id = await hexDigest("SHA-256", JSON.stringify([scope, key]));
  const lock = `idempotent:${id}`;
  const readHead = () => database.rest.run<Head>(REQUEST_READ, [database.name("response", id)], [], { key: lock });

  let head = await readHead();
  let isAbandoned = false;
  if (head.state === "running" && !(await engine.store.inspect([lock]))[0].holders.length) {
    // The handler may have ended between the two reads.
    const { attempt } = head;
    head = await readHead();
    isAbandoned = head.state === "running" && head.attempt === attempt;
  }
  if (!head.state) {
    return { scope, key, state: "unknown", status: null, attempt: null, age: null, remaining: null, lock };
  }
  return {
    scope,
    key,
    state: isAbandoned ? "abandoned" : STATES[head.state],
    status: head.code ? Number(head.code) : null,
    attempt: head.attempt,
    age: Math.max(head.now - head.at, 0),
    remaining: head.left,
    lock,
  };
}
