import { parseArgs } from "node:util";
import { isName } from "../jobs/options.ts";
import { Failure } from "./failure.ts";
import { UNITS } from "./output.ts";

/** The same as in deno.json and package.json, which a test checks. */
export const VERSION = "0.1.0";

export const HELP = `edge-lock: see and mend the locks and jobs in a Redis database

  list [PREFIX]            the keys that are held or waited for     --json --watch
  show KEY                 one key's holders and queue              --json --watch
  show --idempotency SCOPE KEY
                           what became of an idempotent request     --json --watch
  jobs [NAME]              pauses, runs, markers, windows and order --json --watch
  jobs NAME --unpause      end the pause of a job or a pauseGroup   --json
  jobs NAME --clear-unique remove all of a job's unique markers     --json
  stats [TAG]              usage totals, by tag                     --json --watch
  interrupt KEY            ask interruptible callers to stop        --json
  release KEY              take a key by force, and say from whom   --json
  clear [PREFIX]           release every key that list shows        --yes
  run KEY -- COMMAND ...   run a command under the lock
  doctor                   try every feature on scratch keys        --json
  proxy                    a local store, not for production; see proxy --help

Options
  --prefix NAME       the Locker's prefix option (default edge-lock)
  --dotenv FILE       read the variables from this file first
  --interval TIME     how often --watch looks again (default 2s); q ends it
  -h, --help
  -v, --version

Options of interrupt and release
  --fence N           only the holder with this FENCE in show or list, so that a repeat spares the next holder
  --reason TEXT       for interrupt: tell them why

Options of run
  --wait TIME         give up after this long; 0 tries once (default: wait for ever)
  --ttl TIME          how long the key stays taken if this machine dies (default 10s)
  --max-hold TIME     stop the command after this long
  --cooldown TIME     keep the key taken this long afterwards
  --shared            hold the key together with other --shared runs
  --limit N           let N commands hold the key at once
  --interruptible     let interrupt end the wait, or send the command SIGTERM
  --grace TIME        how long after that the command gets SIGKILL (default 5s)

Try interrupt before release. An interrupted holder keeps the key until it has stopped; a released one may go on
working beside the next.

A PREFIX is the start of the keys, or a pattern such as 'order:*'. A TIME is like 500ms, 30s, 1h30m or 2d.
The command of run gets EDGE_LOCK_FENCE and EDGE_LOCK_SLOT.

The database is named by UPSTASH_REDIS_REST_URL and UPSTASH_REDIS_REST_TOKEN, or else by KV_REST_API_URL and
KV_REST_API_TOKEN. With none of these it is REDIS_URL, which needs the package ioredis or redis. They are looked for
in the environment, .env, .env.local and .dev.vars, in that order.

Exit status: that of run's command; 75 busy; 79 interrupted before the command began; 70 lease lost;
69 database failed; 78 bad variables; 64 bad usage.`;

const text = { type: "string" } as const;
const flag = { type: "boolean" } as const;
const OPTIONS = {
  "help": { type: "boolean", short: "h" },
  "version": { type: "boolean", short: "v" },
  "yes": { type: "boolean", short: "y" },
  "json": flag,
  "watch": flag,
  "shared": flag,
  "idempotency": flag,
  "interruptible": flag,
  "unpause": flag,
  "clear-unique": flag,
  "prefix": text,
  "dotenv": text,
  "interval": text,
  "wait": text,
  "ttl": text,
  "max-hold": text,
  "cooldown": text,
  "limit": text,
  "grace": text,
  "reason": text,
  "fence": text,
} as const;

/** What a command takes. An operand in brackets may be left out. */
interface Form {
  operands: string[];
  flags: (keyof typeof OPTIONS)[];
}

const VIEW: Form["flags"] = ["json", "watch", "interval"];
const COMMANDS = {
  list: { operands: ["[PREFIX]"], flags: VIEW },
  show: { operands: ["KEY"], flags: VIEW },
  jobs: { operands: ["[NAME]"], flags: VIEW },
  stats: { operands: ["[TAG]"], flags: VIEW },
  interrupt: { operands: ["KEY"], flags: ["json", "reason", "fence"] },
  release: { operands: ["KEY"], flags: ["json", "fence"] },
  clear: { operands: ["[PREFIX]"], flags: ["yes"] },
  run: {
    operands: ["KEY"],
    flags: ["wait", "ttl", "max-hold", "cooldown", "shared", "limit", "interruptible", "grace"],
  },
  doctor: { operands: [], flags: ["json"] },
} satisfies Record<string, Form>;

