/**
 * A fair, renewing, distributed lock over Upstash's REST API, for runtimes that have `fetch` and no sockets.
 *
 * @module
 */
export { LockError, type LockErrorCode, LockStoreError, type LockStoreErrorCode } from "./src/support/errors.ts";
export {
  type BusyHolder,
  LockBusyError,
  LockDeadlockError,
  LockInterruptedError,
  LockLostError,
} from "./src/lock/errors.ts";

export { Locker, type LockerOptions, type WrapOptions, type Wrapped } from "./src/locker.ts";
export { Lease } from "./src/lock/lease.ts";
export type { ResumeOptions } from "./src/lock/engine.ts";
export type { LockEvent, LockListener } from "./src/lock/events.ts";
export type { DetachOptions, LeaseHandle } from "./src/lock/handle.ts";
export type {
  ForceReleaseOptions,
  HolderInfo,
  InterruptOptions,
  ListOptions,
  LockInfo,
  WaiterInfo,
} from "./src/lock/inspection.ts";
export type { Latch, LatchOptions } from "./src/latch/latch.ts";
export type { Compute, OnceOptions } from "./src/once/once.ts";
export { debounce, type Debounced, type DebounceOptions, type Debouncer } from "./src/debounce/debounce.ts";
export { throttle, type ThrottleContext, type Throttled, type ThrottleInfo } from "./src/throttle/throttle.ts";
export type { ThrottleCallOptions, ThrottleOptions, ThrottleWindow } from "./src/throttle/options.ts";
export type { Keys, LockOptions, PoolOptions, WaitUntil } from "./src/lock/options.ts";
export type { RedisClient } from "./src/redis/client.ts";
export type { ConnectionOptions } from "./src/redis/database.ts";

export { idempotent, serialize } from "./src/hono/guards.ts";
export type { GuardMiddleware, IdempotentOptions, SerializeOptions } from "./src/hono/guards.ts";
export type { GuardOptions, SerializeOptionsFor } from "./src/http/options.ts";
export type { Idempotency } from "./src/idempotency/context.ts";
export type { IdempotentOptionsFor } from "./src/idempotency/options.ts";

export { defineJob, type Job, type JobInfo, type RateWindowInfo } from "./src/jobs/job.ts";
export { consumeBatch, type ConsumeOptions, type QueueMessage } from "./src/jobs/cloudflare.ts";
export { runTick, type Tick } from "./src/jobs/cron.ts";
export { pushHandler, type PushOptions } from "./src/jobs/push.ts";
export type { DeliveryOptions } from "./src/jobs/delivery.ts";
export type { JobEnvelope, JobOutcome } from "./src/jobs/envelope.ts";
export type { JobContext, JobOptions, RateWindow, RetryOptions } from "./src/jobs/options.ts";
export type { PauseTime } from "./src/support/pause.ts";

export { consoleLogger, sample } from "./src/observe/listeners.ts";
export { UsageStats, type UsageStatsOptions, type UsageTotals } from "./src/observe/stats.ts";
