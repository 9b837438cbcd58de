import { sleep, times } from "../test/support/wait.ts";
import { columns } from "./report.ts";
import { lockerOn, type Rig, startRig } from "./rig.ts";

let aliases = 0;

/** Callers in one process share a wait by the database's URL. So a Locker with an alias shares nothing. */
const apart = ({ token }: Rig) => lockerOn({ url: `http://alias-${aliases++}.invalid`, token });

function resolveAliases({ url }: Rig): Disposable {
  const { fetch } = globalThis;
  globalThis.fetch = (input, init) => fetch(String(input).replace(/^http:\/\/alias-\d+\.invalid/, url), init);
  return { [Symbol.dispose]: () => globalThis.fetch = fetch };
}

async function stampede(rig: Rig, callers: number, processes: number) {
  const [key, lockers] = [crypto.randomUUID(), times(processes, () => apart(rig))];
  // Each has learnt that the store knows the scripts.
  await Promise.all(lockers.map((locker) => locker.once(`${key} warm`, () => sleep(200))));
  let [computed, failed] = [0, 0];
  const compute = () => sleep(1_000).then(() => ++computed);
  const { billed, scriptMicroseconds } = await rig.cost(() =>
    Promise.all(times(callers, (i) => lockers[i % processes].once(key, compute).catch(() => failed++)))
  );
  return {
    "computations": computed,
    "failed": failed,
    "billed commands a caller": (billed / callers).toFixed(2),
    "script time a caller (µs)": Math.round(scriptMicroseconds / callers),
  };
}

export async function stampedes(): Promise<string> {
  await using rig = await startRig(20);
  using _ = resolveAliases(rig);
  return [
    await columns("callers of `once` in 8 processes", [200, 2_000], (count) => stampede(rig, count, 8)),
    await columns("callers that share nothing", [20, 200], (count) => stampede(rig, count, count)),
  ].join("\n\n");
}