/** The form that the flags choose, and its name for messages. */
function formOf(command: Invocation["command"], flags: Flags): [name: string, Form] {
  if (command === "show" && flags.idempotency) {
    return ["show --idempotency", { operands: ["SCOPE", "KEY"], flags: [...VIEW, "idempotency"] }];
  }
  const mends = (["unpause", "clear-unique"] as const).filter((name) => flags[name]);
  if (command === "jobs" && mends.length) {
    return [`jobs --${mends[0]}`, { operands: ["NAME"], flags: ["json", ...mends] }];
  }
  return [command, COMMANDS[command]];
}

type Flags = {
  [Name in keyof typeof OPTIONS]?: typeof OPTIONS[Name]["type"] extends "string" ? string : boolean;
};

export interface Invocation {
  command: keyof typeof COMMANDS;
  /** What follows the command, such as its key. */
  operands: string[];
  flags: Flags;
  /** What `run` runs. */
  program: string[];
  fence?: number;
}

export function parseInvocation(args: string[]): Invocation | "help" | "version" {
  const { values: flags, positionals, tokens } = parseArgs({
    args,
    options: OPTIONS,
    allowPositionals: true,
    tokens: true,
  });
  if (flags.help || !args.length || positionals[0] === "help") return "help";
  if (flags.version || positionals[0] === "version") return "version";
  const command = positionals[0] as Invocation["command"];
  if (positionals[0] === "proxy") throw new Failure("proxy takes only its own options, after it; try proxy --help");
  if (!Object.hasOwn(COMMANDS, command)) throw new Failure(`unknown command: ${command ?? "none given"}; try --help`);
  const [formName, form] = formOf(command, flags);

  const dashes = tokens.find((token) => token.kind === "option-terminator");
  const program = command === "run" && dashes ? args.slice(dashes.index + 1) : [];
  if (command === "run" && !program.length) throw new Failure("usage: run KEY -- COMMAND ...");
  const operands = positionals.slice(1, positionals.length - program.length);
  const needed = form.operands.filter((name) => !name.startsWith("["));
  if (operands.length < needed.length) throw new Failure(`${formName} needs a ${needed.join(" and a ")}`);
  if (operands.length > form.operands.length) throw new Failure(`unexpected argument: ${operands.at(-1)}`);
  const stray = Object.keys(flags).find((name) => ![...form.flags, "prefix", "dotenv"].includes(name));
  if (stray) throw new Failure(`--${stray} does not go with ${formName}`);
  const fences = tokens.filter((token) => token.kind === "option" && token.name === "fence");
  if (fences.length > 1) throw new Failure(`--fence names one holder; run ${command} once for each`);
  if (flags.grace !== undefined && !flags.interruptible) throw new Failure("--grace needs --interruptible");
  if (command === "jobs" && operands.length) isName("NAME", operands[0]);
  return { command, operands, flags, program, fence: parseFence(flags.fence) };
}

function parseFence(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (/^\d+$/.test(text) && Number(text) > 0 && Number.isSafeInteger(Number(text))) return Number(text);
  throw new Failure(`--fence takes a number from the FENCE column of show: ${text || "none given"}`);
}

const PART = /(\d+(?:\.\d+)?)(ms|[smhd])/g;

/** Reads `30s`, `1m30s` or `0`. A bare number is refused: flock(1) means seconds by it, and the library milliseconds. */
export function parseDuration(flag: string, text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (text === "0") return 0;
  if (!text || text.replace(PART, "")) {
    throw new Failure(`--${flag} takes a duration such as 500ms, 30s or 5m: ${text}`);
  }
  return [...text.matchAll(PART)].reduce((sum, [, amount, unit]) => sum + Number(amount) * UNITS[unit], 0);
}
