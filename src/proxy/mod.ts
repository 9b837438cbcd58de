/**
 * A local stand-in for Upstash's REST API, with switchable faults, for tests and development.
 *
 * @module
 */
export { type ProxyOptions, type RestProxy, startProxy, type Traffic } from "./proxy.ts";
export type { Fault, FaultOptions, ProxyRequest } from "./faults.ts";
