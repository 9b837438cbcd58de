#!/usr/bin/env node
/**
 * The `edge-lock` command. Importing this module runs it; see `--help`.
 *
 * @module
 */
import process from "node:process";
import { Redis } from "@upstash/redis";
import { Locker } from "../locker.ts";
import { UsageStats } from "../observe/stats.ts";
import { HELP, parseInvocation } from "./arguments.ts";
import { readCredentials } from "./credentials.ts";
import { display } from "./display.ts";
import { doctor } from "./doctor/doctor.ts";
import { toFailure } from "./failure.ts";
import { findHints } from "./hints.ts";
import { interrupt } from "./interrupt.ts";
import { mendJob } from "./job_mend.ts";
import { jobsView } from "./job_view.ts";
import { clear, release } from "./mend.ts";
import { tell } from "./output.ts";
import { requestView } from "./request_view.ts";
import { announceWait, run } from "./run.ts";
import { literalPart } from "./search.ts";
import { VERSION } from "./version.ts";
import { listView, showView, statsView } from "./views.ts";

async function main(args: string[]): Promise<number> {
  const invocation = parseInvocation(args);
  if (typeof invocation === "string") {
    console.log(invocation === "help" ? HELP : VERSION);
    return 0;
  }
  const { command, operands, flags } = invocation;
  const [operand = ""] = operands;
  const { prefix = "edge-lock" } = flags;
  const credentials = readCredentials(flags.dotenv);
  if (credentials.warning) tell(credentials.warning);
  const redis = new Redis({ url: credentials.url.value, token: credentials.token.value, retry: { retries: 2 } });
  const locker = new Locker({ redis, prefix, onEvent: command === "run" ? announceWait : [] });
  const hintsFor = (text?: string) => () => findHints({ redis, locker, prefix, flags }, text);
  return await {
    list: () => display(listView(locker, operand), flags, hintsFor(literalPart(operand))),
    show: () =>
      flags.idempotency
        ? display(requestView(locker, operand, operands[1]), flags, hintsFor())
        : display(showView(locker, operand), flags, hintsFor(operand)),
    jobs: () =>
      flags.unpause || flags["clear-unique"]
        ? mendJob(locker, operand, flags, hintsFor())
        : display(jobsView(locker, operands[0]), flags, hintsFor(operand)),
    stats: () => display(statsView(new UsageStats({ redis, prefix }), operand), flags),
    interrupt: () => interrupt(locker, operand, flags, hintsFor(operand)),
    release: () => release(locker, operand, flags, hintsFor(operand)),
    clear: () => clear(locker, operand, flags),
    run: () => run(locker, invocation),
    doctor: () => doctor(redis, credentials, flags),
  }[command]().catch((error) => Promise.reject(toFailure(error, credentials)));
}

// A reader such as `head` may close the pipe early.
process.stdout.on("error", () => process.exit(0));

main(process.argv.slice(2)).catch((error) => {
  const { message, status } = toFailure(error);
  tell(message);
  return status;
}).then((status) => {
  // A request that timed out may still be open, so exit outright, once the output has drained.
  process.stdout.write("", () => process.exit(status));
});
