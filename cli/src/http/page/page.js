// Draws /api/v1/status once a second.

import { byId, clock, el, patch, pill, plural, span } from "./parts.js";
import { FEW_ROWS, fetchOpenRows, pointTable, press, recordTrends } from "./points.js";

const PERIOD_MS = 1000;
const TIMEOUT_MS = 4000;
const MAX_PROBLEMS = 8;
const MAX_OWED = 8;
const CHART_SCANS = 120;
const COPROCESSOR = "profibus-dp-coprocessor";

const search = /** @type {HTMLInputElement} */ (byId("search"));
const onlyFailing = /** @type {HTMLInputElement} */ (byId("failing"));
/** Counts the refreshes, so that one that a newer one has overtaken is dropped. */
let round = 0;
let timer = 0;

/** @type {(seconds: number) => string} */
const millis = (seconds) => (seconds < 10 ? `${(seconds * 1000).toFixed(1)} ms` : `${seconds.toFixed(1)} s`);

/** @type {(lamp: Lamp) => Element} */
function lamp({ name, color, state, blinks, meaning }) {
  const words = `${name}: ${blinks ? `blinks ${blinks} times` : state}. ${meaning}`;
  const light = el("i", { class: `${color} ${state}`, role: "img", "aria-label": words });
  return el("li", { title: words }, light, blinks ? `${name} ×${blinks}` : name);
}

/** @type {(scans: number[]) => Element} */
function chart(scans) {
  const sorted = scans.toSorted((a, b) => a - b);
  const longest = sorted[sorted.length - 1];
  const bars = scans.map((scan, index) => {
    const height = Math.max(2, (scan / (longest || 1)) * 100);
    return el("rect", { x: CHART_SCANS - scans.length + index, y: 100 - height, width: 0.72, height });
  });
  const figures = { latest: scans[scans.length - 1], median: sorted[sorted.length >> 1], longest };
  return el("figure", {},
    el("figcaption", {}, el("b", {}, "Scan time"), el("span", {}, `last ${scans.length} scans`),
      Object.entries(figures).map(([name, value]) => el("span", {}, `${name} `, el("b", {}, millis(value))))),
    el("svg", { viewBox: `0 0 ${CHART_SCANS} 100`, preserveAspectRatio: "none", role: "img", "aria-label": "Scan times" }, bars));
}

/** @type {(gateway: Gateway, now: number) => Element} */
function owedWrites({ rows, writes_owed: count }, now) {
  const owed = rows.filter((row) => row.owed_since).slice(0, MAX_OWED);
  return el("div", { class: "owed bad" }, el("h3", {}, `${plural(count, "write")} owed`),
    el("ul", {}, owed.map((row) => el("li", {}, el("b", {}, row.name),
      `: its new value has not reached slave ${row.slave} on ${row.bus} for ${span(now - (row.owed_since ?? now))}.`,
      row.value && ` The device last had ${row.value}.`))));
}

/** @type {(gateway: Gateway, buses: Bus[]) => string} */
function describe({ name, profile, controller, address }, buses) {
  const parts = [profile];
  if (controller !== null) {
    const hasCoprocessor = buses.some((bus) => bus.name === controller && bus.driver === COPROCESSOR);
    parts.push(`station ${address} on ${controller}${hasCoprocessor ? ", through its co-processor" : ""}`);
  }
  const subscribers = buses.filter((bus) => bus.publishers?.includes(name));
  if (subscribers.length > 0) parts.push(`publishes to ${subscribers.map((bus) => bus.name).join(", ")}`);
  return parts.join(" · ");
}

/** @type {(gateway: Gateway, owed: Element | false, status: Status) => Element} */
function gatewayCard(gateway, owed, { buses, time: now }) {
  const { parameters, scan_seconds: scans } = gateway;
  // Each part has a box of its own, so that one that comes and goes does not shift the others.
  const parts = [
    gateway.fault && el("p", { class: "fault" }, gateway.fault),
    gateway.warnings.map((warning) => el("p", { class: "fault" }, `Warning: ${warning}`)),
    owed,
    scans.length > 0 && chart(scans),
    gateway.row_count > 0 && pointTable(gateway, now),
    parameters.length > 0 && el("details", {}, el("summary", {}, "Parameters from the PLC"),
      el("dl", {}, parameters.flatMap(({ name, value }) => [el("dt", {}, name), el("dd", {}, value)]))),
  ];
  return el("section", { class: "card gateway" },
    el("div", { class: "head" },
      el("div", {}, el("h2", {}, gateway.name, pill(gateway.state)),
        el("p", { class: "soft" }, `${describe(gateway, buses)} · since ${clock(gateway.since, now)}`)),
      el("ul", { class: "lamps" }, gateway.lamps.map(lamp))),
    parts.map((part) => el("div", {}, part)));
}

