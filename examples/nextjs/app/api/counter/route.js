import { leaseOf, serialize } from "edge-lock/fetch";
import { count, locker } from "../../counter.js";

export const POST = serialize({ locker, key: "counter" }, async (request) => {
  return Response.json({ count: await count(leaseOf(request)) });
});
