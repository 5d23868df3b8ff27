//! What the board's logic needs from a chip, or from a simulation of one.

use busway_dp::internal::{Rate, StoredSymbol, Time};

use crate::link::message::SelfTest;

/// The most bytes that cross the link at once.
pub const PACKET: usize = 64;

/// A UART on the DP line, a link to the host, a clock and a lamp. Only the self-test may wait.
pub trait Hardware {
    /// How it stores what it has seen on the line.
    type Symbol: StoredSymbol;

    /// The time, rounded down to a microsecond at most.
    fn now(&mut self) -> Time;

    /// Changes the rate of the line.
    fn set_rate(&mut self, rate: Rate);
    /// The oldest symbols from the line; some, if there are any. They stay until they are dropped.
    fn symbols(&mut self) -> &[Self::Symbol];
    /// Drops the first `count` of the symbols that were just given.
    fn drop_symbols(&mut self, count: usize);
    /// Whether any of the symbols that wait is no pause.
    fn has_characters(&mut self) -> bool;
    /// Whether a character has begun that is not among the symbols yet.
    fn is_receiving(&mut self) -> bool;
    /// Whether a frame is still being sent.
    fn is_sending(&mut self) -> bool;
    /// Starts to send `frame` on the line, with the transceiver turned for as long as that takes.
    fn send(&mut self, frame: &[u8]);

    /// Tends the link. Returns true once when the host has closed it.
    fn poll_link(&mut self) -> bool;
    /// Takes what has come from the host, and returns its length.
    fn read_link(&mut self, packet: &mut [u8; PACKET]) -> usize;
    /// Offers bytes to the host, and returns how many were taken.
    fn write_link(&mut self, packet: &[u8]) -> usize;

    /// Switches the lamp.
    fn set_lamp(&mut self, on: bool);
    /// Tests what can be tested without sending on the line.
    fn self_test(&mut self) -> SelfTest;
}
