// Hono is optional, and only its types are used. Without it, these are `any`.
// deno-lint-ignore ban-ts-comment
// @ts-ignore
export type { Context, Env, Input, Next } from "hono";
