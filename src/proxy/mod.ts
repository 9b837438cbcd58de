/**
 * Stores for tests and development: one in memory, and a local stand-in for Upstash's REST API with switchable faults.
 *
 * @module
 */
export { type MemoryRedis, memoryRedis } from "./memory.ts";
export { type ProxyOptions, type RestProxy, startProxy, type Traffic } from "./proxy.ts";
export type { Fault, FaultOptions, ProxyRequest } from "./faults.ts";
