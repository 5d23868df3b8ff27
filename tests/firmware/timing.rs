//! How soon the board replies at its pins, at worst, and how many changes its link carries.

use std::collections::BTreeMap;
use std::time::Duration;

use busway_dp::internal::{RATES, Rate};
use busway_profibus::internal::Terms;
use fastrand::Rng;
use rig::master::frame;

use crate::bench::*;
use crate::pico::{HZ, MILLISECOND};

/// Eight full stations; one with the shortest request; and one with the shortest reply.
const LENGTHS: [(usize, usize); 10] = {
    let mut lengths = [(244, 244); 10];
    lengths[8] = (244, 0);
    lengths[9] = (0, 244);
    lengths
};

/// A master that leaves the line no more idle time than it must, and uses every service.
struct Torment {
    bench: Bench,
    rng: Rng,
    /// The longest delay of each service, in bits.
    worst: BTreeMap<&'static str, f64>,
    replies: usize,
    /// The host has replaced the station, at a moment that the master does not know.
    renewed: [bool; LENGTHS.len()],
}

impl Torment {
    fn new(baud: u32) -> Self {
        let terms = Terms {
            timeout: Duration::from_secs(2),
            rate: Rate::of(baud),
            traffic: true,
        };
        let mut bench = Bench::with(baud, terms, &LENGTHS);
        for slot in 0..LENGTHS.len() {
            bench.start_up(slot);
        }
        bench.host.is_busy = true;
        Self {
            bench,
            rng: Rng::with_seed(baud.into()),
            worst: BTreeMap::new(),
            replies: 0,
            renewed: [false; LENGTHS.len()],
        }
    }

    fn time(&mut self, service: &'static str, request: &[u8]) -> Vec<u8> {
        self.bench.send(request);
        let reply = self.bench.reply();
        let reply = reply.unwrap_or_else(|| panic!("no reply to {service} within MaxTsdr"));
        let worst = self.worst.entry(service).or_default();
        *worst = worst.max(self.bench.delay);
        self.replies += 1;
        // Now and then a few cycles more, to meet the firmware's loop at every point.
        let jitter = if self.rng.bool() {
            self.rng.u64(..2000)
        } else {
            0
        };
        self.bench.pause = self.bench.pico.bits(SYNC_PAUSE) + jitter;
        reply
    }

    fn ask(&mut self, service: &'static str, slot: usize, sap: Option<u8>, data: &[u8]) -> Vec<u8> {
        let request = self.bench.request(slot, sap, data);
        self.time(service, &request)
    }

    fn exchange(&mut self, slot: usize) {
        // A change in the last byte is the slowest to find.
        let mut outputs = vec![0; self.bench.host.gateways[slot].output_len];
        if let Some(last) = outputs.last_mut() {
            *last = self.rng.u8(1..);
        }
        let request = self.bench.request(slot, None, &outputs);
        let reply = self.time("Data_Exchange", &request);
        match data(&reply) {
            Some(inputs) => assert!(inputs.iter().all(|byte| *byte == inputs[0]), "torn inputs"),
            None => self.recover(slot),
        }
        if self.rng.u8(..8) == 0 && data(&reply).is_some() {
            let again = self.time("a retry", &request);
            let is_another_station = self.renewed[slot] && data(&again).is_none();
            assert!(again == reply || is_another_station, "{again:02X?}");
        }
    }

    fn recover(&mut self, slot: usize) {
        let diagnosis = self.ask("Slave_Diag", slot, SLAVE_DIAG, &[]);
        let asks_for_parameters = data(&diagnosis).unwrap()[1] & 0x01 != 0;
        if asks_for_parameters {
            self.renewed[slot] = self.bench.host.gateways[slot].is_new;
            self.parameterise(slot);
        }
    }

    fn parameterise(&mut self, slot: usize) {
        let mut user = [7; 237];
        user[236] = self.rng.u8(..2);
        self.ask("Set_Prm", slot, SET_PRM, &Bench::parameters(0, &user));
        self.ask("Chk_Cfg", slot, CHK_CFG, &[0x31; 244]);
    }

