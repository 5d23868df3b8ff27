//! The latest Global_Control commands.
//!
//! One broadcast concerns every station, and the next request may follow at once. So a command is
//! only written down here, and each station obeys it before it does anything else.

/// How many commands are kept.
const KEPT: u32 = 16;

#[derive(Clone, Copy)]
pub(super) struct GlobalControl {
    /// A station's address, or the broadcast address.
    pub(super) to: u8,
    pub(super) master: u8,
    pub(super) command: u8,
    /// 0 for all.
    pub(super) groups: u8,
}

/// Commands are numbered in their order. The numbers wrap around.
pub(super) struct Commands {
    /// The number that the next one gets.
    next: u32,
    /// Every station has obeyed all before this one.
    settled: u32,
    latest: [GlobalControl; KEPT as usize],
}

impl Commands {
    pub(super) const NONE: Self = Self {
        next: 0,
        settled: 0,
        latest: [GlobalControl {
            to: 0,
            master: 0,
            command: 0,
            groups: 0,
        }; KEPT as usize],
    };

    pub(super) fn next(&self) -> u32 {
        self.next
    }

    /// The first that some station may not have obeyed.
    pub(super) fn oldest(&self) -> u32 {
        self.settled
    }

    /// Notes that every station has obeyed all before `number`.
    pub(super) fn settle(&mut self, number: u32) {
        if self.next.wrapping_sub(number) < self.next.wrapping_sub(self.settled) {
            self.settled = number;
        }
    }

    /// If so, every station must obey the oldest before another is pushed.
    pub(super) fn is_full(&self) -> bool {
        self.next.wrapping_sub(self.settled) == KEPT
    }

    pub(super) fn push(&mut self, control: GlobalControl) {
        self.latest[(self.next % KEPT) as usize] = control;
        self.next = self.next.wrapping_add(1);
    }

    pub(super) fn get(&self, number: u32) -> GlobalControl {
        self.latest[(number % KEPT) as usize]
    }
}
