// Programs as they were written for the release at 1a1e63a. The test is that `deno test` accepts their types.
import * as wrappers from "edge-lock/fetch";
import { type Context, Hono, type MiddlewareHandler } from "hono";
import { hc } from "hono/client";
import { every } from "hono/combine";
import {
  type GuardMiddleware,
  type Idempotency,
  idempotent,
  type Lease,
  type Locker,
  serialize,
  type SerializeOptions,
} from "../../mod.ts";

type Env = { tenant: string };
type App = { Bindings: Env };
type Locked = GuardMiddleware<{ lease: Lease }, 400 | 429 | 503>;
type MaybeLocked = GuardMiddleware<{ lease: Lease | undefined }, 400 | 429 | 503>;
type Once = GuardMiddleware<{ idempotency: Idempotency }, 400 | 409 | 410 | 413 | 422 | 503>;

export async function middleware(locker: Locker, options: SerializeOptions<App>) {
  serialize({ locker, key: "k" }) satisfies Locked;
  serialize<App>({ locker, key: (c) => c.env.tenant }) satisfies Locked;
  serialize<App, "/:id">({ locker, key: (c) => c.req.param("id") }) satisfies Locked;
  serialize({ locker, key: "k", onBusy: (c) => c.json({}, 423), onLost: (c) => c.text("", 500) }) satisfies Locked;
  serialize({ locker, key: () => null }) satisfies MaybeLocked;
  serialize(options) satisfies MaybeLocked;
  serialize({ locker, key: "k", onStoreError: (c) => c.env ? "run" : Promise.resolve(c.text("", 502)) });
  serialize({ locker, key: "k", onBusy: (c) => c.env ? c.json({}, 423) : Promise.resolve(c.text("", 409)) });
  serialize({ locker, key: "k", onBusy: async (c) => c.env ? c.redirect("/") : await fetch("/") });
  idempotent({ locker, scope: "s", required: true, onLost: (c) => c.text("", 507) }) satisfies Once;

  const made: ReturnType<typeof serialize> = serialize({ locker, key: () => null, onBusy: (c) => c.json({}, 423) });
  const given: Parameters<typeof serialize>[0] = { locker, key: (c: Context) => c.req.path };
  every(made, serialize(given)) satisfies MiddlewareHandler;

  const app = new Hono()
    .post("/a", serialize({ locker, key: "k" }), (c) => c.json(1, 200))
    .post("/b", serialize(options), (c) => c.json(1, 200));
  (await hc<typeof app>("").a.$post()).status satisfies 200 | 400 | 429 | 503;
  (await hc<typeof app>("").b.$post()).status satisfies 200 | 400 | 429 | 503;
}

export function wrapped(locker: Locker, handler: wrappers.FetchHandler<[Request, Env]>) {
  type Guarded = wrappers.Guarded<[Request, Env]>;
  const echo = (request: Request, env?: Env) => new Response(request.url + env?.tenant);
  const [lock, once] = [{ locker, key: "k" }, { locker, scope: "s" }];

  wrappers.serialize<[Request, Env]>({ locker, key: (_, env) => env.tenant }, (r, env) => echo(r, env));
  wrappers.idempotent<[Request, Env]>({ locker, scope: (_, env) => env.tenant }, handler) satisfies Guarded;
  wrappers.idempotent(once, wrappers.serialize(lock, handler)) satisfies Guarded;
  wrappers.serialize({ locker, key: (request) => request.url }, (request, env: Env) => echo(request, env));
  wrappers.idempotent(once, (request, env: Env) => echo(request, env));
  wrappers.idempotent(once, wrappers.serialize({ locker, key: ({ url }) => url }, (request) => echo(request)));
  wrappers.serialize({ locker, key: ({ url }) => url }, () => new Response());
  wrappers.idempotent({ locker, scope: ({ url }) => url }, () => new Response()) satisfies Guarded;
  wrappers.serialize(lock, (...args) => echo(args[0]));
  wrappers.serialize(lock, (request) => request.body ? echo(request) : fetch(request)) satisfies Guarded;
  wrappers.serialize(lock, () => Promise.reject(new Error())) satisfies Guarded;
  const contextual: Guarded = wrappers.serialize(lock, (request, env) => echo(request, env));
  const serve: Deno.ServeHandler = wrappers.idempotent(once, (request, info) => Response.json([request.url, info]));

  function ours<Args extends [Request, ...unknown[]]>(inner: wrappers.FetchHandler<Args>): wrappers.Guarded<Args> {
    const options: wrappers.SerializeOptionsFor<Args> = lock;
    wrappers.serialize(options, inner);
    wrappers.serialize<Args>({ locker, key: (...args) => args[0].url }, inner);
    wrappers.serialize({ locker, key: (...args: Args) => args[0].url }, inner);
    return wrappers.serialize<Args>(lock, wrappers.idempotent(once, inner));
  }
  return [ours(contextual), serve, [new Request("")].map(wrappers.idempotencyOf)];
}
