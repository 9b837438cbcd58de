// The only code that reaches past Hono's public API. Once a `timeout()` has answered, Hono drops the handler's response
// and tells nobody, so this watches what happens to the context. It changes nothing that a client gets.
import { tolerate } from "../http/context.ts";
import type { Context, Next } from "../support/hono_types.ts";
import { after, ignore } from "../support/time.ts";

const BUILDERS = ["status", "header", "body", "html", "json", "newResponse", "redirect", "text"] as const;

/** What has happened to one request's context. */
export class Watch {
  /** How many errors the request has had. If it has had none, a response of 400 or more counts as one. */
  failures = 0;
  /** How many functions Hono has entered since the watch began, guards aside. At 1, there is only the handler. */
  entered = 0;
  /** Part of the context cannot be watched, so a late result may go unseen. */
  isBlind = false;
  /** The only failure came before any timer could fire. */
  failedAtOnce = false;
  /** The successful response that the first failure took the place of. */
  replaced?: Response;
  /** Hono has given the failure's response to the server. */
  isSent = false;
  /** Hono has been handed a result a while after the failure, and has dropped it. */
  isOutlived = false;
  /** The answer to an error that came after the first failure was sent. */
  lateError?: Response;
  /** Resolves with the first response under 400 that is built after the failure, and dropped. */
  readonly lateSuccess: Promise<Response>;
  #resolveLateSuccess: (response: Response) => void = ignore;
  /** The responses that were built after the failure and not assigned, each with its twin. */
  #dropped = new Map<unknown, Response>();
  /** Rids the twin of what `onError` has set on it for a further error. */
  #renewTwin: () => void = ignore;
  /** The first failure's response is in place, so `onError` is no longer at work on it. */
  #hasAnswer = false;
  /** A timer has fired since the watch began, and since the failure's response was last used. */
  #isQuiet = false;
  #cancelTimer?: () => void = ignore;
  #hasJustReadFinalized = false;
  #isUsedAfterSending = false;
  #isPaused = false;
  #deepestIndex = 0;

  constructor(private c: Context) {
    this.lateSuccess = new Promise((resolve) => this.#resolveLateSuccess = resolve);
    this.#intercept(c, "error", ignore, (error) => error && this.noteError());
    this.#intercept(c, "finalized", () => this.#noteFinalizedRead());
    this.#intercept(
      c,
      "res",
      () => this.#noteRead(),
      (response) => response && this.#noteAssigned(response as Response),
    );
    // `next()` resolves with the context, so its `then` is looked up each time that a middleware gets control back.
    this.#intercept(c, "then", () => this.noteUse());
    this.#intercept(c.req, "routeIndex", ignore, (index) => this.#noteIndex(index as number));
    this.#restartTimer();
  }

