//! The replies that one run of a driver waits for.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_queue::SegQueue;

use super::bus::Bus;
use crate::role::{PendingReply, Reply};

/// The most tickets whose reply the driver has not taken.
const MAX_OPEN: usize = 1024;

/// Only the driver's threads use it. Gateways reach its inbox alone, which has no lock.
pub(super) struct Tickets {
    bus: Arc<Bus>,
    issued: u64,
    /// For each open ticket, whether its reply is still awaited.
    open: HashMap<u64, Arc<AtomicBool>>,
    inbox: Arc<SegQueue<(u64, Reply)>>,
    replies: VecDeque<(u64, Reply)>,
}

impl Tickets {
    pub(super) fn new(bus: Arc<Bus>) -> Self {
        Self {
            bus,
            issued: 0,
            open: HashMap::new(),
            inbox: Arc::default(),
            replies: VecDeque::new(),
        }
    }

    /// A new ticket, and the way to answer it; `None` if too many are open.
    pub(super) fn issue(&mut self) -> Option<(u64, PendingReply)> {
        if self.open.len() >= MAX_OPEN {
            return None;
        }
        self.issued += 1;
        let ticket = self.issued;
        let is_awaited = Arc::new(AtomicBool::new(true));
        self.open.insert(ticket, is_awaited.clone());
        let inbox = self.inbox.clone();
        let bus = self.bus.clone();
        let deliver = move |reply| {
            inbox.push((ticket, reply));
            bus.doorbell.ring();
        };
        Some((ticket, PendingReply::new(is_awaited, deliver)))
    }

    /// Takes back a ticket that the driver was never given.
    pub(super) fn cancel(&mut self, ticket: u64) {
        self.open.remove(&ticket);
        self.empty_inbox();
    }

    pub(super) fn withdraw(&self, ticket: u64) {
        if let Some(is_awaited) = self.open.get(&ticket) {
            is_awaited.store(false, Ordering::Release);
        }
    }

    pub(super) fn withdraw_all(&self) {
        for &ticket in self.open.keys() {
            self.withdraw(ticket);
        }
    }

    pub(super) fn next_reply(&mut self) -> Option<(u64, Reply)> {
        self.empty_inbox();
        let (ticket, reply) = self.replies.pop_front()?;
        self.open.remove(&ticket);
        Some((ticket, reply))
    }

    fn empty_inbox(&mut self) {
        while let Some((ticket, reply)) = self.inbox.pop() {
            if self.open.contains_key(&ticket) {
                self.replies.push_back((ticket, reply));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::role::{Failure, Role};

    fn tickets() -> Tickets {
        Tickets::new(Arc::new(Bus::new("bus", Role::Subscriber, None)))
    }

    #[test]
    fn each_ticket_gets_one_reply_even_from_a_mapper_that_is_gone() {
        let mut tickets = tickets();
        let [(first, answered), (second, dropped), (refused, unseen)] =
            [(); 3].map(|()| tickets.issue().unwrap());
        tickets.withdraw(second);
        assert!(answered.is_awaited() && !dropped.is_awaited());
        drop(unseen);
        tickets.cancel(refused);
        drop(dropped);
        answered.send(Reply::Written);

        let replies: Vec<_> = std::iter::from_fn(|| tickets.next_reply()).collect();
        let gone = Reply::Failed(Failure::Unavailable);
        assert_eq!(replies, [(second, gone), (first, Reply::Written)]);
    }

    #[test]
    fn replies_that_are_not_taken_stop_new_tickets() {
        let mut tickets = tickets();
        assert_eq!(std::iter::from_fn(|| tickets.issue()).count(), MAX_OPEN);
        tickets.next_reply().unwrap();
        assert!(tickets.issue().is_some());
    }
}
