import { callable, checkOptions, duration, oneOf, whole } from "../support/check.ts";

/** What a fault's `when` sees of a request. */
export interface ProxyRequest {
  /** Which endpoint was called. */
  route: "command" | "pipeline" | "multi-exec" | "subscribe";
  /** Its commands, each with its name in capitals. */
  commands: string[][];
}

/**
 * A way for the store to misbehave.
 *
 * - `delay`: adds `ms` to the round trip, half each way. Pushed messages get one half.
 * - `slow-reply`: runs the command at once, and answers after `ms`.
 * - `lost-reply`: runs the command, then cuts the connection.
 * - `late`: cuts the connection, and runs the command after `ms`.
 * - `twice`: answers as usual, and runs the command again after `ms`.
 * - `hang`: neither runs the command nor answers, until the fault is switched off.
 * - `bad-gateway`, `unauthorized`, `quota`: answer with an HTML 502, a 401, or Upstash's quota error.
 * - `silent-stream`: confirms a subscription, and delivers none of its messages.
 * - `no-subscribe`: answers `/subscribe` with 404.
 * - `reject-key-locking`: refuses scripts that carry the `allow-key-locking` flag, as plain Redis does.
 * - `flag-forbids-time`, `flag-forbids-publish`: a script with that flag may not use TIME, or PUBLISH.
 * - `killed-script`: stops a script when it has run `after` commands. What it wrote stays.
 * - `stale-replica`: answers GET with the value of `ms` ago, or of the request's `upstash-sync-token` if that is later.
 * - `throttled`: answers with Upstash's rate-limit error.
 */
export type Fault =
  | "delay"
  | "slow-reply"
  | "lost-reply"
  | "late"
  | "twice"
  | "hang"
  | "bad-gateway"
  | "unauthorized"
  | "quota"
  | "silent-stream"
  | "no-subscribe"
  | "reject-key-locking"
  | "flag-forbids-time"
  | "flag-forbids-publish"
  | "killed-script"
  | "stale-replica"
  | "throttled";

/** Which requests a fault strikes, and how hard. */
export interface FaultOptions {
  /** The time for `delay`, `slow-reply`, `late`, `twice` and `stale-replica`. Default 100. */
  ms?: number;
  /** How many commands a `killed-script` runs. Default 3. */
  after?: number;
  /** How many requests it strikes. Default: all, until it is switched off. */
  times?: number;
  /** Strikes only the requests for which this is true. */
  when?: (request: ProxyRequest) => boolean;
}

const STRIKES: Record<Fault, "commands" | "streams" | "both"> = {
  "delay": "both",
  "slow-reply": "commands",
  "lost-reply": "commands",
  "late": "commands",
  "twice": "commands",
  "hang": "both",
  "bad-gateway": "both",
  "unauthorized": "both",
  "quota": "both",
  "silent-stream": "streams",
  "no-subscribe": "streams",
  "reject-key-locking": "commands",
  "flag-forbids-time": "commands",
  "flag-forbids-publish": "commands",
  "killed-script": "commands",
  "stale-replica": "commands",
  "throttled": "both",
};

interface Rule {
  fault: Fault;
  ms: number;
  after: number;
  left: number;
  when?: FaultOptions["when"];
  /** Called when the rule is switched off. */
  onOff: Set<() => void>;
}

/** The faults that strike one request. */
export type Strikes = Partial<Record<Fault, Pick<Rule, "ms" | "after" | "onOff">>>;

/** So that a request which a fault cannot harm does not use up one of its `times`. */
function concerns(fault: Fault, { commands }: ProxyRequest): boolean {
  if (fault === "killed-script") return commands.some(([name]) => name.startsWith("EVAL"));
  return fault !== "stale-replica" || commands.some(([name]) => name === "GET");
}

/** The faults that are switched on. */
export class Faults {
  #rules = new Set<Rule>();

  add(fault: Fault, options: FaultOptions = {}): () => void {
    oneOf(...Object.keys(STRIKES))("fault", fault);
    const rules = { ms: duration(0, 2 ** 31 - 1), after: whole(0, 1e9), times: whole(0), when: callable };
    const { ms = 100, after = 3, times = Infinity, when } = checkOptions(options, rules);
    const rule: Rule = { fault, ms, after, left: times, when, onOff: new Set() };
    this.#rules.add(rule);
    return () => this.#remove(rule);
  }

  clear(): void {
    for (const rule of this.#rules) this.#remove(rule);
  }

  isOn(fault: Fault): boolean {
    return [...this.#rules].some((rule) => rule.fault === fault);
  }

  draw(request: ProxyRequest): Strikes {
    const spared = request.route === "subscribe" ? "commands" : "streams";
    const strikes: Strikes = {};
    for (const rule of this.#rules) {
      if (rule.left < 1 || strikes[rule.fault] || STRIKES[rule.fault] === spared) continue;
      if (!concerns(rule.fault, request) || rule.when && !rule.when(request)) continue;
      rule.left--;
      strikes[rule.fault] = rule;
    }
    return strikes;
  }

  #remove(rule: Rule): void {
    if (this.#rules.delete(rule)) rule.onOff.forEach((callback) => callback());
  }
}
