import type { LockEvent } from "../lock/events.ts";

/** Which part of an acquisition an event ends, if any. */
export function ending(event: LockEvent): "wait" | "hold" | undefined {
  if (event.type === "interrupted") return event.fence === undefined ? "wait" : undefined;
  const step = event.type === "error" ? event.during : event.type;
  if (step === "acquired" || step === "busy" || step === "cancelled" || step === "acquire") return "wait";
  if (step === "released" || step === "lost" || step === "release") return "hold";
}
