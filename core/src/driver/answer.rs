//! The host's replies that come later, as futures.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll};

use tokio::sync::oneshot;

use crate::lock::lock;
use crate::plugin::guest::Guest;
use crate::role::{Failure, Reply};

/// The reply to a request that is already under way. Dropping it says that nobody waits any more.
#[must_use = "dropping it says that nobody waits for the reply"]
pub struct Answer {
    guest: Guest,
    ticket: u64,
    reply: oneshot::Receiver<Reply>,
}

/// The way to each [`Answer`] that has not come, by its ticket.
#[derive(Default)]
pub(super) struct OpenTickets(Mutex<HashMap<u64, oneshot::Sender<Reply>>>);

impl OpenTickets {
    /// Has `ask` get a ticket from the host.
    pub(super) fn open<E>(
        &self,
        guest: Guest,
        ask: impl FnOnce() -> Result<u64, E>,
    ) -> Result<Answer, E> {
        // Locked first, or another thread could take the reply before it has a way to go.
        let mut open = lock(&self.0);
        let ticket = ask()?;
        let (sender, reply) = oneshot::channel();
        open.insert(ticket, sender);
        Ok(Answer {
            guest,
            ticket,
            reply,
        })
    }

    /// Hands on the replies that the host has.
    pub(super) fn collect(&self, guest: Guest) {
        let mut open = lock(&self.0);
        while !open.is_empty()
            && let Some((ticket, reply)) = guest.next_reply()
        {
            if let Some(sender) = open.remove(&ticket) {
                let _ = sender.send(reply); // Its `Answer` may have been dropped.
            }
        }
    }
}

impl Future for Answer {
    type Output = Reply;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Reply> {
        let reply = Pin::new(&mut self.reply).poll(cx);
        reply.map(|reply| reply.unwrap_or(Reply::Failed(Failure::Unavailable)))
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        self.guest.withdraw(self.ticket);
    }
}
