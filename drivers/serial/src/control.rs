//! Sets a port up, and reads back what its driver really did.

use std::io;

use busway_core::role::{Line, Parity};
use rustix::termios::{ControlModes, InputModes, Termios};

use crate::settings::Turning;

// The flags of `struct serial_rs485`.
const RS485_ENABLED: u32 = 1;
const RS485_RTS_ON_SEND: u32 = 1 << 1;
const RS485_RTS_AFTER_SEND: u32 = 1 << 2;
const RS485_RX_DURING_TX: u32 = 1 << 4;

/// How far a UART's rate may be off, in percent, before characters are misread.
const RATE_TOLERANCE: u32 = 2;

/// The highest rate of a UART with the PC's 1.8432 MHz clock.
pub(crate) const PC_UART_RATE: u32 = 115_200;

/// The drivers of NXP's UARTs on SPI and I²C, which many Raspberry Pi HATs have.
const SC16IS7XX: &str = "sc16is7xx";
/// The driver of WCH's CH340 and CH341 USB adapters.
const CH341: &str = "ch341";

/// The knobs of a serial port. Tests put a driver with a will of its own behind them.
pub(crate) trait Control {
    fn termios(&self) -> io::Result<Termios>;
    fn set_termios(&self, termios: &Termios) -> io::Result<()>;
    fn is_pseudo_terminal(&self) -> bool;
    /// Changes the RS-485 flags, and returns them as read back.
    fn set_rs485(&self, change: &dyn Fn(u32) -> u32) -> io::Result<u32>;
    fn set_rts(&self, level: bool) -> io::Result<()>;
    /// Whether the UART is known to be still shifting bits out.
    fn is_sending(&self) -> bool;
    fn request_low_latency(&self) -> io::Result<()>;
    /// The adapter's latency timer in milliseconds, if it has one.
    fn latency_timer(&self) -> Option<u32>;
    /// Whether it is a PC's UART, which divides 115200 by a whole number, and reports the rate that
    /// was asked for.
    fn is_pc_uart(&self) -> bool;
    /// The name of the kernel's driver.
    fn driver(&self) -> Option<String>;
    /// The UART's highest rate, of which every other is a whole fraction.
    fn base_rate(&self) -> Option<u32>;
}

/// How long a USB adapter holds received bytes back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Latency {
    /// The port has no latency timer.
    NoTimer,
    /// The timer is at 1 ms.
    Low,
    /// The timer stayed at this many milliseconds.
    High(u32),
}

pub(crate) fn set_line(port: &impl Control, line: Line) -> Result<(), String> {
    let parity = match line.parity {
        Parity::None => ControlModes::empty(),
        Parity::Even => ControlModes::PARENB,
        Parity::Odd => ControlModes::PARENB | ControlModes::PARODD,
        Parity::Mark => ControlModes::PARENB | ControlModes::CMSPAR | ControlModes::PARODD,
        Parity::Space => ControlModes::PARENB | ControlModes::CMSPAR,
    };
    let size = if line.data_bits == 7 {
        ControlModes::CS7
    } else {
        ControlModes::CS8
    };
    let stop = if line.stop_bits == 2 {
        ControlModes::CSTOPB
    } else {
        ControlModes::empty()
    };
    let parts = [
        (
            "parity",
            ControlModes::PARENB | ControlModes::PARODD | ControlModes::CMSPAR,
            parity,
        ),
        ("number of data bits", ControlModes::CSIZE, size),
        ("number of stop bits", ControlModes::CSTOPB, stop),
    ];
    let refused = |error: io::Error| format!("it refuses {line}: {error}");
    let mut termios = port.termios().map_err(refused)?;
    termios.make_raw();
    termios.input_modes = InputModes::INPCK | InputModes::PARMRK;
    termios.control_modes = (termios.control_modes - ControlModes::CRTSCTS)
        | ControlModes::CREAD
        | ControlModes::CLOCAL;
    for (_, mask, wanted) in parts {
        termios.control_modes = (termios.control_modes - mask) | wanted;
    }
    termios
        .set_speed(line.baud)
        .map_err(|error| refused(error.into()))?;
    port.set_termios(&termios).map_err(refused)?;
    if port.is_pseudo_terminal() {
        return Ok(());
    }
    let actual = port.termios().map_err(refused)?;
    let rate = match actual.output_speed() {
        rate @ 1.. if port.is_pc_uart() => PC_UART_RATE / ((PC_UART_RATE + rate / 2) / rate).max(1),
        // Its `set_baud` drops the divisor's fraction, and leaves the termios as it was asked for.
        rate @ 1.. if has_driver(port, SC16IS7XX) => port
            .base_rate()
            .map_or(rate, |base| base / (base / rate).max(1)),
        rate => rate,
    };
    if rate.abs_diff(line.baud) > line.baud / 100 * RATE_TOLERANCE {
        return Err(format!(
            "expected {} baud, and its driver set {rate}; use a rate or an adapter that can do it",
            line.baud
        ));
    }
    match parts
        .iter()
        .find(|&&(_, mask, wanted)| actual.control_modes & mask != wanted)
    {
        Some((what, ..)) => Err(format!(
            "expected {line}, and its driver changed the {what}; use another port (on a Raspberry Pi, ttyAMA0 and not the mini UART ttyS0)"
        )),
        None => Ok(()),
    }
}

