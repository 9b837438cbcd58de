// The names of what jobs keep in Redis. A job's name is URL-encoded wherever more follows it, so it has no `:` or `#`,
// and what starts one job's keys never starts another's.

/** The kind of every Redis key of a job, apart from its locks. */
export const JOB_KIND = "job1";

/** The lock that a job's runs hold. */
export function lockKeyOf(name: string, key: string): string {
  return `job:${encodeURIComponent(name)}:${key}`;
}

/** The lock that keeps two deliveries of one envelope apart, where several jobs may run on the key. */
export function envelopeLockKeyOf(name: string, id: string): string {
  return `job:${encodeURIComponent(name)}#${id}`;
}

export function pauseKeyOf(of: "job" | "group", name: string): string {
  return `pause:${of}:${name}`;
}

type Role = "progress" | "claim" | "booking" | "pace" | "unique" | "order" | "expected" | "rate" | "limit" | "schedule";

/** `subject` is an envelope's id, a job's key, or a window's length and key. */
export function stateKeyOf(role: Role, name: string, subject: string): string {
  return `${role}:${encodeURIComponent(name)}:${subject}`;
}

/** The pace of one of a job's `locks`. */
export function lockPaceKeyOf(name: string, lock: string): string {
  return `pace:${encodeURIComponent(name)}#${lock}`;
}

export type ParsedKey =
  | { role: "pause"; of: "job" | "group"; name: string }
  | { role: Role; name: string; subject: string };

/** Undoes `pauseKeyOf` and `stateKeyOf`. Any other text gives undefined. */
export function parseKey(key: string): ParsedKey | undefined {
  const pause = /^pause:(job|group):(.+)$/s.exec(key);
  if (pause) return { role: "pause", of: pause[1] as "job" | "group", name: pause[2] };
  const state = /^(?!pause:)([a-z]+):([^:#]+):(.*)$/s.exec(key);
  try {
    return state ? { role: state[1] as Role, name: decodeURIComponent(state[2]), subject: state[3] } : undefined;
  } catch {
    return undefined;
  }
}
