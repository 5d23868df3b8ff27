//! busway's PROFIBUS co-processor on a Raspberry Pi Pico.
//!
//! The logic is in `busway-coprocessor`. This gives it a UART made of PIO, USB, a clock and a lamp.

#![no_std]
#![deny(unused)]
#![no_main]

mod clock;
mod memory;
mod pico;
mod self_test;
mod uart;
mod usb;

use busway_coprocessor::internal::{Board, Ending, QUEUE_MEMORY, StationMemory};
use rp2040_hal::fugit::ExtU32;
use rp2040_hal::pac::Peripherals;
use rp2040_hal::{Sio, Watchdog, gpio};

use crate::clock::Clock;
use crate::pico::Pico;
use crate::uart::Uart;
use crate::usb::Usb;

/// A loop that stands still for this long resets the chip, which frees the line.
const WATCHDOG_MS: u32 = 100;

/// The second-stage loader, for the Pico's flash.
#[unsafe(link_section = ".boot2")]
#[unsafe(no_mangle)]
static BOOT2: [u8; 256] = rp2040_boot2::BOOT_LOADER_W25Q080;

// The start-up code calls this before it has copied the code to RAM, so it must lie in flash.
core::arch::global_asm!(
    ".section .Reset, \"ax\"",
    ".global __pre_init",
    ".thumb_func",
    "__pre_init: bx lr",
);

#[repr(align(4))]
struct QueueMemory([u8; QUEUE_MEMORY]);

#[rp2040_hal::entry]
fn main() -> ! {
    static mut STATIONS: StationMemory = StationMemory::EMPTY;
    static mut QUEUES: QueueMemory = QueueMemory([0; QUEUE_MEMORY]);

    let mut chip = Peripherals::take().expect("nothing ran before");
    let reset = if chip.WATCHDOG.reason().read().timer().bit_is_set() {
        Ending::Watchdog
    } else {
        Ending::PowerOn
    };
    let mut watchdog = Watchdog::new(chip.WATCHDOG);
    let resets = &mut chip.RESETS;
    let clocks = clock::start(
        chip.XOSC,
        chip.CLOCKS,
        chip.PLL_SYS,
        chip.PLL_USB,
        resets,
        &mut watchdog,
    );
    watchdog.start(WATCHDOG_MS.millis());

    let bank = Sio::new(chip.SIO).gpio_bank0;
    let pins = gpio::Pins::new(chip.IO_BANK0, chip.PADS_BANK0, bank, resets);
    let line_pins = (pins.gpio0, pins.gpio1, pins.gpio2);
    let (uart, spare) = Uart::new(chip.PIO0, chip.DMA, line_pins, resets);
    let mut pico = Pico {
        uart,
        clock: Clock::new(chip.TIMER, resets, &clocks),
        usb: Usb::new(
            chip.USBCTRL_REGS,
            chip.USBCTRL_DPRAM,
            clocks.usb_clock,
            resets,
        ),
        lamp: pins.gpio25.into_push_pull_output(),
        tester: self_test::Tester::new(spare, pins.gpio24.into_floating_input()),
    };

    let mut board = Board::new(&mut pico, reset, STATIONS, &mut QUEUES.0);
    loop {
        watchdog.feed();
        board.poll(&mut pico);
    }
}

/// Waits for the watchdog. A reply that has begun is still sent whole, and then the line is free.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {
        core::hint::spin_loop();
    }
}
