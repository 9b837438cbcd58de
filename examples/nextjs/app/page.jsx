import { count, locker } from "./counter.js";

export default function Page() {
  async function countOnce() {
    "use server";
    await locker.withLock("counter", count);
  }
  return (
    <form action={countOnce}>
      <button type="submit">Count</button>
    </form>
  );
}
