// A user's data under the lock, on replicas that always lag.
import { type Access, answerOf, type Bank, checkBooks, NoAnswer, staleReads, Teller } from "../../support/ledger.ts";
import { sleep } from "../../support/wait.ts";
import type { Link } from "../network.ts";
import type { Plan, Upset } from "../plan.ts";
import type { Actor, Run, Workload } from "../run.ts";

/** With only these, no lease is lost and no write comes late, so the user needs no fencing token. */
const HARMLESS: Upset[] = ["jitter", "stale reads", "streams"];

/** Half of the runs have only harmless upsets, and an eighth have a quorum. */
export function ledgerPlan({ upsets }: Plan, seed: number): Partial<Plan> {
  const turn = Math.floor(seed / 10);
  return {
    syncTokens: true,
    // A quorum has no queue, and many callers would do little but retry.
    ...turn % 16 < 2 && { stores: 3, callers: 3, callsEach: 10 },
    upsets: turn % 2 ? upsets : upsets.filter((upset) => HARMLESS.includes(upset)),
  };
}

export function ledger(run: Run, only?: Bank): Workload {
  const { scene, plan, trace } = run;
  const { chance, pick, spread } = scene.random;
  const bank = only ?? (plan.stores > 1 ? "quorum" : pick(["whole", "whole", "split", "busy"] as const));
  const isFenced = run.has("force") && chance(0.5) || plan.upsets.some((upset) => !HARMLESS.includes(upset));
  const roundTrip = 1.25 * Math.max(...plan.roundTrips) + 400;
  const ttl = Math.max(run.ttl(), isFenced ? 0 : 10 * roundTrip);
  const accesses: Access[] = [];
  const forced = new Set<number>();
  const lagging = new Set<Link>();
  const onViolation = (promise: string, detail: unknown) => trace.require(false, promise, () => detail);

  function lag(link: Link): void {
    if (lagging.has(link)) return;
    lagging.add(link);
    const { fate } = link;
    // The user's own scripts are not written to survive a kill.
    link.fate = (request) => ({
      ...fate(request),
      lag: spread(100, 20_000),
      ...request.text.includes(":fence") && { killAfter: undefined },
    });
  }

  function transfer({ name, connect }: Actor): Promise<void> {
    return new Teller({
      bank,
      isFenced,
      forces: isFenced ? 0.5 : 0,
      random: scene.random,
      connect,
      terms: () => ({ ttl, wait: 60_000 }),
      roundTrip,
      now: () => scene.now,
      onSection({ token, fence }, what) {
        trace.sections++;
        trace.note(`${name} ${what}, ${token.slice(0, 4)} with the fence ${fence}`);
      },
      onAccess: (access) => accesses.push(access),
      onForce(fence) {
        forced.add(fence);
        trace.note(`${name} forces ${fence}`);
      },
      onViolation,
    }).serve();
  }

  /** Whoever is handed a value of `once`, or passes a latch, sees what was written before. */
  async function handOff(actor: Actor): Promise<void> {
    const { redis, locker } = actor.connect();
    const key = `ledger:hand-off:${Math.floor(scene.now / (20 * roundTrip))}`;
    const write = (name: string, via = redis) => answerOf(via.set(name, 1, { px: 86_400_000 }), 4 * roundTrip);
    const expectWritten = async (name: string) => {
      const found = await answerOf(redis.get(name), 4 * roundTrip);
      trace.require(found, "a hand-off shows what was written before it", () => `${actor.name}: ${name}`);
    };
    trace.note(`${actor.name} joins ${key}`);
    if (chance(0.5)) {
      let isOwn = false;
      await locker.once(key, async () => {
        trace.sections++;
        isOwn = true;
        await write(`${key}:computed`);
        return 1;
      }, { ttl, wait: 60_000, keep: 3_600_000 });
      return isOwn ? undefined : await expectWritten(`${key}:computed`);
    }
    const counting = sleep(spread(1, 4 * roundTrip)).then(async () => {
      const other = actor.connect();
      await write(`${key}:counted`, other.redis);
      await other.locker.latch(key, { count: 1 }).countDown(1);
    });
    const waiting = locker.latch(key, { count: 1 }).wait({ wait: 60_000 }).then(() => expectWritten(`${key}:counted`));
    await Promise.all([counting.catch(expected), waiting.catch(expected)]);
  }

  function expected(error: Error): void {
    if (error instanceof NoAnswer) trace.require(isFenced, "calls succeed", () => `${error.cause}`);
    else run.expected(error);
  }

  return {
    async act(actor) {
      lag(actor.link);
      await sleep(spread(1, 4 * roundTrip));
      await (bank === "whole" && !only && chance(0.2) ? handOff(actor) : transfer(actor)).catch(expected);
    },

    async settle() {
      await checkBooks(bank, (...command) => scene.store.command(...command), onViolation);
      // A holder that was forced out, and a neighbour to which it passes its turn, write while the next one reads.
      const wasForced = ({ type, fence }: Access) =>
        type === "wrote" && (forced.has(fence) || bank === "busy" && forced.size);
      const [stale] = staleReads(accesses.filter((access) => !wasForced(access)));
      trace.require(!stale, "a holder sees what earlier holders wrote", () => stale);
    },
  };
}
