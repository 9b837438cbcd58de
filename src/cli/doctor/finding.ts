/** The result of one check. `warn` means that locks work, but slowly. */
export interface Finding {
  verdict: "ok" | "warn" | "fail";
  detail: string;
}

export type Checks = Record<string, () => Finding | Promise<Finding>>;

export const ok = (detail: string): Finding => ({ verdict: "ok", detail });
export const warn = (detail: string): Finding => ({ verdict: "warn", detail });

/** Fails the check unless the two are equal as JSON. */
export function mustBe(what: string, actual: unknown, expected: unknown): void {
  const [found, wanted] = [JSON.stringify(actual), JSON.stringify(expected)];
  if (found !== wanted) throw new Error(`${what}: expected ${wanted}, got ${found}`);
}
