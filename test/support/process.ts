import { fileURLToPath } from "node:url";
import { until } from "./wait.ts";

/** The path of a file of the project. */
export const pathOf = (file: string): string => fileURLToPath(new URL(`../../${file}`, import.meta.url));

/** So that no test reaches a database that the shell names. */
export const NO_DATABASE = {
  UPSTASH_REDIS_REST_URL: "",
  UPSTASH_REDIS_REST_TOKEN: "",
  KV_REST_API_URL: "",
  KV_REST_API_TOKEN: "",
  REDIS_URL: "",
};

export interface ChildOptions {
  args?: string[];
  flags?: string[];
  env?: Record<string, string>;
  cwd?: string;
  input?: string;
}

/** A Deno program of the project, run as a process of its own, and killed at the end if it is still there. */
export class Child {
  stdout = "";
  stderr = "";
  readonly code: Promise<number>;
  #process: Deno.ChildProcess;

  constructor(file: string, { args = [], flags = [], env, cwd, input = "" }: ChildOptions = {}) {
    this.#process = new Deno.Command(Deno.execPath(), {
      args: ["run", "-A", "--quiet", "--config", pathOf("deno.json"), ...flags, pathOf(file), ...args],
      env: { ...NO_DATABASE, ...env },
      cwd,
      stdin: "piped",
      stdout: "piped",
      stderr: "piped",
    }).spawn();
    const typed = new Blob([input]).stream().pipeTo(this.#process.stdin).catch(() => {});
    const read = (["stdout", "stderr"] as const).map(async (name) => {
      for await (const text of this.#process[name].pipeThrough(new TextDecoderStream())) this[name] += text;
    });
    this.code = Promise.all([this.#process.status, typed, ...read]).then(([status]) => status.code);
  }

  async says(pattern: RegExp): Promise<RegExpExecArray> {
    return await until(() => pattern.exec(this.stdout + this.stderr), 60_000).catch(() => {
      throw new Error(`the process never said ${pattern}:\n${this.stdout}${this.stderr}`);
    });
  }

  kill(signal: Deno.Signal): void {
    this.#process.kill(signal);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    try {
      this.kill("SIGKILL");
    } catch { /* It has ended. */ }
    await this.code;
  }
}

export async function runToEnd(file: string, options?: ChildOptions) {
  const child = new Child(file, options);
  return { code: await child.code, stdout: child.stdout, stderr: child.stderr };
}