/// What the port's driver gets wrong without saying so.
pub(crate) fn hidden_fault(port: &impl Control) -> Option<&'static str> {
    if has_driver(port, CH341) {
        // It has no `process_read_urb` of its own, and the generic one marks every byte as sound.
        Some(
            "its driver (ch341) never reports a parity error, which leaves PROFIBUS only an 8-bit \
             sum to find a damaged frame; use another adapter for PROFIBUS",
        )
    } else if has_driver(port, SC16IS7XX) {
        Some(
            "its driver (sc16is7xx) can only divide its clock by a whole number, and does not say \
             so: at 14.7456 MHz, 187500 baud become 230400; busway refuses a rate that is 2% off",
        )
    } else {
        None
    }
}

fn has_driver(port: &impl Control, name: &str) -> bool {
    port.driver().is_some_and(|driver| driver.starts_with(name))
}

/// Leaves the transceiver receiving.
pub(crate) fn set_turning(port: &impl Control, turning: Turning, echo: bool) -> Result<(), String> {
    match turning {
        Turning::Adapter => Ok(()),
        Turning::Rts(level) => port
            .termios()
            .and_then(|mut termios| {
                // With this flag, closing lowers RTS. That must free the bus, and never seize it.
                termios.control_modes.set(ControlModes::HUPCL, level);
                port.set_termios(&termios)
            })
            .and_then(|()| port.set_rts(!level))
            .map_err(|error| {
                format!("it has no RTS line for `direction` ({error}); use `direction = \"auto\"`")
            }),
        Turning::Kernel(level) => {
            let mask = RS485_ENABLED | RS485_RTS_ON_SEND | RS485_RTS_AFTER_SEND;
            let wanted = RS485_ENABLED
                | if level {
                    RS485_RTS_ON_SEND
                } else {
                    RS485_RTS_AFTER_SEND
                };
            let listen = if echo { RS485_RX_DURING_TX } else { 0 };
            let cause = match port
                .set_rs485(&|flags| flags & !(mask | RS485_RX_DURING_TX) | wanted | listen)
            {
                Ok(flags) if flags & mask == wanted => return Ok(()),
                Ok(_) => "its driver changed the setting".to_owned(),
                Err(error) => error.to_string(),
            };
            Err(format!(
                "it refuses the kernel's RS-485 mode ({cause}); use `direction = \"auto\"` or `\"rts\"`"
            ))
        }
    }
}

