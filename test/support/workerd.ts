import { Miniflare, type MiniflareOptions } from "npm:miniflare@4.20260426.0";
import { pathOf } from "./process.ts";

export interface Worker extends AsyncDisposable {
  url: string;
}

/** Runs a bundled Worker in real workerd, on loopback, with no compatibility flags. */
export async function runScript(script: string, options: Partial<MiniflareOptions>): Promise<Worker> {
  const base = { modules: true, script, host: "127.0.0.1", port: 0, cf: false, compatibilityDate: "2024-01-01" };
  const miniflare = new Miniflare({ ...base, ...options } as MiniflareOptions);
  return { url: (await miniflare.ready).origin, [Symbol.asyncDispose]: () => miniflare.dispose() };
}

export async function bundle(file: string): Promise<string> {
  const args = ["bundle", "--quiet", "--platform=browser", pathOf(file)];
  const { success, stdout, stderr } = await new Deno.Command(Deno.execPath(), { args, cwd: pathOf("") }).output();
  if (!success) throw new Error(new TextDecoder().decode(stderr));
  return new TextDecoder().decode(stdout);
}

/** Runs an example as its wrangler.json describes it. A `caller` is a Worker in front of it, with it as `env.APP`. */
export async function runExample(folder: string, bindings: Record<string, string>, caller?: string): Promise<Worker> {
  const config = JSON.parse(await Deno.readTextFile(pathOf(`examples/${folder}/wrangler.json`)));
  const { producers = [], consumers = [] }: Record<string, Record<string, string>[]> = config.queues ?? {};
  const script = await bundle(`examples/${folder}/${config.main}`);
  const options = {
    compatibilityDate: config.compatibility_date,
    compatibilityFlags: config.compatibility_flags,
    bindings,
    unsafeTriggerHandlers: true,
    queueProducers: Object.fromEntries(producers.map(({ binding, queue }) => [binding, queue])),
    queueConsumers: Object.fromEntries(consumers.map((consumer) => [consumer.queue, {
      maxRetries: Number(consumer.max_retries),
      maxBatchTimeout: Number(consumer.max_batch_timeout),
      deadLetterQueue: consumer.dead_letter_queue,
    }])),
  };
  if (!caller) return runScript(script, options);
  const { compatibilityDate, compatibilityFlags } = options;
  const front = {
    modules: true,
    compatibilityDate,
    compatibilityFlags,
    script: caller,
    serviceBindings: { APP: "app" },
  };
  return runScript(caller, { workers: [front, { ...options, name: "app", modules: true, script }] });
}
