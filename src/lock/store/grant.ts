import type { Anchor, Claim, Grant, GrantMessage, Term } from "./protocol.ts";

/** Moves an expiry from the store's clock to ours. */
export function toTerm({ expires, final }: { expires: number; final?: boolean }, { sent, now }: Anchor): Term {
  return { from: sent, span: expires - now, final };
}

export function toGrant(message: GrantMessage, claim: Claim, token: string, anchor: Anchor): Grant {
  const { slot, provisional, spareFences, outcome, indexes, extended } = message;
  const keys = indexes?.map((index) => claim.keys[index - 1]) ?? claim.keys;
  return {
    status: "granted",
    keys,
    token,
    fence: Number(message.fence),
    rest: keys.length < claim.keys.length ? claim.keys.filter((key) => !keys.includes(key)) : undefined,
    slot,
    term: toTerm(message, anchor),
    provisional,
    spareFences,
    extended: extended && Object.entries(extended).map(([id, note]) => ({ ...note, id, term: toTerm(note, anchor) })),
    outcome,
  };
}
