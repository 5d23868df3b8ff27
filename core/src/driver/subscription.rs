use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Answer;
use super::link::Signals;
use crate::image::{Change, Point, Value};
use crate::role::WriteRefusal;

/// A subscriber's way to the gateways that publish to its bus.
pub struct SubscriberLink(pub(super) Arc<Signals>);

/// What a subscriber learns.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum News {
    /// Every point, with the name of its gateway. It comes first, and again when gateways come and
    /// go. From now on, points are numbered as in this list. Each of them follows as a change, with
    /// its present state.
    Points(Vec<(String, Point)>),
    /// A point has a new value or quality. A gateway's changes come in order.
    Change(Change),
}

impl SubscriberLink {
    /// Waits for news. It can be cancelled safely.
    ///
    /// No gateway waits for a subscriber: a slow one gets [`Change::missed`]. But one that has
    /// neither awaited this nor called [`Bus::alive`](super::Bus::alive) for three seconds counts
    /// as hung.
    pub async fn next(&self) -> News {
        // Changes that never stop must not keep the stop from being seen.
        tokio::task::coop::consume_budget().await;
        loop {
            if let Some(news) = self.next_now() {
                return news;
            }
            self.0.rung.notified().await;
        }
    }

    /// The news that has already come, if any: to take a burst before a flush.
    pub fn next_now(&self) -> Option<News> {
        let Signals { guest, changed, .. } = &*self.0;
        guest.alive();
        if changed.swap(false, Ordering::AcqRel) {
            return Some(News::Points(guest.list_points()));
        }
        guest.next_change().map(News::Change)
    }

    /// Writes a point, once and in order. The answer tells whether the device has the value; the
    /// write is sent even if the answer is dropped.
    pub fn write(&self, point: usize, value: &Value) -> Result<Answer, WriteRefusal> {
        let Signals { guest, tickets, .. } = &*self.0;
        tickets.open(*guest, || guest.write(point, value))
    }
}
