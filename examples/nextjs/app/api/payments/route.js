import { idempotent } from "edge-lock/fetch";
import { locker } from "../../counter.js";

// A real app's scope is the id of the user who has signed in.
export const POST = idempotent({ locker, scope: "guest", required: true, wait: 5_000 }, () => {
  return Response.json({ payment: crypto.randomUUID() }, { status: 201 });
});