/** @type {(bus: Bus) => Element} */
function busLine({ name, driver, state, detail, restarts, publishers }) {
  return el("li", {}, pill(state), el("b", {}, name), driver, publishers && ` for ${publishers.join(", ")}`,
    restarts > 0 && `, restarted ${restarts}×`, el("p", { class: "soft" }, detail));
}

/** Those that are not up come first, since the list may be long. @type {(id: string, buses: Bus[]) => void} */
function drawBuses(id, buses) {
  const sorted = buses.toSorted((a, b) => Number(a.state === "up") - Number(b.state === "up"));
  patch(byId(id), sorted.map(busLine));
}

/** @type {(tone: string, title: string, items: Element[]) => void} */
function verdict(tone, title, items) {
  byId("verdict").className = tone;
  patch(byId("verdict"), [el("h2", { role: "status" }, title), el("ul", {}, items)]);
  document.title = `${title} · busway`;
}

/** @type {(status: Status) => void} */
function drawProblems({ problems, gateways, time: now }) {
  const items = problems.slice(0, MAX_PROBLEMS).map(({ subject, cause, since }) =>
    el("li", {}, el("b", {}, subject), el("span", {}, cause), el("time", {}, `since ${clock(since, now)} (${span(now - since)})`)));
  if (problems.length > MAX_PROBLEMS) items.push(el("li", {}, `and ${problems.length - MAX_PROBLEMS} more`));
  const warnings = gateways.flatMap((gateway) => gateway.warnings);
  if (problems.length > 0) verdict("bad", plural(problems.length, "problem"), items);
  else if (warnings.length > 0) verdict("warn", `Working, with ${plural(warnings.length, "warning")}`, []);
  else verdict("good", "Everything is working", []);
}

/** `owed` has a part for each gateway. @type {(status: Status, owed: (Element | false)[]) => void} */
function draw(status, owed) {
  const { version, time: now, started, gateways, buses, events } = status;
  byId("about").textContent = `version ${version} · running for ${span(now - started)}`;
  drawProblems(status);
  patch(byId("gateways"), gateways.map((gateway, index) => gatewayCard(gateway, owed[index], status)));
  drawBuses("buses", buses.filter((bus) => !bus.publishers));
  drawBuses("subscribers", buses.filter((bus) => bus.publishers));
  patch(byId("events"), events.toReversed().map(({ time, level, source, message }) =>
    el("li", { class: level === "error" ? "bad" : level === "warn" ? "warn" : "idle" },
      el("time", {}, clock(time, now)), el("p", { title: message }, source && el("b", {}, `${source} `), message))));
}

/** @type {(query: string[][]) => Promise<Status>} */
async function fetchStatus(query) {
  const filter = [["search", search.value], ["failing", String(onlyFailing.checked)]];
  const url = `api/v1/status?${new URLSearchParams([...filter, ...query])}`;
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  return response.json();
}

/** @type {() => Promise<void>} */
async function refresh() {
  const own = ++round;
  clearTimeout(timer);
  try {
    const status = await fetchStatus([["rows", String(FEW_ROWS)]]);
    // These rows have the owed ones, whichever devices are open.
    const owed = status.gateways.map((gateway) => gateway.writes_owed > 0 && owedWrites(gateway, status.time));
    await fetchOpenRows(status.gateways, fetchStatus);
    if (own !== round) return;
    recordTrends(status);
    draw(status, owed);
    document.body.className = "";
  } catch {
    if (own !== round) return;
    // Old values must not pass for live ones.
    document.body.className = "offline";
    verdict("bad", "No contact with the gateway", [el("li", {}, "What is shown below is old. Trying again.")]);
  }
  timer = window.setTimeout(refresh, PERIOD_MS);
}

byId("filter").addEventListener("input", refresh);
byId("gateways").addEventListener("click", ({ target }) => {
  const button = target instanceof Element && target.closest("button");
  if (!button) return;
  press(button);
  refresh();
});
refresh();
