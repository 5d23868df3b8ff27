// The host's side of the USB serial port, at the speed of real USB.

import { DataDirection, SetupRecipient, SetupType, USBCDC, createSetupPacket } from "rp2040js";

/** @typedef {import("rp2040js").RP2040} RP2040 */

/** Full speed carries at most 19 packets a millisecond. Each direction gets half. */
const PACKET_NS = 105_000;
const PACKET_BYTES = 64;
const SET_CONTROL_LINE_STATE = 0x22;
/** In the controller's memory: the control word of endpoint 0 IN, and its bit for "ready to go". */
const BUFFER_CONTROL = 0x80;
const AVAILABLE = 1 << 10;

export class UsbHost {
  /** @param {RP2040} chip */
  constructor(chip) {
    /** @type {number[]} */
    this.toBoard = [];
    /** @type {number[]} */
    this.fromBoard = [];
    /** The firmware has room for a packet. */
    this.isReading = false;
    this.controller = chip.usbCtrl;
    this.controller.readDelayMicroseconds = PACKET_NS / 1000;

    const cdc = new USBCDC(this.controller);
    this.cdc = cdc;
    cdc.onSerialData = (bytes) => this.fromBoard.push(...bytes);
    cdc.onDeviceConnected = () => {
      this.setOpen(true);
      // The firmware made room before the host knew the endpoint.
      this.offer(true);
    };
    this.controller.onEndpointRead = (endpoint) => {
      if (endpoint === this.port.outEndpoint) {
        this.offer(true);
      }
    };

    // rp2040js takes a packet the moment that it is written. This makes it wait for the wire.
    const update = this.controller.DPRAMUpdated.bind(this.controller);
    let deliver = () => {};
    const wire = chip.clock.createAlarm(() => deliver());
    this.controller.DPRAMUpdated = (offset, value) => {
      if (offset === BUFFER_CONTROL + 8 * this.port.inEndpoint && value & AVAILABLE) {
        deliver = () => update(offset, value);
        wire.schedule(PACKET_NS);
      } else {
        update(offset, value);
      }
    };
  }

  /** What the library keeps private. */
  get port() {
    /** @typedef {{inEndpoint: number, outEndpoint: number}} Port */
    return /** @type {Port} */ (/** @type {unknown} */ (this.cdc));
  }

  /**
   * Raises DTR or lowers it, as Linux does on opening and closing. The library's own request goes
   * to the device and not to its interface, so the firmware refuses it.
   * @param {boolean} isOpen
   */
  setOpen(isOpen) {
    const request = createSetupPacket({
      dataDirection: DataDirection.HostToDevice,
      type: SetupType.Class,
      recipient: SetupRecipient.Interface,
      bRequest: SET_CONTROL_LINE_STATE,
      wValue: Number(isOpen),
      wIndex: 0,
      wLength: 0,
    });
    this.controller.sendSetupPacket(request);
  }

  /**
   * Sends the next packet, if the firmware has room for it.
   * @param {boolean} hasMadeRoom
   */
  offer(hasMadeRoom) {
    this.isReading ||= hasMadeRoom;
    if (this.isReading && this.toBoard.length > 0) {
      this.isReading = false;
      const packet = Uint8Array.from(this.toBoard.splice(0, PACKET_BYTES));
      this.controller.endpointReadDone(this.port.outEndpoint, packet);
    }
  }
}
