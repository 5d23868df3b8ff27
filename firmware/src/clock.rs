//! The chip's clocks, and the time.

use busway_dp::internal::Time;
use rp2040_hal::clocks::ClocksManager;
use rp2040_hal::fugit::HertzU32;
use rp2040_hal::pac::{CLOCKS, PLL_SYS, PLL_USB, RESETS, TIMER, XOSC};
use rp2040_hal::pll::common_configs::PLL_USB_48MHZ;
use rp2040_hal::pll::{PLLConfig, setup_pll_blocking};
use rp2040_hal::xosc::setup_xosc_blocking;
use rp2040_hal::{Timer, Watchdog};

const CRYSTAL: HertzU32 = HertzU32::MHz(12);
/// Ten cycles for each bit at 12 Mbit/s, and a whole multiple of that at the other rates.
pub(crate) const SYSTEM_HZ: u32 = 120_000_000;
const SYSTEM_PLL: PLLConfig = PLLConfig {
    vco_freq: HertzU32::MHz(1440),
    refdiv: 1,
    post_div1: 6,
    post_div2: 2,
};

/// The time since the start. It must be read at least every four seconds.
pub(crate) struct Clock {
    timer: Timer,
    microseconds: u32,
    time: Time,
}

/// Runs the CPU at [`SYSTEM_HZ`], USB at 48 MHz, and the timer at 1 MHz.
pub(crate) fn start(
    crystal: XOSC,
    clocks: CLOCKS,
    system_pll: PLL_SYS,
    usb_pll: PLL_USB,
    resets: &mut RESETS,
    watchdog: &mut Watchdog,
) -> ClocksManager {
    const SOUND: &str = "the frequencies are within the chip's limits";
    let crystal = setup_xosc_blocking(crystal, CRYSTAL).expect(SOUND);
    watchdog.enable_tick_generation(CRYSTAL.to_MHz() as u8);
    let mut clocks = ClocksManager::new(clocks);
    let system = setup_pll_blocking(system_pll, CRYSTAL, SYSTEM_PLL, &mut clocks, resets);
    let usb = setup_pll_blocking(usb_pll, CRYSTAL, PLL_USB_48MHZ, &mut clocks, resets);
    clocks
        .init_default(&crystal, &system.expect(SOUND), &usb.expect(SOUND))
        .expect(SOUND);
    clocks
}

impl Clock {
    pub(crate) fn new(timer: TIMER, resets: &mut RESETS, clocks: &ClocksManager) -> Self {
        let timer = Timer::new(timer, resets, clocks);
        Self {
            microseconds: timer.get_counter_low(),
            timer,
            time: Time(0),
        }
    }

    /// Adds up the steps, which saves a multiplication in 64 bits.
    #[inline(always)]
    pub(crate) fn now(&mut self) -> Time {
        let microseconds = self.timer.get_counter_low();
        let step = microseconds.wrapping_sub(self.microseconds);
        self.microseconds = microseconds;
        self.time.0 += u64::from(step.wrapping_mul(1000));
        self.time
    }
}
