import type { Test } from "./runner.ts";

export interface TimedTest extends Test {
  ms: number;
}

/** One for a test of the source file's own feature, and one for a word that their names share. */
function nearnessOf(test: string, source: string): number {
  const [feature, ...rest] = source.replace(/^src\/|\.\w+$/g, "").split("/");
  return Number(test.startsWith(`${feature}/`)) + Number(rest.at(-1)!.split("_").some((word) => test.includes(word)));
}

/** Puts first the tests that are most likely to fail for the time that they take. It learns from each failure. */
export class Ranking {
  #kills = new Map<string, string[]>();

  /** `budget` is how many milliseconds of tests one mutant gets. */
  constructor(private tests: TimedTest[], private budget: number) {}

  order(source: string): TimedTest[] {
    const worth = ({ file, name, ms }: TimedTest) => {
      const killed = this.#kills.get(name) ?? [];
      const nearness = nearnessOf(file, source);
      const chance = 1 + 20 * nearness + 2 * killed.length + 50 * killed.filter((each) => each === source).length;
      return chance / (ms + 100);
    };
    let spent = 0;
    return this.tests.toSorted((a, b) => worth(b) - worth(a)).filter(({ ms }) => (spent += ms) <= this.budget);
  }

  learn(source: string, { name }: Test): void {
    this.#kills.set(name, [...this.#kills.get(name) ?? [], source]);
  }
}
