import { idempotent } from "edge-lock/fetch";
import { connect } from "../../counter.js";

const locker = () => connect().locker;

// A real app's scope is the id of the user who has signed in.
export const POST = idempotent({ locker, scope: "guest", required: true, wait: 5_000 }, () => {
  // A crash here runs this again. So a real payment needs a unique row, or an idempotency key at its provider.
  return Response.json({ payment: crypto.randomUUID() }, { status: 201 });
});
