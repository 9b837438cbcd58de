import type { Context, Next } from "hono";
import type { HeldLease } from "../lock/held_lease.ts";
import { followBody, shouldFollow } from "./body.ts";
import type { SerializeOptions } from "./options.ts";
import { rememberHeaders, replaceResponse } from "./responses.ts";

/** Workers end background work 30 s after a hang-up, and the release has to come before that. */
const DRAIN = 25_000;

interface Section extends Pick<SerializeOptions, "hold" | "drain" | "onLost"> {
  /** Whether the response waits for the release. */
  awaitRelease: boolean;
  /** Called when nothing of the section is left to run. */
  done(): void;
}

/** Runs the rest of the route with `lease` as `c.var.lease`, and then gives outer middleware its own lease back. */
export async function runWith(c: Context, next: Next, lease: HeldLease): Promise<void> {
  const outer = c.get("lease");
  c.set("lease", lease);
  try {
    await next();
  } finally {
    if (outer) c.set("lease", outer);
  }
}

/** Runs the handler under the lease, releases when the handler or its body ends, and reports a loss. */
export async function runSection(c: Context, next: Next, lease: HeldLease, section: Section): Promise<void> {
  const release = async () => {
    const disposed = lease[Symbol.asyncDispose]();
    lease.finish().then(section.done);
    if (section.awaitRelease) await disposed;
  };
  const discardResponse = rememberHeaders(c);
  let following = false;
  try {
    await runWith(c, next, lease);
    // Hono's `timeout()`, placed after this middleware, returns while the handler runs on.
    if ((c.error as { status?: number } | undefined)?.status === 504) lease.forfeit("the handler timed out");
    if (lease.remaining && shouldFollow(c, section.hold)) {
      followBody(c, lease, section.drain ?? DRAIN, (cutOff) => {
        if (cutOff) lease.forfeit("the client left, and the response did not end");
        return release();
      });
      following = true;
    }
  } finally {
    if (!following) await release();
  }
  // A handler's own error has already been through `app.onError`, and says more than the loss.
  const { loss } = lease;
  if (!loss || c.error) return;
  discardResponse();
  if (!section.onLost) throw loss;
  replaceResponse(c, await section.onLost(c, loss));
}
