import type { Test } from "./runner.ts";

export interface TimedTest extends Test {
  ms: number;
}

/** The parts of test/, each with the source files that it is nearest to. */
const NEAR: Record<string, RegExp> = {
  "protocol/": /src\/lock|lua\/(lock|crowd|fast)|renew|release|database/,
  "protocol/crowds": /crowd|slots/,
  "protocol/local": /local_turn/,
  "protocol/pace": /lock\/(pace|listening|wait)|standing/,
  "protocol/requests": /rest|failure|knowledge|waves/,
  "protocol/streams": /channels|stream/,
  "family/quorum": /quorum/,
  "faults/": /rest|failure|knowledge|client/,
  "coordination/once": /once|cache|contend/,
  "coordination/burst": /burst/,
  "coordination/debounce": /burst/,
  "jobs/": /job/,
  "http/": /request_|steps\/request|responses/,
  "observe/": /stats|inspect|snapshot|events/,
  "cli/doctor": /probe/,
};

/** Puts first the tests that are most likely to fail for the time that they take. It learns from each failure. */
export class Ranking {
  #kills = new Map<string, string[]>();

  constructor(private tests: TimedTest[]) {}

  order(source: string): TimedTest[] {
    const worth = ({ file, name, ms }: TimedTest) => {
      const killed = this.#kills.get(name) ?? [];
      const { length: nearness } = Object.entries(NEAR).filter(([part, sources]) =>
        file.startsWith(part) && sources.test(source)
      );
      const chance = 1 + 20 * nearness + 2 * killed.length + 50 * killed.filter((each) => each === source).length;
      return chance / (ms + 100);
    };
    return this.tests.toSorted((a, b) => worth(b) - worth(a));
  }

  learn(source: string, { name }: Test): void {
    this.#kills.set(name, [...this.#kills.get(name) ?? [], source]);
  }
}
