// A Pico in rp2040js, in step with the test that starts it: node pico.js FIRMWARE.uf2
//
// Each line of standard input is a Request, and gets a line of standard output, a Response.
// All times are in cycles of 120 MHz.

import { readFileSync } from "node:fs";
import process from "node:process";
import { createInterface } from "node:readline";
import { ConsoleLogger, GPIOPinState, LogLevel, Simulator } from "rp2040js";

import { ClockedPio } from "./pio.js";
import { UsbHost } from "./usb.js";

/**
 * @typedef {object} Request
 * @property {number} until Run until then, or until the transceiver turns back to receiving.
 * @property {number[]} edges When the receive pin is to change, in order.
 * @property {number[]} usb Bytes for the board.
 * @property {"hang" | "close"} [event] The CPU gets stuck, or the host closes the port.
 *
 * @typedef {object} Response
 * @property {number} now
 * @property {[cycle: number, pin: number, isHigh: boolean][]} edges Those of the output pins.
 * @property {number[]} usb Bytes from the board.
 * @property {boolean} watchdog The hardware watchdog has run out.
 */

const CYCLE_NS = 1e9 / 120e6;
const [SEND, RECEIVE, ENABLE, LAMP] = [0, 1, 2, 25];
const FLASH = 0x1000_0000;
const WATCHDOG = 0x4005_8000;
const STACK = 0x2004_2000;

const { rp2040: chip, clock } = new Simulator();
chip.logger = new ConsoleLogger(LogLevel.Error, true);
const pio = new ClockedPio(chip);
const usb = new UsbHost(chip);
let cycle = 0;
let until = 0;
let isHung = false;
let watchdog = false;
/** @type {number[]} */
let inputEdges = [];
let inputLevel = true;
/** @type {Response["edges"]} */
let outputEdges = [];

/**
 * Does what the boot ROM would, which the emulator lacks: stores a UF2, and starts its loader.
 * @param {Buffer} uf2
 */
function flash(uf2) {
  for (let block = 0; block < uf2.length; block += 512) {
    const address = uf2.readUInt32LE(block + 12);
    const length = uf2.readUInt32LE(block + 16);
    chip.flash.set(uf2.subarray(block + 32, block + 32 + length), address - FLASH);
  }
  chip.core.PC = FLASH;
  chip.core.SP = STACK;
  chip.core.LR = 0;
}

function run() {
  let taken = 0;
  while (cycle < until) {
    const cycles = isHung ? 1 : chip.core.executeInstruction();
    for (const end = cycle + cycles; cycle < end; cycle++) {
      while (taken < inputEdges.length && inputEdges[taken] <= cycle) {
        inputLevel = !inputLevel;
        chip.gpio[RECEIVE].setInputValue(inputLevel);
        taken++;
      }
      pio.step(cycle);
    }
    clock.tick(cycles * CYCLE_NS);
  }
  inputEdges = inputEdges.slice(taken);
}

flash(readFileSync(process.argv[2]));
chip.gpio[RECEIVE].setInputValue(inputLevel);
for (const pin of [SEND, ENABLE, LAMP]) {
  chip.gpio[pin].addListener((state, before) => {
    const isHigh = state === GPIOPinState.High;
    if (isHigh !== (before === GPIOPinState.High)) {
      outputEdges.push([cycle, pin, isHigh]);
      if (pin === ENABLE && !isHigh) {
        until = cycle;
      }
    }
  });
}
Object.assign(chip.peripherals[WATCHDOG >>> 12], {
  onWatchdogTrigger() {
    watchdog = true;
    // rp2040js cannot reset the chip, and would run out again at once, for ever.
    chip.writeUint32(WATCHDOG + 4, 0xff_ffff);
  },
});

for await (const line of createInterface({ input: process.stdin })) {
  /** @type {Request} */
  const request = JSON.parse(line);
  until = request.until;
  inputEdges = inputEdges.concat(request.edges);
  usb.toBoard = usb.toBoard.concat(request.usb);
  usb.offer(false);
  if (request.event === "hang") {
    isHung = true;
  } else if (request.event === "close") {
    usb.setOpen(false);
  }
  run();
  /** @type {Response} */
  const response = { now: cycle, edges: outputEdges, usb: usb.fromBoard.splice(0), watchdog };
  outputEdges = [];
  process.stdout.write(JSON.stringify(response) + "\n");
}
