// Runs a PIO from the CPU's clock. By itself, rp2040js ignores its delays and dividers.

/** @typedef {import("rp2040js").RP2040} RP2040 */

export class ClockedPio {
  /** @param {RP2040} chip */
  constructor(chip) {
    this.pio = chip.pio[0];
    this.pio.run = () => {};
    /** The cycle in which each state machine takes its next instruction. */
    this.due = this.pio.machines.map(() => 0);
  }

  /**
   * Runs every instruction that is due in `cycle`.
   * @param {number} cycle
   */
  step(cycle) {
    const machines = this.pio.machines;
    for (let index = 0; index < machines.length; index++) {
      const machine = machines[index];
      if (!machine.enabled || this.due[index] > cycle) {
        continue;
      }
      const before = machine.cycles;
      if (!machine.waiting) {
        machine.step();
        this.pio.checkChangedPins();
      }
      this.due[index] = cycle + Math.max(1, machine.cycles - before) * machine.clockDivInt;
    }
  }
}
