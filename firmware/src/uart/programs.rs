//! The two PIO programs that make a UART with even parity, at ten cycles a bit.

use busway_dp::internal::{Rate, Symbol};
use rp2040_hal::pac::PIO0;
use rp2040_hal::pio::{InstalledProgram, MovStatusConfig, PIO, PIOBuilder, ShiftDirection};

use crate::clock::SYSTEM_HZ;

const CYCLES_PER_BIT: u32 = 10;
/// The receiver's word for a pause. That for a character has its ten bits at the top, and zeros below.
const PAUSE: u32 = u32::MAX;
const CHARACTER_SHIFT: u32 = 22;

/// For each byte, the two bits that follow it: even parity, and above that the stop bit.
static TRAILERS: [u8; 256] = {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < table.len() {
        table[byte] = 0b10 | byte.count_ones() as u8 & 1;
        byte += 1;
    }
    table
};

pub(crate) struct Programs {
    receiver: InstalledProgram<PIO0>,
    sender: InstalledProgram<PIO0>,
    /// From this address on, up to the receiver's end, it is inside a character.
    pub(super) in_character: u32,
}

impl Programs {
    /// Together they fill the PIO's 32 instructions.
    pub(super) fn install(pio: &mut PIO<PIO0>) -> Self {
        // A start bit is noticed 0 to 2 cycles late, and each bit is sampled 4 cycles into that
        // frame. Polling goes on 2 cycles after the stop bit's sample, in time for a fast sender.
        let receiver = pio::pio_asm!(
            "    pull block",
            "    mov x, osr",
            "high:",
            "    jmp x-- poll",
            "    mov isr, ~null",
            "    push noblock",
            "idle:",
            "    jmp pin idle",
            ".wrap_target",
            "poll:",
            "    jmp pin high",
            "public start:",
            "    mov x, osr",
            "    set y, 9 [1]",
            "    jmp pin poll [1]", // A spike is no start bit.
            "bit:",
            "    nop [7]",
            "    in pins, 1",
            "    jmp y-- bit",
            ".wrap",
        );
        // The side-set pin turns the transceiver: from one bit before the first character to the
        // end of the last stop bit. Y is the parity.
        let sender = pio::pio_asm!(
            ".side_set 1",
            ".wrap_target",
            "    pull block     side 0",
            "    nop            side 1 [9]",
            "character:",
            "    set pins, 0    side 1",
            "    set y, 0       side 1 [7]",
            "bit:",
            "    out x, 1       side 1",
            "    mov pins, x    side 1 [4]",
            "    jmp !x zero    side 1",
            "    mov y, ~y      side 1",
            "    jmp counted    side 1",
            "zero:",
            "    nop            side 1 [1]",
            "counted:",
            "    jmp !osre bit  side 1",
            "    nop            side 1",
            "    mov pins, y    side 1 [9]",
            "    set pins, 1    side 1 [5]",
            "    mov x, status  side 1", // All ones if no byte waits.
            "    jmp x-- last   side 1",
            "    pull block     side 1",
            "    jmp character  side 1",
            "last:",
            "    nop            side 1 [1]",
            ".wrap",
        );
        let start = receiver.public_defines.start as u32;
        let receiver = pio.install(&receiver.program).expect("it fits");
        Self {
            in_character: u32::from(receiver.offset()) + start,
            receiver,
            sender: pio.install(&sender.program).expect("it fits"),
        }
    }

    pub(super) fn sender_start(&self) -> u32 {
        self.sender.offset().into()
    }

    /// A receiver on `pin`. Write [`idle_polls`] to it first.
    pub(crate) fn receiver(&self, pin: u8, rate: Rate) -> PIOBuilder<PIO0> {
        // SAFETY: no program is ever uninstalled.
        PIOBuilder::from_installed_program(unsafe { self.receiver.share() })
            .in_pin_base(pin)
            .jmp_pin(pin)
            .in_shift_direction(ShiftDirection::Right)
            .autopush(true)
            .push_threshold(10)
            .clock_divisor_fixed_point(divisor(rate), 0)
    }

    /// A sender on `pin`, which turns its transceiver with `enable`.
    pub(crate) fn sender(&self, pin: u8, enable: u8, rate: Rate) -> PIOBuilder<PIO0> {
        // SAFETY: no program is ever uninstalled.
        PIOBuilder::from_installed_program(unsafe { self.sender.share() })
            .out_pins(pin, 1)
            .set_pins(pin, 1)
            .side_set_pin_base(enable)
            .out_shift_direction(ShiftDirection::Right)
            .pull_threshold(8)
            .set_mov_status_config(MovStatusConfig::Tx(1))
            .clock_divisor_fixed_point(divisor(rate), 0)
    }
}

/// It is exact at every rate but 45450, where it gives the standard's 45454.5.
pub(super) fn divisor(rate: Rate) -> u16 {
    (SYSTEM_HZ / CYCLES_PER_BIT / rate.baud()) as u16
}

/// The receiver calls the line idle after this many polls of two cycles, and one more. That is 31.5
/// bits, so that the 33 of a master that is 2% fast are enough; less 0.7 µs, for a master that
/// counts in whole microseconds.
pub(crate) fn idle_polls(rate: Rate) -> u32 {
    158 - 40 / u32::from(divisor(rate))
}

/// What a word from the receiver means.
#[inline(always)]
pub(crate) fn symbol(word: u32) -> Symbol {
    let byte = (word >> CHARACTER_SHIFT) as u8;
    // A pause has the bits of FF with a wrong parity.
    if u32::from(TRAILERS[usize::from(byte)]) == word >> (CHARACTER_SHIFT + 8) {
        Symbol::Byte(byte)
    } else if word == PAUSE {
        Symbol::Pause
    } else {
        Symbol::Damaged
    }
}
