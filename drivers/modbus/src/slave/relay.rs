//! A slave that passes requests on to other devices, and answers when they have.

use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::task::Poll;

use busway_core::driver::{Answer, ServerLink};
use busway_core::role::{Access, Failure, Reply};

use super::Slave;
use crate::framing::Frame;
use crate::pdu::decode_any_request;

/// The most requests that one client has under way. So it cannot fill the queue against the others.
const MAX_OPEN: usize = 32;

#[derive(Default)]
pub(super) struct Relayed {
    /// By number, the requests whose client still waits.
    open: BTreeMap<u64, Frame>,
    /// Those of them that have yet to be passed on.
    fresh: VecDeque<(u64, Access, Vec<u8>)>,
    count: u64,
}

/// The gateway's answers to a slave's open requests, by number.
#[derive(Default)]
pub(super) struct Answers(Vec<(u64, Answer)>);

impl Slave {
    pub(super) fn relay(&mut self, frame: &Frame) {
        let Some(relayed) = &mut self.relayed else {
            return;
        };
        match decode_any_request(&frame.pdu) {
            Ok(_) if relayed.open.len() >= MAX_OPEN => {
                self.answer(frame, &Reply::Failed(Failure::BUSY))
            }
            Ok((access, data)) => {
                relayed.count += 1;
                relayed.open.insert(relayed.count, frame.clone());
                relayed.fresh.push_back((relayed.count, access, data));
            }
            Err(failure) => self.answer(frame, &Reply::Failed(failure)),
        }
    }

    /// Takes the reply to a request that was passed on.
    pub(super) fn handle_relayed(&mut self, number: u64, reply: &Reply) {
        let relayed = self.relayed.as_mut();
        if let Some(frame) = relayed.and_then(|relayed| relayed.open.remove(&number)) {
            self.answer(&frame, reply);
        }
    }

    /// Forgets the chosen requests, since their client no longer stands behind them.
    pub(super) fn give_up_relayed(&mut self, is_chosen: impl Fn(&Frame) -> bool) {
        if let Some(relayed) = &mut self.relayed {
            relayed.open.retain(|_, frame| !is_chosen(frame));
        }
    }
}

impl Answers {
    /// Withdraws the requests that the slave has given up, and passes on its new ones.
    pub(super) fn follow(&mut self, slave: &mut Slave, link: &ServerLink) {
        let Some(relayed) = &mut slave.relayed else {
            return self.0.clear();
        };
        self.0
            .retain(|(number, _)| relayed.open.contains_key(number));
        let mut refused = Vec::new();
        for (number, access, data) in relayed.fresh.drain(..) {
            let Some(frame) = relayed.open.get(&number) else {
                continue;
            };
            match link.relay(frame.slave, access, &data) {
                Ok(answer) => self.0.push((number, answer)),
                Err(failure) => refused.push((number, failure)),
            }
        }
        for (number, failure) in refused {
            slave.handle_relayed(number, &Reply::Failed(failure));
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Waits for an answer; of several, the oldest request's. It can be cancelled safely.
    pub(super) async fn next(&mut self) -> (u64, Reply) {
        std::future::poll_fn(|cx| {
            for position in 0..self.0.len() {
                if let Poll::Ready(reply) = Pin::new(&mut self.0[position].1).poll(cx) {
                    return Poll::Ready((self.0.remove(position).0, reply));
                }
            }
            Poll::Pending
        })
        .await
    }
}
