//! The parts of a Pico, as the board's logic wants them.

use busway_coprocessor::internal::{Hardware, PACKET, SelfTest};
use busway_dp::internal::{Rate, Time};
use embedded_hal::digital::OutputPin;
use rp2040_hal::gpio::bank0::Gpio25;
use rp2040_hal::gpio::{FunctionSioOutput, Pin, PullDown};

use crate::clock::Clock;
use crate::self_test::Tester;
use crate::uart::{Uart, Word};
use crate::usb::Usb;

/// The busiest parts come first: this CPU reaches only the first bytes of a struct in one step.
#[repr(C)]
pub(crate) struct Pico {
    pub(crate) clock: Clock,
    pub(crate) uart: Uart,
    pub(crate) usb: Usb,
    pub(crate) lamp: Pin<Gpio25, FunctionSioOutput, PullDown>,
    pub(crate) tester: Tester,
}

impl Hardware for Pico {
    type Symbol = Word;

    #[inline(always)]
    fn now(&mut self) -> Time {
        self.clock.now()
    }

    fn set_rate(&mut self, rate: Rate) {
        self.uart.set_rate(rate);
    }

    #[inline(always)]
    fn symbols(&mut self) -> &[Word] {
        self.uart.ring.words()
    }

    #[inline(always)]
    fn drop_symbols(&mut self, count: usize) {
        self.uart.ring.advance(count);
    }

    #[inline(always)]
    fn has_characters(&mut self) -> bool {
        self.uart.ring.has_characters()
    }

    fn is_receiving(&mut self) -> bool {
        self.uart.is_receiving()
    }

    fn is_sending(&mut self) -> bool {
        self.uart.is_sending()
    }

    fn send(&mut self, frame: &[u8]) {
        self.uart.sender.send(frame);
    }

    fn poll_link(&mut self) -> bool {
        self.usb.poll()
    }

    fn read_link(&mut self, packet: &mut [u8; PACKET]) -> usize {
        self.usb.read(packet)
    }

    fn write_link(&mut self, packet: &[u8]) -> usize {
        self.usb.write(packet)
    }

    fn set_lamp(&mut self, on: bool) {
        let Ok(()) = self.lamp.set_state(on.into());
    }

    fn self_test(&mut self) -> SelfTest {
        let result = self.tester.run(&mut self.uart);
        // The line was not read meanwhile.
        self.uart.ring.lose_track();
        result
    }
}
