//! The self-test. It drives no pin, so it is safe on a running bus.
//!
//! Two spare state machines run the UART's programs, and the CPU is the wire between them: it reads
//! what the sender would put on a pin, and forces the receiver's input to that level.

use busway_coprocessor::internal::SelfTest;
use busway_dp::internal::{Rate, Symbol};
use rp2040_hal::gpio::bank0::Gpio24;
use rp2040_hal::gpio::{FunctionSioInput, InputOverride, Pin, PullNone};
use rp2040_hal::pac::PIO0;
use rp2040_hal::pio::{PIO0SM2, PIO0SM3, PinState, Rx, StateMachine, Stopped, Tx};

use crate::uart::programs::{idle_polls, symbol};
use crate::uart::{Spare, Uart};

/// The pins of this UART. Neither is given to the PIO; on a Pico, they do not reach the header.
const WIRE_PIN: u8 = 24;
const ENABLE_PIN: u8 = 23;
/// Slow enough for the CPU to follow each bit.
const BAUD: u32 = 187_500;
/// More turns of the loop than a character and a pause take.
const PATIENCE: u32 = 10_000;
/// Each bit alone, with odd and even parity.
const PATTERN: [u8; 12] = [0x00, 0xFF, 0x55, 0xAA, 1, 2, 4, 8, 16, 32, 64, 128];

pub(crate) struct Tester {
    bytes: Tx<PIO0SM3>,
    symbols: Rx<PIO0SM2>,
    wire: Pin<Gpio24, FunctionSioInput, PullNone>,
    /// They stand still between tests.
    machines: Option<Machines>,
}

type Machines = (
    StateMachine<PIO0SM2, Stopped>,
    StateMachine<PIO0SM3, Stopped>,
);

impl Tester {
    pub(crate) fn new(spare: Spare, mut wire: Pin<Gpio24, FunctionSioInput, PullNone>) -> Self {
        let rate = Rate::of(BAUD).expect("it is a rate of DP");
        wire.set_input_override(InputOverride::AlwaysHigh);
        let receiver = spare.programs.receiver(WIRE_PIN, rate);
        let (receiver, symbols, mut settings) = receiver.build(spare.receiver);
        settings.write(idle_polls(rate));
        let sender = spare.programs.sender(WIRE_PIN, ENABLE_PIN, rate);
        let (mut sender, _, bytes) = sender.build(spare.sender);
        sender.set_pins([(WIRE_PIN, PinState::High)]);
        Self {
            bytes,
            symbols,
            wire,
            machines: Some((receiver, sender)),
        }
    }

    /// It takes about 4 ms.
    pub(crate) fn run(&mut self, line: &mut Uart) -> SelfTest {
        let Some((receiver, sender)) = self.machines.take() else {
            return SelfTest::UartFailed;
        };
        let receiver = receiver.start();
        let sender = sender.start();
        let mut is_sound = true;
        let mut was_high = false;
        for byte in PATTERN {
            self.bytes.write(byte.into());
            let first = self.listen();
            // The receiver's first pause may still be to come.
            let character = match first {
                Some(Symbol::Pause) => self.listen(),
                other => other,
            };
            is_sound &= character == Some(Symbol::Byte(byte));
            is_sound &= self.listen() == Some(Symbol::Pause);
            was_high |= line.is_line_high();
        }
        self.machines = Some((receiver.stop(), sender.stop()));
        match (is_sound, was_high) {
            (false, _) => SelfTest::UartFailed,
            (true, false) => SelfTest::LineLow,
            (true, true) => SelfTest::Passed,
        }
    }

    /// Plays the wire until the receiver has a symbol.
    fn listen(&mut self) -> Option<Symbol> {
        for _ in 0..PATIENCE {
            // SAFETY: reading this register changes nothing.
            let levels = unsafe { &*PIO0::ptr() }.dbg_padout().read().bits();
            self.wire
                .set_input_override(if levels >> WIRE_PIN & 1 == 1 {
                    InputOverride::AlwaysHigh
                } else {
                    InputOverride::AlwaysLow
                });
            if let Some(word) = self.symbols.read() {
                return Some(symbol(word));
            }
        }
        None
    }
}
