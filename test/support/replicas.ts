import { assert, assertEquals } from "@std/assert";
import * as current from "../../mod.ts";
import { inScene, type Process } from "../simulator/scene.ts";
import { hasHistory, type Library, released } from "./released.ts";

/** One request of an app that makes a client for each. */
export type Caller = Pick<Process, "library" | "redis" | "locker">;

/** Has someone write "written", and gives what the callers that went on after it read. A process makes its callers. */
type Play = (newProcess: () => () => Caller) => Promise<unknown[]>;

function rowsOf(library: Library, play: Play, workers: boolean): Promise<unknown[]> {
  return inScene({ syncTokens: true, workers }, (scene) =>
    play(() => {
      const { link, connect } = scene.process({ library });
      link.fate = () => ({ lag: 60_000 });
      return () => ({ library, ...connect() });
    }));
}

/** A test on virtual time and replicas that lag. To show that it can fail, it expects any stale read that 574e9ff had. */
export function freshReadsTest(when: string, play: Play, { wasStale = true } = {}): void {
  Deno.test(`a caller reads nothing stale ${when}`, async () => {
    for (const workers of [false, true]) {
      assertEquals(new Set(await rowsOf(current, play, workers)), new Set(["written"]));
    }
    if (wasStale && hasHistory) assert((await rowsOf(await released("574e9ff"), play, false)).includes(null));
  });
}