  /** What the handler built after the failure. Middleware may build more, so a success comes first. */
  get late(): Response | undefined {
    const all = [...this.#dropped.values()];
    return all.findLast(({ status }) => status < 400) ?? all.at(-1);
  }

  noteError(): void {
    // Middleware that uses a response which has been sent may fail. That says nothing about the handler.
    if (this.#isUsedAfterSending && !this.#isQuiet) return;
    this.failedAtOnce = ++this.failures === 1 && !this.#isQuiet;
    if (this.failures === 1) this.unseen(() => tolerate(() => this.#prepareTwin()));
  }

  /** Whatever uses the failure's response is middleware, and so is what Hono is handed in the same turn. */
  noteUse(): void {
    if (this.failures) this.#restartTimer();
  }

  /** Calls the `next` of an inner guard. A guard always waits for it, so it does not count as entered. */
  passGuard(next: Next): Promise<void> {
    const before = this.entered;
    const rest = next();
    if (this.entered > before) this.entered--;
    return rest;
  }

  /** Runs code whose use of the context is no sign of anything. */
  unseen<T>(work: () => T): T {
    const wasPaused = this.#isPaused;
    this.#isPaused = true;
    try {
      return work();
    } finally {
      this.#isPaused = wasPaused;
    }
  }

  /** From now on, only `lateSuccess` is of use. */
  stop(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
  }

  #restartTimer(): void {
    this.#isQuiet = false;
    this.#cancelTimer?.();
    this.#cancelTimer &&= after(0, () => this.#isQuiet = true);
  }

  /** Hono reads `finalized` before it drops a result. When it ends a request, it reads `res` in the same statement. */
  #noteFinalizedRead(): void {
    if (!this.#hasAnswer) return;
    this.isOutlived ||= this.#isQuiet && this.failures === 1;
    this.#hasJustReadFinalized = true;
    queueMicrotask(() => this.#hasJustReadFinalized = false);
  }

  /** Hono 5 also puts the index back as each `next()` ends, which after a timeout happens out of order. */
  #noteIndex(index: number): void {
    if (index > (this.failures ? this.#deepestIndex : this.c.req.routeIndex)) this.entered++;
    this.#deepestIndex = Math.max(this.#deepestIndex, index);
  }

  #noteRead(): void {
    this.#isUsedAfterSending = this.isSent;
    this.isSent ||= this.#hasJustReadFinalized;
    this.noteUse();
  }

  #noteAssigned(response: Response): void {
    if (!this.failures && response.status >= 400) this.noteError();
    if (this.isSent && this.failures > 1) this.lateError ??= this.#dropped.get(response) ?? response;
    if (this.failures > 1) this.#renewTwin();
    // Hono assigns twice for one error if the handler returns while `onError` is at work.
    if (this.#hasJustReadFinalized && this.failures === 1) this.#noteBuilt({}, this.#currentSuccess());
    this.#dropped.delete(response);
    this.#hasAnswer = this.failures > 0;
    this.#hasJustReadFinalized = false;
    this.noteUse();
  }

  /**
   * A late `c.json()` would inherit the status and headers of the failure's response. So once that is in place, each
   * call is also made on a twin of the context as it was before.
   */
  #prepareTwin(): void {
    const { c } = this;
    this.replaced = this.#currentSuccess();
    const before = c.newResponse(null);
    const [status, headers] = [before.status, new Headers(before.headers)];
    let twin: Context;
    this.#renewTwin = () => {
      twin = new (c.constructor as new (request: Request) => Context)(c.req.raw);
      twin.status(status as 200);
      headers.forEach((value, name) => twin.header(name, value));
    };
    this.#renewTwin();
    for (const name of BUILDERS) {
      const build = c[name];
      const value = (...args: unknown[]) => {
        if (this.#isPaused || !this.#hasAnswer) return Reflect.apply(build, c, args);
        const made = tolerate(() => [Reflect.apply(twin[name], twin, args) as Response | undefined]);
        if (!made) return this.unseen(() => Reflect.apply(build, c, args));
        const [clean] = made;
        // Some versions throw here, once the failure's body has been read.
        const built = this.unseen(() => tolerate(() => Reflect.apply(build, c, args))) ?? clean;
        if (!(built instanceof Promise)) return this.#noteBuilt(built, clean);
        return Promise.all([built, clean]).then(([built, clean]) => this.#noteBuilt(built, clean));
      };
      Reflect.defineProperty(c, name, { configurable: true, writable: true, value });
    }
  }

  /** A copy, since some versions change the response that they replace. */
  #currentSuccess(): Response | undefined {
    const current = this.unseen(() => this.c.finalized && this.c.res);
    if (current && current.status < 400) return tolerate(() => new Response(current.body, current)) ?? current;
  }

  #noteBuilt(built: unknown, clean: Response | undefined): unknown {
    if (!clean) return built;
    this.#dropped.set(built, clean);
    if (clean.status < 400) after(0, () => this.#dropped.has(built) && this.#resolveLateSuccess(clean));
    return built;
  }

  #intercept(owner: object, name: string, onRead: () => void, beforeWrite: (value: unknown) => void = ignore): void {
    const field = Object.getOwnPropertyDescriptor(owner, name) ??
      Object.getOwnPropertyDescriptor(Object.getPrototypeOf(owner), name) ?? {};
    const { get = () => field.value, set = (value) => field.value = value } = field;
    const isDefined = Reflect.defineProperty(owner, name, {
      configurable: true,
      get: () => {
        if (!this.#isPaused) onRead();
        return get.call(owner);
      },
      set: (value) => {
        beforeWrite(value);
        set.call(owner, value);
      },
    });
    this.isBlind ||= !isDefined;
  }
}

/**
 * The pattern of the request's route, for a holder's label alone. Hono 5 offers it only through `hono/route`, which
 * cannot be imported here since Hono is optional. So this reads what that helper reads.
 */
export function routePattern({ req }: Context): string | undefined {
  return tolerate(() => {
    const [symbol] = Object.getOwnPropertySymbols(Object.getPrototypeOf(req));
    const all: { path: string; handler: { length: number } }[] = Reflect.get(req, "matchedRoutes") ??
      Reflect.get(req, symbol)[0].map(([[, route]]: unknown[][]) => route);
    const routes = all.slice(req.routeIndex);
    return (routes.find(({ handler }) => handler.length < 2) ?? routes[0]).path;
  });
}
