import { parse, View } from "npm:vega@6.2.0";
import { compile, type TopLevelSpec } from "npm:vega-lite@6.4.1";
import { ROWS } from "./report.ts";
import type { Figures } from "./workloads.ts";

const PANELS = ["handOver", "hotRate", "hotWait", "hotBilled", "longWait", "freeBilled"];

/** One small bar chart for each headline figure, as SVG. */
export function drawChart(byLibrary: Record<string, Figures>): Promise<string> {
  const panel = (name: string) => {
    const [text, decimals, better] = ROWS[name];
    return {
      title: { text, subtitle: `${better} is better`, anchor: "start" },
      width: 220,
      data: { values: Object.entries(byLibrary).map(([library, figures]) => ({ library, value: figures[name] })) },
      encoding: {
        y: { field: "library", sort: null, axis: { title: null, ticks: false, labelPadding: 6 } },
        x: { field: "value", type: "quantitative", axis: null },
      },
      layer: [
        { mark: { type: "bar", color: { expr: "indexof(datum.library, 'edge-lock') === 0 ? '#1f6feb' : '#b0b8c1'" } } },
        {
          mark: { type: "text", align: "left", dx: 4 },
          encoding: { text: { field: "value", format: `.${decimals}f` } },
        },
      ],
    };
  };
  const spec = { columns: 2, concat: PANELS.map(panel), padding: 16, config: { view: { stroke: null } } };
  return new View(parse(compile(spec as TopLevelSpec).spec), { renderer: "none" }).toSVG();
}
