import { connect, count } from "./counter.js";

export default function Page() {
  async function countOnce() {
    "use server";
    const { redis, locker } = connect();
    await locker.withLock("counter", (lease) => count(redis, lease));
  }
  return (
    <form action={countOnce}>
      <button type="submit">Count</button>
    </form>
  );
}
