// Drives Chromium for the tests: a JSON line with an order comes in, and one with the answer goes out.

import { execFileSync } from "node:child_process";
import { createInterface } from "node:readline";

import { chromium } from "playwright-core";

/**
 * @typedef {object} Order Its answer is the text of each element that `read` selects.
 * @property {string} [open] A URL.
 * @property {number} [width]
 * @property {string} [click]
 * @property {string} [search]
 * @property {string} [screenshot] A file's path.
 * @property {string} [read]
 */

const executablePath = execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
const browser = await chromium.launch({ executablePath });
const page = await browser.newPage();

for await (const line of createInterface({ input: process.stdin })) {
  /** @type {Order} */
  const order = JSON.parse(line);
  if (order.width) await page.setViewportSize({ width: order.width, height: 800 });
  if (order.open) await page.goto(order.open);
  if (order.click) await page.locator(order.click).first().click();
  if (order.search !== undefined) await page.locator("#search").fill(order.search);
  if (order.screenshot) await page.screenshot({ path: order.screenshot, fullPage: true });
  const texts = order.read ? await page.locator(order.read).allTextContents() : [];
  const overflows = await page.evaluate(() => document.documentElement.scrollWidth > window.innerWidth);
  process.stdout.write(`${JSON.stringify({ texts, overflows })}\n`);
}
await browser.close();
