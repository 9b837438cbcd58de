import type { Test } from "./runner.ts";

export interface TimedTest extends Test {
  ms: number;
}

/** The parts of test/, each with the source files that it is nearest to. */
const NEAR: Record<string, RegExp> = {
  "protocol/": /lock|crowd|fast\//,
  "family/": /quorum/,
  "faults/": /rest|failure|knowledge|client|stream/,
  "coordination/": /once|cache|burst|latch|contend/,
  "jobs/": /job/,
  "http/": /request|responses/,
  "observe/": /stats|inspect|snapshot|events/,
  "cli/": /probe/,
};

/** Puts first the tests that are most likely to fail for the time that they take. It learns from each failure. */
export class Ranking {
  #kills = new Map<string, string[]>();

  constructor(private tests: TimedTest[]) {}

  order(source: string): TimedTest[] {
    const worth = ({ file, name, ms }: TimedTest) => {
      const killed = this.#kills.get(name) ?? [];
      const isNear = Object.entries(NEAR).some(([part, sources]) => file.startsWith(part) && sources.test(source));
      const chance = 1 + 5 * Number(isNear) + 3 * killed.length + 50 * killed.filter((each) => each === source).length;
      return chance / (ms + 100);
    };
    return this.tests.toSorted((a, b) => worth(b) - worth(a));
  }

  learn(source: string, { name }: Test): void {
    this.#kills.set(name, [...this.#kills.get(name) ?? [], source]);
  }
}