pub(crate) fn lower_latency(port: &impl Control) -> Latency {
    // Many drivers refuse, and have no timer to lower; what counts is the timer read back.
    let _ = port.request_low_latency();
    match port.latency_timer() {
        None => Latency::NoTimer,
        Some(..=1) => Latency::Low,
        Some(ms) => Latency::High(ms),
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use std::cell::{Cell, RefCell};
    use std::time::Instant;

    use super::*;
    use crate::pty::Pty;

    /// A UART whose driver may quietly do less than it is asked.
    pub(crate) struct Uart {
        termios: RefCell<Termios>,
        drops: ControlModes,
        fastest: u32,
        rs485: Cell<u32>,
        rs485_supported: u32,
        timer: Cell<Option<u32>>,
        lowers_timer: bool,
        pc: bool,
        driver: &'static str,
        pub(crate) rts: RefCell<Vec<(bool, Instant)>>,
    }

    pub(crate) fn uart() -> Uart {
        Uart {
            termios: RefCell::new(
                rustix::termios::tcgetattr(Pty::open().unwrap().master()).unwrap(),
            ),
            drops: ControlModes::empty(),
            fastest: u32::MAX,
            rs485: Cell::new(0),
            rs485_supported: u32::MAX,
            timer: Cell::new(None),
            lowers_timer: true,
            pc: false,
            driver: "serial",
            rts: RefCell::default(),
        }
    }

    impl Control for Uart {
        fn termios(&self) -> io::Result<Termios> {
            Ok(self.termios.borrow().clone())
        }
        fn set_termios(&self, termios: &Termios) -> io::Result<()> {
            let mut kept = termios.clone();
            kept.control_modes -= self.drops;
            kept.set_speed(termios.output_speed().min(self.fastest))?;
            self.termios.replace(kept);
            Ok(())
        }
        fn is_pseudo_terminal(&self) -> bool {
            false
        }
        fn set_rs485(&self, change: &dyn Fn(u32) -> u32) -> io::Result<u32> {
            self.rs485
                .set(change(self.rs485.get()) & self.rs485_supported);
            Ok(self.rs485.get())
        }
        fn set_rts(&self, level: bool) -> io::Result<()> {
            self.rts.borrow_mut().push((level, Instant::now()));
            Ok(())
        }
        fn is_sending(&self) -> bool {
            false
        }
        fn request_low_latency(&self) -> io::Result<()> {
            match self.lowers_timer {
                true => {
                    self.timer.set(self.timer.get().map(|_| 1));
                    Ok(())
                }
                false => Err(io::ErrorKind::Unsupported.into()),
            }
        }
        fn latency_timer(&self) -> Option<u32> {
            self.timer.get()
        }
        fn is_pc_uart(&self) -> bool {
            self.pc
        }
        fn driver(&self) -> Option<String> {
            Some(self.driver.to_owned())
        }
        fn base_rate(&self) -> Option<u32> {
            Some(14_745_600 / 16)
        }
    }

    #[test]
    fn a_hats_uart_is_refused_a_rate_that_its_divisor_misses() {
        let hat = Uart {
            driver: "sc16is7xx_spi",
            fastest: 921_600,
            ..uart()
        };
        assert_eq!(set_line(&hat, Line::new(19_200, Parity::Even)), Ok(()));
        let refusal = set_line(&hat, Line::new(187_500, Parity::Even)).unwrap_err();
        assert!(refusal.contains("set 230400"), "{refusal}");
        assert!(hidden_fault(&hat).unwrap().contains("sc16is7xx"));
    }

    #[test]
    fn an_adapter_that_hides_parity_errors_is_named() {
        let adapter = Uart {
            driver: "ch341-uart",
            ..uart()
        };
        assert!(hidden_fault(&adapter).unwrap().contains("parity"));
        assert_eq!(hidden_fault(&uart()), None);
    }

    #[test]
    fn a_pc_uart_is_refused_a_rate_that_it_only_claims() {
        let pc = Uart { pc: true, ..uart() };
        assert_eq!(set_line(&pc, Line::new(19_200, Parity::Even)), Ok(()));
        assert!(
            set_line(&pc, Line::new(45_450, Parity::Even))
                .unwrap_err()
                .contains("set 38400")
        );
        assert!(
            set_line(&pc, Line::new(93_750, Parity::Even))
                .unwrap_err()
                .contains("set 115200")
        );
    }

    #[test]
    fn closing_lowers_rts_only_where_low_means_receiving() {
        let uart = uart();
        for sending_level in [true, false] {
            set_turning(&uart, Turning::Rts(sending_level), false).unwrap();
            set_line(&uart, Line::new(9600, Parity::Even)).unwrap();
            assert_eq!(
                uart.termios
                    .borrow()
                    .control_modes
                    .contains(ControlModes::HUPCL),
                sending_level
            );
        }
    }

    #[test]
    fn mark_and_space_set_cmspar_and_other_parities_clear_it() {
        let (uart, stick) = (uart(), ControlModes::PARENB | ControlModes::CMSPAR);
        for (parity, expected) in [
            (Parity::Mark, stick | ControlModes::PARODD),
            (Parity::Even, ControlModes::PARENB),
            (Parity::Space, stick),
            (Parity::None, ControlModes::empty()),
        ] {
            set_line(&uart, Line::new(9600, parity)).unwrap();
            assert_eq!(
                uart.termios.borrow().control_modes & (stick | ControlModes::PARODD),
                expected
            );
            assert_eq!(
                uart.termios.borrow().input_modes,
                InputModes::INPCK | InputModes::PARMRK
            );
        }
    }

    #[test]
    fn a_driver_that_drops_parity_or_changes_the_rate_is_refused() {
        let mini = Uart {
            drops: ControlModes::PARENB,
            ..uart()
        };
        assert!(
            set_line(&mini, Line::new(19_200, Parity::Even))
                .unwrap_err()
                .contains("changed the parity")
        );
        let slow = Uart {
            fastest: 115_200,
            ..uart()
        };
        assert!(
            set_line(&slow, Line::new(187_500, Parity::Even))
                .unwrap_err()
                .contains("expected 187500 baud, and its driver set 115200")
        );
    }

    #[test]
    fn the_kernels_rs485_mode_is_set_with_its_polarity_and_read_back() {
        let uart = uart();
        set_turning(&uart, Turning::Kernel(false), true).unwrap();
        assert_eq!(
            uart.rs485.get(),
            RS485_ENABLED | RS485_RTS_AFTER_SEND | RS485_RX_DURING_TX
        );
        set_turning(&uart, Turning::Kernel(true), false).unwrap();
        assert_eq!(uart.rs485.get(), RS485_ENABLED | RS485_RTS_ON_SEND);
        let one_way = Uart {
            rs485_supported: !RS485_RTS_AFTER_SEND,
            ..uart
        };
        assert!(
            set_turning(&one_way, Turning::Kernel(false), false)
                .unwrap_err()
                .contains("RS-485 mode")
        );
    }

    #[test]
    fn low_latency_is_asked_for_and_read_back() {
        assert_eq!(
            lower_latency(&Uart {
                timer: Some(16).into(),
                ..uart()
            }),
            Latency::Low
        );
        assert_eq!(
            lower_latency(&Uart {
                timer: Some(16).into(),
                lowers_timer: false,
                ..uart()
            }),
            Latency::High(16)
        );
        assert_eq!(
            lower_latency(&Uart {
                lowers_timer: false,
                ..uart()
            }),
            Latency::NoTimer
        );
    }
}
