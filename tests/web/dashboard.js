// Checks the dashboard against the types of Grafana's own schema, in the version of deploy/compose.yml.

import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

import ts from "typescript";

/** @type {(name: string) => string} */
const panelTypes = (name) => `./node_modules/@grafana/schema/dist/types/raw/composable/${name.toLowerCase()}/panelcfg/x/${name}PanelCfg_types.gen`;

// JSON has an enum's values, not its names. Grafana fills in the options that a panel leaves out.
const TYPES = `
import type { Dashboard, FieldConfig, FieldConfigSource, Panel, RowPanel, TableFieldOptions } from "@grafana/schema";
import type * as Stat from "${panelTypes("Stat")}";
import type * as Table from "${panelTypes("Table")}";
import type * as Timeline from "${panelTypes("StateTimeline")}";
import type * as Series from "${panelTypes("TimeSeries")}";

type Json<T> = T extends string ? \`\${T}\` : T extends object ? { [K in keyof T]: Json<T[K]> } : T;
type Some<T> = T extends unknown[] ? T : T extends object ? { [K in keyof T]?: Some<T[K]> } : T;
type PanelOf<Type, Options, Custom> = Omit<Panel, "type" | "options" | "fieldConfig"> & {
  type: Type;
  options?: Some<Options>;
  fieldConfig: Omit<FieldConfigSource, "defaults"> & { defaults: Omit<FieldConfig, "custom"> & { custom?: Some<Custom> } };
};
type OurPanel =
  | RowPanel
  | PanelOf<"stat", Stat.Options, never>
  | PanelOf<"table", Table.Options, TableFieldOptions>
  | PanelOf<"state-timeline", Timeline.Options, Timeline.FieldConfig>
  | PanelOf<"timeseries", Series.Options, Series.FieldConfig>;
type Ours = Json<Omit<Dashboard, "panels"> & { panels: OurPanel[] }>;
`;

/** @type {(json: string) => string[]} */
function faults(json) {
  const file = fileURLToPath(new URL("dashboard-as-code.ts", import.meta.url));
  const options = { strict: true, noEmit: true, skipLibCheck: true, types: [], module: ts.ModuleKind.Preserve, target: ts.ScriptTarget.ES2022 };
  const host = ts.createCompilerHost(options);
  // The JSON comes first, so that a fault has its line's number.
  const code = `export const dashboard: Ours = ${json};${TYPES}`;
  const readFile = host.readFile;
  host.readFile = (name) => (name === file ? code : readFile(name));
  return ts.getPreEmitDiagnostics(ts.createProgram([file], options, host)).map((fault) => ts.formatDiagnostic(fault, host));
}

const json = readFileSync(new URL("../../deploy/grafana/dashboards/busway.json", import.meta.url), "utf8");
const found = faults(json);
for (const [right, wrong] of [['"colorMode"', '"colourMode"'], ['"showPoints": "never"', '"showPoints": "no"']]) {
  if (faults(json.replace(right, wrong)).length <= found.length) found.push(`the check does not notice ${wrong}\n`);
}
process.stdout.write(found.join("") || "The dashboard fits Grafana's types.\n");
process.exitCode = found.length > 0 ? 1 : 0;
