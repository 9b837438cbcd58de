// Stands in for `@std/assert` where JSR cannot be reached. Tests use only what means the same in both.
import node from "node:assert/strict";

// deno-lint-ignore no-explicit-any
type Class<T> = abstract new (...args: any[]) => T;

export function assert(value: unknown, message?: string): asserts value {
  node.ok(value, message ?? "expected a true value");
}

export function assertEquals<T>(actual: T, expected: T, message?: string): void {
  node.deepEqual(actual, expected, message && `${message}: ${Deno.inspect(actual)} is not ${Deno.inspect(expected)}`);
}

export function assertMatch(actual: string, expected: RegExp): void {
  node.match(actual, expected);
}

export function assertThrows<E extends Error>(fn: () => unknown, type: Class<E>, includes = ""): E {
  try {
    fn();
  } catch (error) {
    return matching(error, type, includes);
  }
  node.fail("expected a throw");
}

export function assertRejects<E extends Error>(
  fn: () => PromiseLike<unknown>,
  type: Class<E>,
  includes = "",
): Promise<E> {
  return Promise.resolve(fn()).then(() => node.fail("expected a rejection"), (e) => matching(e, type, includes));
}

function matching<E extends Error>(error: unknown, type: Class<E>, includes: string): E {
  assert(error instanceof type && error.message.includes(includes), `expected ${type.name} "${includes}": ${error}`);
  return error;
}
