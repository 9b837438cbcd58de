/** A source of chance that a seed repeats exactly. */
export function seeded(seed: number) {
  let state = Math.imul(seed + 1, 0x9e3779b1) >>> 0;
  const next = () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return (Math.imul(state ^ state >>> 15, 0x2c1b3c6d) >>> 0) / 2 ** 32;
  };
  const below = (bound: number) => Math.floor(next() * bound);
  return {
    next,
    below,
    chance: (p: number) => next() < p,
    pick: <T>(items: readonly T[]) => items[below(items.length)],
    /** A whole number for which each order of magnitude is as likely as the next. */
    spread: (least: number, most: number) => Math.round(least * (most / least) ** next()),
  };
}

export type Random = ReturnType<typeof seeded>;
