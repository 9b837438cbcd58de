import type { RestProxy } from "edge-lock/testing";

export interface CommandStats {
  /** Every command, those inside scripts too. The proxy's own INFO and UNSUBSCRIBE are not requests, so not billed. */
  billed: number;
  scripts: number;
  scriptMicroseconds: number;
}

/** Redis's own count. The embedded server keeps none. */
export async function commandStats(proxy: Pick<RestProxy, "command">): Promise<CommandStats> {
  const stats = { billed: 0, scripts: 0, scriptMicroseconds: 0 };
  const info = await proxy.command("INFO", "commandstats") as string;
  for (const [, name, calls, usec] of info.matchAll(/cmdstat_(\S+):calls=(\d+),usec=(\d+)/g)) {
    if (!/^(info|unsubscribe|config|slowlog|client)/.test(name)) stats.billed += Number(calls);
    if (!name.startsWith("eval")) continue;
    stats.scripts += Number(calls);
    stats.scriptMicroseconds += Number(usec);
  }
  return stats;
}
