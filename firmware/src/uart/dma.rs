//! Moves characters between the PIO and memory, without the CPU.

use core::sync::atomic::{AtomicU8, AtomicU32, Ordering, compiler_fence};

use busway_dp::internal::{MAX_FRAME, StoredSymbol, Symbol};
use rp2040_hal::dma::Channels;
use rp2040_hal::pac::DMA;
use rp2040_hal::pac::dma::CH;

use super::programs::symbol;

// The channels.
const RECEIVE: u8 = 0;
const RESTART: u8 = 1;
const SEND: u8 = 2;

/// How many symbols the ring holds: a millisecond's at 12 Mbit/s.
const RING_LEN: u32 = 1024;
/// The receiving channel counts down from this, and is then restarted.
const LAP: u32 = 16 * RING_LEN;

/// The DMA wraps around at a multiple of the ring's size.
#[repr(align(4096))]
struct RingMemory([Word; RING_LEN as usize]);

static RING: RingMemory = RingMemory([const { Word(AtomicU32::new(0)) }; RING_LEN as usize]);
static SCRATCH: AtomicU32 = AtomicU32::new(0);
/// A frame lies up to three bytes in, so that it can be copied by words.
static FRAME: [AtomicU8; MAX_FRAME + 3] = [const { AtomicU8::new(0) }; MAX_FRAME + 3];

/// The symbols that the receiver has seen.
pub(crate) struct Ring {
    /// How many were taken, modulo [`LAP`].
    taken: u32,
}

/// A symbol as the receiver has pushed it.
#[repr(transparent)]
pub(crate) struct Word(AtomicU32);

/// Sends frames.
pub(crate) struct Sender(());

/// A FIFO of the PIO.
pub(super) struct Fifo {
    pub(super) address: *const u32,
    pub(super) request: u8,
}

fn channel(number: u8) -> &'static CH {
    // SAFETY: `start` has consumed the DMA, so only this file uses it.
    unsafe { &*DMA::ptr() }.ch(number.into())
}

/// Starts to fill the ring from `receiver`, and makes a channel ready for `sender`.
pub(super) fn start(_: Channels, receiver: &Fifo, sender: &Fifo) -> (Ring, Sender) {
    let receive = channel(RECEIVE);
    let restart = channel(RESTART);
    let send = channel(SEND);
    // SAFETY: each channel moves data between FIFOs and the statics above.
    unsafe {
        // A channel cannot start itself again, so this one moves a word for nothing, and then does.
        aim(restart, SCRATCH.as_ptr() as u32, SCRATCH.as_ptr() as u32, 1);
        restart.ch_al1_ctrl().write(|w| {
            w.data_size().size_word();
            w.treq_sel().permanent();
            w.chain_to().bits(RECEIVE);
            w.en().set_bit()
        });

        aim(send, 0, sender.address as u32, 0);
        send.ch_al1_ctrl().write(|w| {
            w.data_size().size_byte();
            w.incr_read().set_bit();
            w.treq_sel().bits(sender.request);
            w.chain_to().bits(SEND); // To itself means to none.
            w.en().set_bit()
        });

        aim(
            receive,
            receiver.address as u32,
            RING.0.as_ptr() as u32,
            LAP,
        );
        receive.ch_ctrl_trig().write(|w| {
            w.data_size().size_word();
            w.incr_write().set_bit();
            w.ring_sel().set_bit();
            w.ring_size().bits(size_of::<RingMemory>().ilog2() as u8);
            w.treq_sel().bits(receiver.request);
            w.chain_to().bits(RESTART);
            w.en().set_bit()
        });
    }
    (Ring { taken: 0 }, Sender(()))
}

/// # Safety
/// The addresses are sound for the channel's later transfers.
unsafe fn aim(channel: &CH, from: u32, to: u32, count: u32) {
    // SAFETY: the caller's promise.
    unsafe {
        channel.ch_read_addr().write(|w| w.bits(from));
        channel.ch_write_addr().write(|w| w.bits(to));
        channel.ch_trans_count().write(|w| w.bits(count));
    }
}

impl StoredSymbol for Word {
    #[inline(always)]
    fn symbol(&self) -> Symbol {
        symbol(self.0.load(Ordering::Relaxed))
    }
}

impl Ring {
    /// The words that wait, up to the ring's end at most.
    #[inline(always)]
    pub(crate) fn words(&mut self) -> &[Word] {
        let mut waiting = self.waiting();
        if waiting > RING_LEN / 2 {
            self.lose_track();
            waiting = 1;
        }
        let start = self.taken % RING_LEN;
        &RING.0[start as usize..(start + waiting).min(RING_LEN) as usize]
    }

    #[inline(always)]
    pub(crate) fn advance(&mut self, count: usize) {
        self.taken = self.taken.wrapping_add(count as u32);
    }

    /// Whether more than a pause waits. No pause ever follows another.
    #[inline(always)]
    pub(crate) fn has_characters(&self) -> bool {
        match self.waiting() {
            0 => false,
            1 => self.oldest().symbol() != Symbol::Pause,
            _ => true,
        }
    }

    /// Replaces all that waits by one damaged character. A request among it is long past its turn.
    #[cold]
    pub(crate) fn lose_track(&mut self) {
        self.taken = filled().wrapping_sub(1);
        // A word of zeros has no stop bit.
        self.oldest().0.store(0, Ordering::Relaxed);
    }

    #[inline(always)]
    fn waiting(&self) -> u32 {
        filled().wrapping_sub(self.taken) % LAP
    }

    fn oldest(&self) -> &Word {
        &RING.0[(self.taken % RING_LEN) as usize]
    }
}

/// How many words have come, modulo [`LAP`]. The count goes down only once a word is in memory.
#[inline(always)]
fn filled() -> u32 {
    let left = channel(RECEIVE).ch_trans_count().read().bits();
    compiler_fence(Ordering::Acquire);
    left.wrapping_neg()
}

impl Sender {
    /// Starts to send `frame`, unless the one before is still going.
    pub(crate) fn send(&mut self, frame: &[u8]) {
        /// The channel needs over 1,000 cycles for these, even at 12 Mbit/s. The rest is copied sooner.
        const HEAD: usize = 16;
        let send = channel(SEND);
        if send.ch_al1_ctrl().read().busy().bit_is_set() || frame.len() > MAX_FRAME {
            return;
        }
        let (head, rest) = frame.split_at(frame.len().min(HEAD));
        let shift = (frame.as_ptr() as usize).wrapping_sub(FRAME.as_ptr() as usize) % 4;
        let copy = FRAME[shift..].as_ptr().cast::<u8>().cast_mut();
        // SAFETY: the frame fits, the bytes are atomics, and the channel reads only those that were
        // written before it gets there.
        unsafe {
            copy.copy_from_nonoverlapping(head.as_ptr(), head.len());
            compiler_fence(Ordering::Release);
            send.ch_read_addr().write(|w| w.bits(copy as u32));
            send.ch_al1_trans_count_trig()
                .write(|w| w.bits(frame.len() as u32));
            copy.add(head.len())
                .copy_from_nonoverlapping(rest.as_ptr(), rest.len());
            compiler_fence(Ordering::Release);
        }
    }
}
