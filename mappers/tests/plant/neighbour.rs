//! Another gateway on the same line, as bad as one gets: it never pauses, it waits out a dead device
//! in every scan, and its other read has a reply that looks like ours.

use std::sync::Arc;
use std::time::Instant;

use busway_core::internal::{Choice, Gateway, GatewayPlan, Next, Turns};
use busway_core::role::Reply;

use crate::scenario::TIMEOUT;

/// The register that it reads of slave 1, and what that holds.
pub(crate) const REGISTER: u16 = 800;
pub(crate) const VALUE: u16 = 0xFEED;
pub(crate) const DEAD_SLAVE: u8 = 3;

const OURS: usize = 0;
const THEIRS: usize = 1;

pub(crate) struct Neighbour {
    gateway: Gateway,
    turns: Turns,
    /// The request in progress is its own.
    pub(crate) has_line: bool,
    /// When it last read its register.
    pub(crate) served: Option<Instant>,
}

pub(crate) fn tables() -> String {
    format!(
        "\n[gateway.neighbour]\nprofile = 'digigate'\ncontroller = 'dp'\naddress = 24\nfield = 'field'\n\
         scan_interval_ms = 0\nattempts = 1\ndisconnected_scan_factor = 0\nresponse_timeout_ms = {}\n\
         read = [{{ slave = 1, function = 3, start = {REGISTER}, count = 1 }},\
                 {{ slave = {DEAD_SLAVE}, function = 3, start = 0, count = 1 }}]",
        TIMEOUT.as_millis()
    )
}

impl Neighbour {
    pub(crate) fn new(now: Instant, plan: Arc<GatewayPlan>) -> Self {
        Self {
            gateway: Gateway::new(plan, now),
            turns: Turns::new(2, true),
            has_line: false,
            served: None,
        }
    }

    /// The next request of either gateway, as the runtime chooses it.
    pub(crate) fn next_request(&mut self, now: Instant, ours: &mut Gateway) -> Next {
        loop {
            let claims = [ours.claim(now, 0), self.gateway.claim(now, 0)];
            let chosen = match self.turns.choose(now, &claims) {
                Choice::Gateway(chosen) => chosen,
                Choice::Idle(until) => return until.map_or(Next::Nothing, Next::At),
            };
            let gateway = if chosen == OURS {
                &mut *ours
            } else {
                &mut self.gateway
            };
            match gateway.next_request(now, 0) {
                Next::Send(request) => {
                    self.has_line = chosen == THEIRS;
                    self.turns.handle_request(&request);
                    return Next::Send(request);
                }
                Next::At(due) => assert!(due > now, "the driver would spin"),
                Next::Nothing => {}
            }
        }
    }

    /// Notes the end of either gateway's request. Returns whether it was its own.
    pub(crate) fn take_reply(&mut self, now: Instant, ours: &mut Gateway, reply: &Reply) -> bool {
        self.turns.handle_reply(now, reply);
        if let Some(news) = ours.news(0, reply) {
            self.gateway.overhear(now, 0, news);
        }
        if let Some(news) = self.gateway.news(0, reply) {
            ours.overhear(now, 0, news);
        }
        if !std::mem::take(&mut self.has_line) {
            return false;
        }
        if let Reply::Data(data) = reply {
            assert_eq!(
                data[..],
                VALUE.to_be_bytes(),
                "the neighbour got another's reply"
            );
            self.served = Some(now);
        }
        self.gateway.handle_reply(now, 0, reply.clone());
        true
    }
}
