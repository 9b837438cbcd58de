import { isScope } from "../idempotency/options.ts";
import { inspectRequest, type RequestInfo, type RequestState } from "../idempotency/inspection.ts";
import { engineOf } from "../lock/engine.ts";
import type { Locker } from "../locker.ts";
import type { View } from "./display.ts";
import { formatDuration } from "./duration.ts";
import { table } from "./output.ts";

const MEANINGS: Record<RequestState, string> = {
  unknown: "No request with this scope and key is on record, so the next one runs the handler.",
  running: "The handler is at work. A duplicate gets 409.",
  abandoned: "The handler began, and crashed or lost its lease. A retry runs it again.",
  failed: "The handler threw, or its response was not final. A retry runs it again.",
  streaming: "The handler has run, and its response is still being sent. A duplicate gets 409.",
  stored: "A duplicate gets the stored response. A different request with this key gets 422.",
  unkept: "The handler has run, and its response could not be kept. A duplicate gets 410.",
};

export function requestView(locker: Locker, scope: string, key: string): View<RequestInfo> {
  isScope("SCOPE", scope);
  return {
    read: () => inspectRequest(engineOf(locker), scope, key),
    isEmpty: ({ state }) => state === "unknown",
    render({ state, status, attempt, age, remaining, lock }) {
      const times = [age, remaining].map((ms) => ms === null ? "-" : formatDuration(ms));
      const row = [
        state,
        status ?? "-",
        attempt ?? "-",
        ...times,
        state === "running" || state === "streaming" ? lock : "-",
      ];
      const quotes = state === "unknown" && key.startsWith('"')
        ? " Give a header's key without its double quotes."
        : "";
      return `${table(["STATE", "STATUS", "ATTEMPT", "AGE", "LEFT", "LOCK"], [row])}\n${MEANINGS[state]}${quotes}`;
    },
  };
}