    fn step(&mut self) {
        // The two extremes get half of the requests.
        let slot = self.rng.usize(..16);
        let slot = if slot < 8 { slot } else { 8 + slot % 2 };
        match self.rng.u8(..100) {
            0..40 => self.exchange(slot),
            40..48 => _ = self.ask("Slave_Diag", slot, SLAVE_DIAG, &[]),
            48..54 => _ = self.ask("Get_Cfg", slot, Some(59), &[]),
            54..60 => _ = self.ask("Rd_Outp", slot, Some(57), &[]),
            60..66 => _ = self.ask("Rd_Inp", slot, Some(56), &[]),
            66..69 => _ = self.ask("another SAP", slot, Some(51), &[]),
            69..72 => _ = self.time("FDL status", &frame(address(slot), 0x49, None, &[])),
            72..74 => self.parameterise(slot),
            74..84 => {
                // Sync and Freeze, their opposites, Clear, and Operate.
                let command = [0x28, 0x28, 0x14, 0x02, 0x00][self.rng.usize(..5)];
                self.bench.send(&frame(127, 0x46, Some(58), &[command, 0]));
            }
            84..92 => {
                for _ in 0..self.rng.u8(1..20) {
                    self.bench.send(&[0xDC, 2, 2]);
                }
            }
            92..99 => {
                let data = vec![self.rng.u8(..); self.rng.usize(..=244)];
                self.bench.send(&frame(NEIGHBOUR, 0x5D, None, &data));
                self.bench.pause = self.bench.pico.bits(11);
                self.bench.send(&frame(2, 0x08, None, &data));
                self.bench.pause = self.bench.pico.bits(SYNC_PAUSE);
            }
            _ if self.rng.u8(..4) == 0 => {
                self.bench.host.gateways[slot].is_new = true;
                self.renewed[slot] = true;
            }
            _ => {}
        }
    }
}

/// Runs for about `seconds` of the board's time, and then until every service has come up.
fn assert_half_of_max_tsdr(baud: u32, seconds: f64) {
    let scale: f64 = std::env::var("FIRMWARE_EFFORT").map_or(1.0, |text| text.parse().unwrap());
    let mut torment = Torment::new(baud);
    let end = torment.bench.pico.now + (seconds * scale * HZ as f64) as u64;
    while torment.bench.pico.now < end || torment.worst.len() < 10 {
        torment.step();
    }
    let worst = torment.worst.values().copied().fold(0.0, f64::max);
    println!(
        "{baud} baud: at worst {worst:.0} bit times in {} replies: {:.0?}",
        torment.replies, torment.worst
    );
    assert!(worst <= torment.bench.max_tsdr as f64 / 2.0);
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn replies_begin_within_half_of_an_asics_time_at_12m() {
    assert_half_of_max_tsdr(12_000_000, 1.0);
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn replies_begin_within_half_of_an_asics_time_at_1_5m() {
    assert_half_of_max_tsdr(1_500_000, 1.0);
}

#[test]
#[ignore = "takes a quarter of an hour; needs the firmware and Node.js"]
fn long_replies_begin_within_half_of_an_asics_time_at_the_other_rates() {
    for baud in RATES.into_iter().rev() {
        if ![1_500_000, 12_000_000].contains(&baud) {
            assert_half_of_max_tsdr(baud, 1.0);
        }
    }
}

/// Changes every station's outputs `per_second` times in all, and returns those that were sent.
fn change_outputs(bench: &mut Bench, per_second: u64, count: u32) -> Vec<Vec<Vec<u8>>> {
    let mut sent = vec![vec![]; bench.host.gateways.len()];
    let start = bench.pico.now;
    for number in 1..=count {
        let slot = number as usize % sent.len();
        let mut outputs = vec![0x55; bench.host.gateways[slot].output_len];
        outputs[..4].copy_from_slice(&number.to_be_bytes());
        if data(&bench.ask(slot, None, &outputs)).is_some() {
            sent[slot].push(outputs);
        }
        let next = start + u64::from(number) * HZ / per_second;
        bench.wait(next.saturating_sub(bench.pico.now));
    }
    sent
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn the_link_carries_its_stated_rate_of_changes_without_falling_behind() {
    for (length, per_second) in [(244, 1000), (16, 5000)] {
        let mut bench = Bench::new(12_000_000, &[(length, length); 8]);
        for slot in 0..8 {
            bench.start_up(slot);
        }
        bench.host.is_busy = true;
        let sent = change_outputs(&mut bench, per_second, per_second as u32 / 4);
        bench.wait(2 * MILLISECOND);
        for (gateway, sent) in bench.host.gateways.iter().zip(sent) {
            assert_eq!(gateway.outputs.len(), sent.len(), "{length} bytes");
            assert!(gateway.outputs == sent);
        }
    }
}

#[test]
#[ignore = "needs the firmware and Node.js"]
fn past_that_rate_a_station_leaves_data_exchange_and_no_change_is_skipped() {
    let mut bench = Bench::new(12_000_000, &[(0, 244)]);
    bench.start_up(0);
    let sent = change_outputs(&mut bench, 1_000_000, 1200).remove(0);
    bench.wait(300 * MILLISECOND);
    let gateway = &bench.host.gateways[0];
    assert_eq!(gateway.overloads, 1);
    // The one that found no room had its reply already.
    assert!(gateway.outputs == sent[..sent.len() - 1]);
}
