export const sleep = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, Math.max(ms, 0)));

/** Waits for a condition, and gives its value. */
export async function until<T>(condition: () => T | Promise<T>, limit = 15_000): Promise<NonNullable<T>> {
  for (const end = performance.now() + limit; performance.now() < end; await sleep(5)) {
    const value = await condition();
    if (value) return value;
  }
  throw new Error(`still false after ${limit} ms: ${condition}`);
}

export function aborted(signal: AbortSignal): Promise<unknown> {
  return until(() => signal.aborted).then(() => signal.reason);
}

export function times<T>(count: number, make: (i: number) => T): T[] {
  return Array.from({ length: count }, (_, i) => make(i));
}

/** Counts how many sections run at once. */
export class Overlap {
  now = 0;
  most = 0;

  async during(ms: number): Promise<void> {
    this.most = Math.max(this.most, ++this.now);
    await sleep(ms);
    this.now--;
  }
}
