// A gateway's rows, grouped by device, and the trend of a point.

import { el, look, pill, plural, span } from "./parts.js";

/** A gateway with no more rows than this shows them all. A larger one starts with its devices closed. */
export const FEW_ROWS = 100;
/** How many rows an open device shows, and how many each press of "Show more" adds. */
const MORE_ROWS = 300;
const TREND_SECONDS = 120;
/** A longer time between two samples is a gap in the trend. */
const GAP_SECONDS = 5;

/** Whether the reader has opened or closed a device. @type {Map<string, boolean>} */
const choices = new Map();
/** The points whose trend is shown. @type {Set<string>} */
const trends = new Set();
/** The latest samples of each row on the page. @type {Map<string, [time: number, value: number | null][]>} */
let histories = new Map();
let mostRows = MORE_ROWS;

/** @type {{heading: string, style: string, cell: (row: Row, now: number) => import("./parts.js").Child}[]} */
const COLUMNS = [
  { heading: "Registers", style: "", cell: (row) => row.registers },
  { heading: "PLC offset", style: "", cell: (row) => row.plc_offset },
  { heading: "Value", style: "value", cell: (row) => (row.owed_since && row.value ? `was ${row.value}` : row.value) },
  { heading: "Quality", style: "quality", cell: (row) => pill(row.owed_since ? "owed" : row.quality) },
  {
    heading: "Last error",
    style: "error",
    cell: (row, now) => row.last_error && [`${row.last_error}, `, el("time", {}, `${span(now - (row.last_error_time ?? now))} ago`)],
  },
];

/** As the query names it. @type {(device: Device | Row) => string} */
const deviceName = ({ bus, slave }) => `${bus}/${slave}`;

/** @type {(device: Device) => string} */
const deviceTitle = ({ name, bus, slave }) => (name ? `${name} (slave ${slave} on ${bus})` : `Slave ${slave} on ${bus}`);

/** @type {(gateway: Gateway, device: Device) => string} */
const deviceKey = (gateway, device) => JSON.stringify([gateway.name, deviceName(device)]);

/** @type {(gateway: Gateway, row: Row) => string} */
const rowKey = (gateway, row) => JSON.stringify([gateway.name, deviceName(row), row.name]);

/** @type {(gateway: Gateway) => boolean} */
const isLarge = (gateway) => gateway.devices.reduce((sum, device) => sum + device.rows, 0) > FEW_ROWS;

/** @type {(gateway: Gateway, device: Device) => boolean} */
function isOpen(gateway, device) {
  return choices.get(deviceKey(gateway, device)) ?? (!isLarge(gateway) || gateway.devices.length === 1);
}

/**
 * Gives each large gateway the rows of its open devices, which the first request may have left out.
 * @type {(gateways: Gateway[], fetchStatus: (query: string[][]) => Promise<Status>) => Promise<void>}
 */
export async function fetchOpenRows(gateways, fetchStatus) {
  const large = gateways.filter(isLarge);
  const open = new Set(large.flatMap((gateway) => gateway.devices.filter((device) => isOpen(gateway, device)).map(deviceName)));
  if (open.size === 0) return;
  const status = await fetchStatus([["rows", String(mostRows)], ...[...open].map((name) => ["device", name])]);
  for (const gateway of large) {
    gateway.rows = status.gateways.find(({ name }) => name === gateway.name)?.rows ?? [];
  }
}

/** Notes the present values. A row that has left the page is forgotten. @type {(status: Status) => void} */
export function recordTrends({ gateways, time }) {
  const earlier = histories;
  histories = new Map();
  for (const gateway of gateways) {
    for (const row of gateway.rows) {
      const key = rowKey(gateway, row);
      const recent = (earlier.get(key) ?? []).filter(([then]) => then > time - TREND_SECONDS);
      histories.set(key, [...recent, [time, row.number]]);
    }
  }
}

/** Takes the press of a button in a table. @type {(button: HTMLElement) => void} */
export function press(button) {
  const { device, trend } = button.dataset;
  if (device) {
    choices.set(device, button.ariaExpanded !== "true");
  } else if (!trend) {
    mostRows += MORE_ROWS;
  } else if (!trends.delete(trend)) {
    trends.add(trend);
  }
}

