import { pauseKeyOf } from "../jobs/keys.ts";
import type { JobRecords } from "../jobs/records.ts";
import { pausedGroups, recordsOf } from "../jobs/survey.ts";
import type { Locker } from "../locker.ts";
import { printable } from "../support/printable.ts";
import type { Flags } from "./arguments.ts";
import type { Hints } from "./hints.ts";
import { counted, json, print, shellWord, tell } from "./output.ts";

/** `jobs NAME` with `--unpause`, `--clear-unique` or both. */
export async function mendJob(locker: Locker, name: string, flags: Flags, findHints: Hints): Promise<number> {
  const records = recordsOf(locker, name);
  const pause = flags.unpause ? await unpause(records, name) : undefined;
  const cleared = flags["clear-unique"] ? await records.clearMarkers(name) : undefined;
  if (!pause?.unpaused && !cleared) (await findHints()).forEach(tell);
  if (flags.json) {
    print(json({ name, ...pause, cleared }));
    return 0;
  }
  if (pause) {
    const subject = pause.pauseGroup === undefined ? name : `every job of the pauseGroup ${pause.pauseGroup}`;
    print(printable(pause.unpaused ? `Unpaused ${subject}.` : `${name} has no pause of its own.`));
  }
  if (cleared !== undefined) print(printable(`Removed ${counted(cleared, "unique marker")} of ${name}.`));
  return 0;
}

/** Ends one pause: the job's own; or else one that it gave its group; or else that of a group with this name. */
async function unpause(records: JobRecords, name: string): Promise<{ unpaused: boolean; pauseGroup?: string }> {
  if (await records.delete(pauseKeyOf("job", name))) return { unpaused: true };
  const groups = await pausedGroups(records);
  const group = groups.find(({ by }) => by === name) ?? groups.find((group) => group.name === name);
  if (group) return { unpaused: await records.delete(pauseKeyOf("group", group.name)), pauseGroup: group.name };
  for (const group of groups) {
    tell(`the pauseGroup ${shellWord(group.name)} is paused; if ${shellWord(name)} is in it, unpause it by that name`);
  }
  return { unpaused: false };
}
