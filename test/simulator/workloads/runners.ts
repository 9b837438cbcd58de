import type { Run } from "../run.ts";

/** Checks that a lease whose step has ended never runs it again. `runnerAt` reads the running lease from a Redis key. */
export function watchRunners(
  { scene, trace }: Run,
  names: RegExp,
  runnerAt: (name: string) => Promise<string | undefined>,
): void {
  const runners = new Map<string, string | undefined>();
  const ended = new Set<string | undefined>();
  scene.store.observers.push(async ({ keys }) => {
    for (const name of keys.filter((name) => names.test(name))) {
      const runner = await runnerAt(name);
      trace.require(!runner || !ended.has(runner), "a step that has ended does not begin again", () => runner);
      if (!runner) ended.add(runners.get(name));
      runners.set(name, runner);
    }
  });
}
