import { type JobSurvey, type Listing, type Survey, surveyJobs } from "../jobs/survey.ts";
import type { Locker } from "../locker.ts";
import { printable } from "../support/printable.ts";
import type { View } from "./display.ts";
import { formatDuration } from "./duration.ts";
import { table } from "./output.ts";

/** How many markers, windows, orders and runs of a job are read. Each costs a billed command or a few. */
const MOST = { ofEachJob: 10, ofOneJob: 500 };

type Row = [state: string, key: string, left: number | undefined, detail: string];

export function jobsView(locker: Locker, name?: string): View<Survey> {
  return {
    read: () => surveyJobs(locker, name, name === undefined ? MOST.ofEachJob : MOST.ofOneJob),
    isEmpty: ({ jobs, groups }) => !jobs.length && !groups.some((group) => name === undefined || group.name === name),
    render({ jobs, groups }) {
      const rows = jobs.flatMap((job) => rowsOf(job).map((row) => [job.name, ...cellsOf(row)]));
      for (const { name, paused, by } of groups) {
        const detail = `every job with this pauseGroup is paused${by === null ? "" : `, by ${by}`}`;
        rows.push([name, ...cellsOf(["group paused", "", paused, detail])]);
      }
      const parts = rows.length ? [table(["JOB", "STATE", "KEY", "LEFT", "DETAIL"], rows)] : [];
      if (name === undefined) return parts[0] ?? "No jobs.";
      const isKnown = jobs.length || groups.some((group) => group.name === name);
      return [...isKnown ? [] : [`Redis has nothing of the job ${printable(name)}.`], ...parts].join("\n");
    },
  };
}

function cellsOf([state, key, left, detail]: Row): string[] {
  return [state, key || "-", left === undefined ? "-" : formatDuration(left), detail];
}

function rowsOf({ paused, pauseGroup, runs, unique, rate, order }: JobSurvey): Row[] {
  const pause: Row = ["paused", "", paused, pauseGroup === undefined ? "" : `with its pauseGroup ${pauseGroup}`];
  const rows = [
    ...paused ? [pause] : [],
    ...listed("running", runs, ({ key, id, age, remaining, cooldown }) => {
      return [cooldown ? "cooldown" : "running", key, remaining, `id ${id}, began ${formatDuration(age)} ago`];
    }),
    ...listed("unique", unique, ({ key, id, remaining }) => ["unique", key, remaining, `id ${id}`]),
    ...listed("rate", rate, ({ key, per, used, limit, resetsIn }) => {
      const use = `${used} of ${limit ?? "?"} in ${formatDuration(per)}`;
      if (limit === null) return ["rate", key ?? "", resetsIn, `${use}; an earlier release stored no limit`];
      return ["rate full", key ?? "", resetsIn, use];
    }),
    ...listed("order", order, ({ key, count, next, hasBegun, dueIn }) => {
      const due = dueIn === undefined ? "" : `, ${formatDuration(Math.abs(dueIn))} ${dueIn < 0 ? "late" : "from now"}`;
      return ["order", key, undefined, `${count} queued; next is id ${next}${hasBegun ? ", which has begun" : due}`];
    }),
  ];
  return rows.length ? rows : [["idle", "", undefined, ""]];
}

function listed<Item>(state: string, { count, items }: Listing<Item>, toRow: (item: Item) => Row): Row[] {
  const rest: Row = [state, "...", undefined, `${count - items.length} more, ${count} in all`];
  return count > items.length ? [...items.map(toRow), rest] : items.map(toRow);
}
