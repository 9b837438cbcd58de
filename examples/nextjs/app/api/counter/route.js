import { leaseOf, serialize } from "edge-lock/fetch";
import { connect, count } from "../../counter.js";

export function POST(request) {
  const { redis, locker } = connect();
  const countOnce = serialize({ locker, key: "counter" }, async () => {
    return Response.json({ count: await count(redis, leaseOf(request)) });
  });
  return countOnce(request);
}
