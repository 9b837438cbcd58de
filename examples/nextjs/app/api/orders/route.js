import { idempotent } from "edge-lock/fetch";
import { redirect } from "next/navigation";
import { locker, redis } from "../../counter.js";

// `redirect` throws. That counts as the response, so a duplicate is sent to the same order.
export const POST = idempotent({ locker, scope: "guest", required: true, wait: 5_000 }, async () => {
  redirect(`/?order=${await redis.incr("orders")}`);
});
