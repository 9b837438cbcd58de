// A tus server whose uploads are locked across all of its instances. README.md explains each choice.
import { FileStore } from "@tus/file-store";
import { Server } from "@tus/server";
import { Redis } from "@upstash/redis";
import { Locker } from "edge-lock";

const locker = new Locker({
  // The uploads are not in Redis, so one client will do, and it needs no sync token.
  redis: Redis.fromEnv({ readYourWrites: false, signal: () => AbortSignal.timeout(5_000) }),
  grace: 20_000,
  wait: 30_000,
  maxHold: 3_600_000,
});

function uploadLock(id, supersede) {
  let lease;
  return {
    async lock(signal, requestRelease) {
      lease = await locker.acquire(`upload:${id}`, { supersede, signal });
      if (lease.signal.aborted) requestRelease();
      else lease.signal.addEventListener("abort", requestRelease);
    },
    unlock: () => lease[Symbol.asyncDispose](),
  };
}

export const tus = new Server({
  path: "/files",
  datastore: new FileStore({ directory: "./uploads" }), // Every server must see the same files.
  locker: (request) => ({
    newLock: (id) => uploadLock(id, request.method !== "GET"),
  }),
  lockDrainTimeout: 1,
});