/** A 64-bit value may have lost its last digits on the way here. @type {(value: number) => string} */
const numberText = (value) => (Math.abs(value) > Number.MAX_SAFE_INTEGER ? `about ${value.toPrecision(6)}` : String(value));

/** @type {(key: string, now: number) => Element} */
function trendChart(key, now) {
  const history = histories.get(key) ?? [];
  const values = history.flatMap(([, value]) => value ?? []);
  if (values.length === 0) return el("p", { class: "soft" }, "No good number since this row came on the page.");
  const [lowest, highest] = [Math.min(...values), Math.max(...values)];
  let path = "";
  let latest = -Infinity;
  for (const [time, value] of history) {
    if (value === null) {
      latest = -Infinity; // A value that is not good must not be drawn over.
      continue;
    }
    const height = highest > lowest ? (value - lowest) / (highest - lowest) : 0.5;
    const place = `${(TREND_SECONDS - now + time).toFixed(1)} ${(95 - 90 * height).toFixed(1)}`;
    path += time - latest > GAP_SECONDS ? `M${place}h0` : `L${place}`;
    latest = time;
  }
  const box = { viewBox: `0 0 ${TREND_SECONDS} 100`, preserveAspectRatio: "none", role: "img", "aria-label": "Trend" };
  return el("figure", {},
    el("figcaption", {}, el("span", {}, `last ${span(now - history[0][0])}`),
      el("span", {}, "lowest ", el("b", {}, numberText(lowest))), el("span", {}, "highest ", el("b", {}, numberText(highest)))),
    el("svg", box, el("path", { d: path })));
}

/** @type {(gateway: Gateway, row: Row, columns: typeof COLUMNS, now: number) => Element[]} */
function tableRows(gateway, row, columns, now) {
  const key = rowKey(gateway, row);
  const hasTrend = trends.has(key);
  const isNumber = histories.get(key)?.some(([, value]) => value !== null);
  const name = isNumber || hasTrend
    ? el("button", { "data-trend": key, "aria-expanded": String(hasTrend), title: "Show or hide its trend" }, row.name)
    : row.name;
  const line = el("tr", { class: look(row.quality)[1] }, el("th", { scope: "row" }, name),
    columns.map(({ style, cell }) => el("td", { class: style }, cell(row, now))));
  return hasTrend ? [line, wideRow(columns, trendChart(key, now))] : [line];
}

/** @type {(columns: typeof COLUMNS, content: Element) => Element} */
const wideRow = (columns, content) => el("tr", { class: "wide" }, el("td", { colspan: columns.length + 1 }, content));

/** @type {(gateway: Gateway, now: number) => Element} */
export function pointTable(gateway, now) {
  if (gateway.devices.length === 0) return el("p", { class: "soft none" }, "No row matches.");
  const shown = gateway.devices.map((device) =>
    isOpen(gateway, device) ? gateway.rows.filter((row) => deviceName(row) === deviceName(device)) : []);
  const columns = COLUMNS.filter(({ cell }) => shown.flat().some((row) => cell(row, now)));
  const bodies = gateway.devices.map((device, index) => {
    const open = isOpen(gateway, device);
    const heading = el("button", { "data-device": deviceKey(gateway, device), "aria-expanded": String(open) },
      el("b", {}, deviceTitle(device)), el("span", { class: "soft" }, plural(device.rows, "row")),
      device.failing > 0 && el("span", { class: "pill bad" }, `${device.failing} failing`));
    const missing = open ? device.rows - shown[index].length : 0;
    return el("tbody", {},
      el("tr", { class: "device" }, el("th", { scope: "rowgroup", colspan: columns.length + 1 }, heading)),
      shown[index].flatMap((row) => tableRows(gateway, row, columns, now)),
      missing > 0 && wideRow(columns, el("button", { class: "more" }, `Show more: ${plural(missing, "row")} left out`)));
  });
  const headings = columns.length > 0 ? ["Name", ...columns.map(({ heading }) => heading)] : [];
  return el("table", {}, el("thead", {}, el("tr", {}, headings.map((heading) => el("th", { scope: "col" }, heading)))), bodies);
}
