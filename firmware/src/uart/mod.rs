//! The UART on the DP line: GP0 sends, GP1 receives, and GP2 is high while GP0 sends.

mod dma;
pub(crate) mod programs;

use busway_dp::internal::Rate;
use embedded_hal::digital::InputPin;
use pio::{Instruction, InstructionOperands};
use rp2040_hal::dma::DMAExt;
use rp2040_hal::gpio::bank0::{Gpio0, Gpio1, Gpio2};
use rp2040_hal::gpio::{
    FunctionNull, FunctionPio0, FunctionSioInput, OutputSlewRate, Pin, PullDown, PullUp,
};
use rp2040_hal::pac::{DMA, PIO0, RESETS};
use rp2040_hal::pio::{
    PIO0SM0, PIO0SM1, PIO0SM2, PIO0SM3, PIOExt, PinDir, PinState, Running, StateMachine, Tx,
    UninitStateMachine,
};

pub(crate) use dma::Word;
use dma::{Fifo, Ring, Sender};
use programs::{Programs, divisor, idle_polls};

const SEND_PIN: u8 = 0;
const RECEIVE_PIN: u8 = 1;
const ENABLE_PIN: u8 = 2;

type Unused<Id> = Pin<Id, FunctionNull, PullDown>;

#[repr(C)]
pub(crate) struct Uart {
    pub(crate) ring: Ring,
    pub(crate) sender: Sender,
    in_character: u32,
    sender_start: u32,
    receiving_machine: StateMachine<PIO0SM0, Running>,
    sending_machine: StateMachine<PIO0SM1, Running>,
    /// The receiver takes its number of idle polls from here.
    settings: Tx<PIO0SM0>,
    receive_pin: Pin<Gpio1, FunctionSioInput, PullUp>,
}

/// The state machines that the line does not need.
pub(crate) struct Spare {
    pub(crate) programs: Programs,
    pub(crate) receiver: UninitStateMachine<PIO0SM2>,
    pub(crate) sender: UninitStateMachine<PIO0SM3>,
}

impl Uart {
    pub(crate) fn new(
        pio: PIO0,
        dma: DMA,
        (send_pin, receive_pin, enable_pin): (Unused<Gpio0>, Unused<Gpio1>, Unused<Gpio2>),
        resets: &mut RESETS,
    ) -> (Self, Spare) {
        let (mut pio, first, second, third, fourth) = pio.split(resets);
        let programs = Programs::install(&mut pio);

        // A transceiver that does not listen while it sends lets go of this pin meanwhile.
        let receive_pin = receive_pin.into_pull_up_input();
        let receiver = programs.receiver(RECEIVE_PIN, Rate::SLOWEST);
        let (receiving_machine, symbols, mut settings) = receiver.build(first);
        settings.write(idle_polls(Rate::SLOWEST));

        let sender = programs.sender(SEND_PIN, ENABLE_PIN, Rate::SLOWEST);
        let (mut sending_machine, _, bytes) = sender.build(second);
        // The levels come before the pins do, so that the line never sees a pulse.
        sending_machine.set_pins([(SEND_PIN, PinState::High), (ENABLE_PIN, PinState::Low)]);
        sending_machine.set_pindirs([(SEND_PIN, PinDir::Output), (ENABLE_PIN, PinDir::Output)]);
        let mut send_pin = send_pin.into_function::<FunctionPio0>();
        send_pin.set_slew_rate(OutputSlewRate::Fast);
        let mut enable_pin = enable_pin.into_function::<FunctionPio0>();
        enable_pin.set_slew_rate(OutputSlewRate::Fast);

        let symbols = Fifo {
            address: symbols.fifo_address(),
            request: symbols.dreq_value(),
        };
        let bytes = Fifo {
            address: bytes.fifo_address(),
            request: bytes.dreq_value(),
        };
        let (ring, sender) = dma::start(dma.split(resets), &symbols, &bytes);
        let receiving_machine = receiving_machine.start();
        // Otherwise `set_rate` could take this setting away from the program's first instruction.
        while !settings.is_empty() {}
        let uart = Self {
            ring,
            sender,
            in_character: programs.in_character,
            sender_start: programs.sender_start(),
            receiving_machine,
            sending_machine: sending_machine.start(),
            settings,
            receive_pin,
        };
        let spare = Spare {
            programs,
            receiver: third,
            sender: fourth,
        };
        (uart, spare)
    }

    pub(crate) fn set_rate(&mut self, rate: Rate) {
        let divisor = divisor(rate);
        self.receiving_machine.clock_divisor_fixed_point(divisor, 0);
        self.sending_machine.clock_divisor_fixed_point(divisor, 0);
        self.settings.write(idle_polls(rate));
        self.receiving_machine.exec_instruction(Instruction {
            operands: InstructionOperands::PULL {
                if_empty: false,
                block: false,
            },
            delay: 0,
            side_set: None,
        });
    }

    pub(crate) fn is_receiving(&self) -> bool {
        self.receiving_machine.instruction_address() >= self.in_character
    }

    /// The sender waits for its next frame at its first instruction.
    pub(crate) fn is_sending(&self) -> bool {
        self.sending_machine.instruction_address() != self.sender_start
    }

    pub(crate) fn is_line_high(&mut self) -> bool {
        let Ok(is_high) = self.receive_pin.is_high();
        is_high
    }
}
