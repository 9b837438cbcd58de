import { Lock } from "npm:@upstash/lock@0.2.1";
import { firstLock } from "./program.ts";

export default firstLock(async (redis, id) => {
  const lock = new Lock({ id, redis: redis as never });
  if (!await lock.acquire()) throw new Error("the key was not free");
  await lock.release();
});
