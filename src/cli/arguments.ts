import { parseArgs } from "node:util";
import { Failure } from "./failure.ts";

export const HELP = `edge-lock: see and release locks in an Upstash Redis database

  list [PREFIX]            the keys that are held or waited for     --json --watch
  show KEY                 one key's holders and queue              --json --watch
  stats [TAG]              usage totals, by tag                     --json --watch
  release KEY              end the leases on a key, and pass it on  --json
  clear [PREFIX]           release every key that list shows        --yes
  run KEY -- COMMAND ...   run a command under the lock
  doctor                   try every feature on scratch keys        --json

Options
  --prefix NAME       the Locker's prefix option (default edge-lock)
  --dotenv FILE       read the URL and token from this file first
  --interval TIME     how often --watch looks again (default 2s); q ends it
  -h, --help
  -v, --version

Options of run
  --wait TIME         give up after this long; 0 tries once (default: wait for ever)
  --ttl TIME          how long the key stays taken if this machine dies (default 10s)
  --max-hold TIME     stop the command after this long
  --cooldown TIME     keep the key taken this long afterwards
  --shared            hold the key together with other --shared runs
  --limit N           let N commands hold the key at once

A PREFIX is the start of the keys, or a pattern such as 'order:*'. A TIME is like 500ms, 30s, 1h30m or 2d.
The command of run gets EDGE_LOCK_FENCE and EDGE_LOCK_SLOT.

The database is named by UPSTASH_REDIS_REST_URL and UPSTASH_REDIS_REST_TOKEN, or else by KV_REST_API_URL and
KV_REST_API_TOKEN. They are looked for in the environment, .env, .env.local and .dev.vars, in that order.

Exit status: that of run's command; 75 busy; 70 lease lost; 69 database failed; 78 bad variables; 64 bad usage.`;

const text = { type: "string" } as const;
const flag = { type: "boolean" } as const;
const OPTIONS = {
  "help": { type: "boolean", short: "h" },
  "version": { type: "boolean", short: "v" },
  "yes": { type: "boolean", short: "y" },
  "json": flag,
  "watch": flag,
  "shared": flag,
  "prefix": text,
  "dotenv": text,
  "interval": text,
  "wait": text,
  "ttl": text,
  "max-hold": text,
  "cooldown": text,
  "limit": text,
} as const;

const VIEW = ["json", "watch", "interval"];
const COMMANDS = {
  list: { operand: "optional", flags: VIEW },
  show: { operand: "required", flags: VIEW },
  stats: { operand: "optional", flags: VIEW },
  release: { operand: "required", flags: ["json"] },
  clear: { operand: "optional", flags: ["yes"] },
  run: { operand: "required", flags: ["wait", "ttl", "max-hold", "cooldown", "shared", "limit"] },
  doctor: { operand: "none", flags: ["json"] },
};

export type Flags = {
  [Name in keyof typeof OPTIONS]?: typeof OPTIONS[Name]["type"] extends "string" ? string : boolean;
};

export interface Invocation {
  command: keyof typeof COMMANDS;
  /** The key, prefix or tag, or "". */
  operand: string;
  flags: Flags;
  /** What `run` runs. */
  program: string[];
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
  if (!Object.hasOwn(COMMANDS, command)) throw new Failure(`unknown command: ${command ?? "none given"}; try --help`);
  const { operand, flags: allowed } = COMMANDS[command];

  const dashes = tokens.find((token) => token.kind === "option-terminator");
  const program = command === "run" && dashes ? args.slice(dashes.index + 1) : [];
  if (command === "run" && !program.length) throw new Failure("usage: run KEY -- COMMAND ...");
  const operands = positionals.slice(1, positionals.length - program.length);
  if (operand === "required" && !operands.length) throw new Failure(`${command} needs a KEY`);
  if (operands.length > (operand === "none" ? 0 : 1)) throw new Failure(`unexpected argument: ${operands.at(-1)}`);
  const stray = Object.keys(flags).find((name) => ![...allowed, "prefix", "dotenv"].includes(name));
  if (stray) throw new Failure(`--${stray} does not go with ${command}`);
  return { command, operand: operands[0] ?? "", flags, program };
}
