export interface Visit {
  instance: string;
  sent: number;
  entered: number;
  left: number;
}

const WIDTH = 60;

/** One row a request: dots while it waited, blocks while its handler ran. */
export function timeline(visits: Visit[]): string {
  const start = Math.min(...visits.map(({ sent }) => sent));
  const span = Math.max(...visits.map(({ left }) => left)) - start;
  const column = (time: number) => Math.round((time - start) / span * WIDTH);
  const rows = visits.toSorted((a, b) => a.entered - b.entered).map(({ instance, sent, entered, left }) => {
    const bar = "".padEnd(column(sent)).padEnd(column(entered), ".").padEnd(column(left), "#");
    return `  ${instance} |${bar.padEnd(WIDTH)}|`;
  });
  return [...rows, `    0${`${span} ms`.padStart(WIDTH + 1)}`].join("\n");
}
