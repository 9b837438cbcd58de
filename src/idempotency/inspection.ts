// What became of one idempotency key, for the command line.
import { REQUEST_READ } from "../generated/idempotency.ts";
import { type Engine, soleDatabase } from "../lock/engine.ts";
import { requestId } from "./identity.ts";
import { namesOf } from "./stored_request.ts";

/** As in lua/request_begin.lua: how long a stream that an earlier release began, with no lease, counts as flowing. */
const UNLEASED_STREAM = 30_000;

/**
 * - `unknown`: no such request came, or it has been forgotten.
 * - `running`: its handler is at work.
 * - `abandoned`: its handler began, and its lease ended with no outcome.
 * - `failed`: it ended with an error, or a response that is not final.
 * - `streaming`: its response is final, and is still on its way.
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
  leased?: true;
  code?: string;
}

function stateOf(stored: NonNullable<Head["state"]>, hasBroken: boolean): RequestState {
  if (hasBroken) return stored === "running" ? "abandoned" : "unkept";
  return stored === "free" ? "failed" : stored === "done" ? "stored" : stored;
}

/** It changes nothing, and reads neither the response's headers nor its body. */
export async function inspectRequest(engine: Engine, scope: string, key: string): Promise<RequestInfo> {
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
  if (!head.state) {
    return { scope, key, state: "unknown", status: null, attempt: null, age: null, remaining: null, lock };
  }
  return {
    scope,
    key,
    state: stateOf(head.state, hasBroken),
    status: head.code ? Number(head.code) : null,
    attempt: head.attempt,
    age: Math.max(head.now - head.at, 0),
    remaining: head.left,
    lock,
  };
}
