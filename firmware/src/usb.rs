//! The link to the host: a USB serial port, polled.

use busway_coprocessor::internal::PACKET;
use rp2040_hal::clocks::UsbClock;
use rp2040_hal::pac::{RESETS, USBCTRL_DPRAM, USBCTRL_REGS};
use rp2040_hal::usb::UsbBus;
use usb_device::bus::UsbBusAllocator;
use usb_device::prelude::{
    StringDescriptors, UsbDevice, UsbDeviceBuilder, UsbDeviceState, UsbVidPid,
};
use usbd_serial::{CdcAcmClass, USB_CLASS_CDC};

/// A placeholder: the pair that pid.codes keeps for tests.
const IDENTITY: UsbVidPid = UsbVidPid(0x1209, 0x0001);

pub(crate) struct Usb {
    device: UsbDevice<'static, UsbBus>,
    serial: CdcAcmClass<'static, UsbBus>,
    /// A program on the host has the port open.
    is_open: bool,
}

impl Usb {
    pub(crate) fn new(
        registers: USBCTRL_REGS,
        memory: USBCTRL_DPRAM,
        clock: UsbClock,
        resets: &mut RESETS,
    ) -> Self {
        let bus = UsbBusAllocator::new(UsbBus::new(registers, memory, clock, true, resets));
        let bus = cortex_m::singleton!(: UsbBusAllocator<UsbBus> = bus).expect("there is one port");
        let serial = CdcAcmClass::new(bus, PACKET as u16);
        let names = StringDescriptors::default()
            .manufacturer("busway")
            .product("PROFIBUS co-processor");
        let device = UsbDeviceBuilder::new(bus, IDENTITY)
            .strings(&[names])
            .and_then(|builder| builder.max_packet_size_0(PACKET as u8))
            .expect("one language, and a size that USB allows")
            .device_class(USB_CLASS_CDC)
            .build();
        Self {
            device,
            serial,
            is_open: false,
        }
    }

    /// Answers the host's requests. Returns true once when the port is closed or unplugged.
    #[inline(never)]
    pub(crate) fn poll(&mut self) -> bool {
        self.device.poll(&mut [&mut self.serial]);
        let was_open = self.is_open;
        self.is_open = self.has_host() && self.serial.dtr();
        was_open && !self.is_open
    }

    pub(crate) fn read(&mut self, packet: &mut [u8; PACKET]) -> usize {
        self.serial.read_packet(packet).unwrap_or(0)
    }

    pub(crate) fn write(&mut self, packet: &[u8]) -> usize {
        if !self.has_host() {
            return 0;
        }
        self.serial.write_packet(packet).unwrap_or(0)
    }

    /// `Addressed` counts too: the USB stack falls back to it if a host's requests follow each
    /// other faster than it is polled.
    fn has_host(&self) -> bool {
        matches!(
            self.device.state(),
            UsbDeviceState::Addressed | UsbDeviceState::Configured
        )
    }
}
