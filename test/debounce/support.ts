import type { DebounceOptions } from "../../mod.ts";
import type { ProcessOptions, Scene } from "../simulator/scene.ts";
import { waiting } from "../support/virtual.ts";

/** Makes processes that share one key of one debounced function, and records what `run` and `onGiveUp` are given. */
export function debouncers(scene: Scene, options: Partial<DebounceOptions<string>> = {}, each: ProcessOptions = {}) {
  const runs: string[] = [];
  const givenUp: [items: string, error: unknown][] = [];
  const process = (own: ProcessOptions = {}) => {
    const process = scene.process({ ...each, ...own });
    const debounced = process.library.debounce<string>(process.locker, {
      name: "chat",
      quiet: 1_000,
      ...options,
      run: (items, context) => (runs.push(items.join("")), options.run?.(items, context)),
      onGiveUp: options.attempts === undefined ? undefined : (items, error, context) => {
        givenUp.push([items.join(""), error]);
        return options.onGiveUp?.(items, error, context);
      },
    });
    return {
      ...process,
      send: (item: string, signal?: AbortSignal) => process.machine.run(() => debounced("k", item, { signal })),
      flush: () => process.machine.run(() => debounced.flush("k")),
      cancel: () => process.machine.run(() => debounced.cancel("k")),
    };
  };
  /** Adds an item, and leaves. */
  const leave = async (item: string) => {
    const leaving = new AbortController();
    await waiting(process().send(item, leaving.signal), 50);
    leaving.abort();
  };
  return { runs, givenUp, process, leave };
}
