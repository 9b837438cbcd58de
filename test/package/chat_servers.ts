// What the tests of examples/chat share: its servers, and a client of one thread.
import { assert, assertEquals } from "@std/assert";
import type { ProxyRequest } from "edge-lock/testing";
import type { Entry } from "../../examples/chat/thread.ts";
import { pathOf } from "../support/process.ts";
import { until } from "../support/wait.ts";
import { bundle, runScript, type Worker } from "../support/workerd.ts";
import type { World } from "../support/world.ts";
import { serve } from "./server.ts";

export const isWhole = (text: string) => text.endsWith("The end.");

/** Picks the requests that add to one of a thread's lists. */
export const saving = (key: string, list: "messages" | "replies") => ({ commands }: ProxyRequest) =>
  commands.some(([name, target]) => name === "RPUSH" && target === `${key}:${list}`);

let worker: Promise<string> | undefined;

/** Each starts one server. */
export const HOSTS = {
  async Deno({ env }: World, folder = pathOf("examples/chat")): Promise<Worker> {
    const server = serve(folder, `"${Deno.execPath()}" run -A --unstable-no-legacy-abort server.ts`, env);
    return Object.assign(server, { url: await server.says(/http:\/\/127\.0\.0\.1:\d+/) });
  },
  async workerd({ env }: World): Promise<Worker> {
    const script = await (worker ??= bundle("examples/chat/worker.ts"));
    const options = { bindings: env, compatibilityDate: "2025-01-01", compatibilityFlags: ["enable_request_signal"] };
    return await runScript(script, options);
  },
};

/** One thread, as a client of one server sees it. */
export class Client {
  constructor(private url: string) {}

  post(path: string, body?: unknown, signal?: AbortSignal): Promise<Response> {
    return fetch(this.url + path, { method: "POST", body: JSON.stringify(body), signal });
  }

  send(text: unknown, id?: unknown): Promise<Response> {
    return this.post("/messages", { text, id });
  }

  /** Resolves once the reply has said what it read. `whole` is all that is sent of it. */
  async begin(text: string, signal?: AbortSignal): Promise<{ id: number; whole: Promise<string> }> {
    const response = await this.post("/messages", { text }, signal);
    assertEquals(response.status, 200);
    let received = "";
    const whole = (async () => {
      for await (const words of response.body!.pipeThrough(new TextDecoderStream())) received += words;
      return received;
    })();
    whole.catch(() => {});
    await until(() => /Replies read: \d+/.test(received));
    return { id: Number(response.headers.get("Reply-Id")), whole };
  }

  async stop(messages?: string[]): Promise<boolean> {
    return (await (await this.post("/stop", messages && { messages })).json()).stopped;
  }

  async read(): Promise<Entry[]> {
    return await (await fetch(this.url)).json();
  }

  /** The thread in short: each message, and how each reply ended. */
  async outline(): Promise<string[]> {
    return (await this.read()).map((entry) =>
      entry.role === "user" ? entry.text : `(${entry.stopped ?? (isWhole(entry.text) ? "whole" : entry.text)})`
    );
  }
}

/** Runs scenarios side by side, since a whole reply takes seconds. Each gets a thread's id of its own. */
export async function together<S>(scenarios: Record<string, S>, run: (scenario: S, id: string) => Promise<void>) {
  const failures = await Promise.all(
    Object.entries(scenarios).map(([name, scenario], index) =>
      run(scenario, `t${index}`).then(() => "", (error) => `${name}: ${error.stack}\n\n`)
    ),
  );
  assert(!failures.join(""), failures.join(""));
}
