// The small parts that the page is built from. Every text goes in as a text node, never as markup.

/** @type {Record<string, [label: string, tone: string]>} */
const STATES = {
  data_exchange: ["Data exchange", "good"],
  standalone: ["Running", "good"],
  clear: ["PLC in Clear", "warn"],
  waiting_for_parameters: ["Waiting for the PLC", "warn"],
  waiting_for_configuration: ["Waiting for the configuration", "warn"],
  parameter_fault: ["Parameter fault", "bad"],
  configuration_fault: ["Configuration fault", "bad"],
  stopping: ["Stopping", "idle"],
  up: ["Up", "good"],
  good: ["Good", "good"],
  stale: ["Stale", "warn"],
  never_read: ["No data yet", "idle"],
};

/** @typedef {Node | string | false | null | undefined} Leaf */
/** @typedef {Leaf | Leaf[]} Child An empty one is left out. */

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(tag: string, attributes?: Record<string, string | number>, ...children: Child[]) => Element} */
export function el(tag, attributes = {}, ...children) {
  const svg = ["svg", "rect", "path"].includes(tag);
  const node = svg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  node.append(...children.flat().flatMap((child) => child || []));
  return node;
}

/**
 * Changes only what differs, so that a selection, the scroll position and an open panel all stay.
 * @type {(parent: Element, fresh: Node[]) => void}
 */
export function patch(parent, fresh) {
  fresh.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) return parent.append(node);
    if (old.nodeName !== node.nodeName) return old.replaceWith(node);
    if (!(old instanceof Element && node instanceof Element)) {
      if (old.nodeValue !== node.nodeValue) old.nodeValue = node.nodeValue;
      return;
    }
    for (const name of old.getAttributeNames()) if (name !== "open" && !node.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    patch(old, [...node.childNodes]);
  });
  while (parent.childNodes.length > fresh.length) parent.lastChild?.remove();
}

/** @type {(seconds: number) => string} */
export function span(seconds) {
  if (seconds < 120) return `${Math.max(0, Math.floor(seconds))} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

/** @type {(time: number, now: number) => string} */
export function clock(time, now) {
  const date = new Date(time * 1000);
  return now - time < 43200 ? date.toLocaleTimeString([], { hourCycle: "h23" }) : date.toLocaleString([], { hourCycle: "h23" });
}

/** @type {(state: string) => [label: string, tone: string]} */
export const look = (state) => STATES[state] ?? [state[0].toUpperCase() + state.slice(1), "bad"];

/** @type {(state: string) => Element} */
export const pill = (state) => el("span", { class: `pill ${look(state)[1]}` }, look(state)[0]);

/** @type {(count: number, thing: string) => string} */
export const plural = (count, thing) => `${count.toLocaleString("en")} ${thing}${count === 1 ? "" : "s"}`;
