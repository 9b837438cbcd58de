import { throttle, type ThrottleCallOptions, type ThrottleContext, type ThrottleOptions } from "../../mod.ts";
import type { ProcessOptions, Scene } from "../simulator/scene.ts";
import { times } from "../support/wait.ts";

/** The most of some instants, in order, that lie in one span. */
export function mostIn(span: number, instants: number[]): number {
  let first = 0;
  return instants.reduce((most, at, i) => {
    while (instants[first] <= at - span) first++;
    return Math.max(most, i - first + 1);
  }, 0);
}

/** One throttle in three processes, which take its calls in turn. It notes who starts, and when. */
export function shared(scene: Scene, options: Omit<ThrottleOptions, "name">, processOptions?: ProcessOptions) {
  const processes = times(3, () => scene.process(processOptions));
  const throttles = processes.map(({ locker }) => throttle(locker, { name: "api", wait: Infinity, ...options }));
  const [order, starts]: number[][] = [[], []];
  let calls = 0;
  return {
    processes,
    limited: throttles[0],
    order,
    starts,
    requests: () => processes.reduce((sum, { link }) => sum + link.requests, 0),
    call(options?: ThrottleCallOptions, work?: (context: ThrottleContext) => unknown): Promise<unknown> {
      const number = calls++;
      const result = throttles[number % 3]("k", (context) => {
        order.push(number);
        starts.push(scene.now);
        return work?.(context);
      }, options);
      result.catch(() => {});
      return result;
    },
  };
}
