// `deno task bench [PART ...]`: measures, then rewrites those parts of README.md here, and of docs/performance.md.
import { cpus } from "node:os";

// A part is loaded when it runs, so that the heap which `peers` reports holds none of the later parts' tools.
const PARTS: Record<string, () => Promise<string>> = {
  calls: async () => (await import("./calls.ts")).calls(),
  peers: async () => (await import("./peers.ts")).peers(),
  tcp: async () => (await import("./tcp.ts")).tcp(),
  trouble: async () => (await import("./trouble.ts")).trouble(),
  cold: async () => (await import("./cold.ts")).cold(),
  interrupts: async () => (await import("./interrupts.ts")).interrupts(),
  shortcuts: async () => (await import("./shortcuts.ts")).shortcuts(),
  crowds: async () => (await import("./crowds.ts")).crowds(),
  stampedes: async () => (await import("./stampedes.ts")).stampedes(),
  throttle: async () => (await import("./throttles.ts")).throttles(),
  fingerprints: async () => (await import("./fingerprints.ts")).fingerprints(),
  backlogs: async () => (await import("./backlogs.ts")).backlogs(),
};

/** The ticks in which this machine had work, and those of them that a hypervisor gave to others. Linux only. */
function cpuTicks(): { busy: number; stolen: number } {
  if (Deno.build.os !== "linux") return { busy: 0, stolen: 0 };
  const [user, nice, system, , , irq, softIrq, stolen] = Deno.readTextFileSync("/proc/stat").match(/\d+/g)!.map(Number);
  return { busy: user + nice + system + irq + softIrq + stolen, stolen };
}

function machine(atStart: ReturnType<typeof cpuTicks>): string {
  const { stdout } = new Deno.Command("redis-server", { args: ["--version"] }).outputSync();
  const [, redis] = /v=(\S+)/.exec(new TextDecoder().decode(stdout))!;
  const stolen = (cpuTicks().stolen - atStart.stolen) / (cpuTicks().busy - atStart.busy);
  const lost = stolen >= 0 ? `, with ${Math.round(stolen * 100)}% of processor time lost to the host` : "";
  const cores = `${navigator.hardwareConcurrency} cores (${cpus()[0].model})`;
  return `Measured on ${cores}, Deno ${Deno.version.deno}, Redis ${redis}${lost}.`;
}

const PAGES = ["bench/README.md", "docs/performance.md"];
for (const part of Deno.args.length ? Deno.args : Object.keys(PARTS)) {
  if (!Object.hasOwn(PARTS, part)) throw new Error(`the parts are ${Object.keys(PARTS).join(", ")}`);
  const atStart = cpuTicks();
  const text = await PARTS[part]();
  const block = `\n\n${machine(atStart)}\n\n${text}\n\n`;
  console.log(block);
  const between = new RegExp(`(?<=<!-- ${part} -->)[^]*(?=<!-- /${part} -->)`);
  for (const page of PAGES) {
    await Deno.writeTextFile(
      page,
      (await Deno.readTextFile(page)).replace(between, () => block),
    );
  }
}
await new Deno.Command(Deno.execPath(), { args: ["fmt", "--quiet", ...PAGES] }).output();
