#!/usr/bin/env node
/**
 * The `edge-lock` command. Importing this module runs it; see `--help`.
 *
 * @module
 */
import process from "node:process";
import { engineOf } from "../lock/engine.ts";
import { Locker } from "../locker.ts";
import { HELP, parseInvocation, VERSION } from "./arguments.ts";
import { connect, readCredentials } from "./connection.ts";
import { doctor } from "./doctor/doctor.ts";
import { toFailure } from "./failure.ts";
import { mendJob, showJobs } from "./jobs.ts";
import { clear, interrupt, list, release, show, stats } from "./locks.ts";
import { print, tell } from "./output.ts";
import { showRequest } from "./requests.ts";
import { announceWait, run } from "./run.ts";

async function main(args: string[]): Promise<number> {
  if (args[0] === "proxy") return await (await import("../proxy/main.ts")).serve(args.slice(1));
  const invocation = parseInvocation(args);
  if (typeof invocation === "string") {
    print(invocation === "help" ? HELP : VERSION);
    return 0;
  }
  const { command, flags, flags: { prefix = "edge-lock" } } = invocation;
  const jobs = flags.unpause || flags["clear-unique"] ? mendJob : showJobs;
  const commands = {
    list,
    show: flags.idempotency ? showRequest : show,
    jobs,
    stats,
    interrupt,
    release,
    clear,
    run,
    doctor,
  };
  const credentials = readCredentials(flags.dotenv);
  try {
    const redis = await connect(credentials);
    const locker = new Locker({ redis, prefix, onEvent: command === "run" ? announceWait : [] });
    const [database] = engineOf(locker).databases;
    return await commands[command]({ ...invocation, credentials, redis, prefix, locker, database });
  } catch (error) {
    throw toFailure(error, credentials);
  }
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
