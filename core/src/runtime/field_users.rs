//! The gateways of one client or server bus. A server has only one.

use std::sync::{Arc, Weak};
use std::time::Instant;

use super::shared_gateway::SharedGateway;
use super::turns::{Choice, Turns};
use crate::mapper::Output;
use crate::plugin::session::Next;
use crate::role::Reply;

pub(super) struct FieldUsers {
    users: Vec<User>,
    turns: Turns,
    /// Whose request is in progress.
    on_line: Option<User>,
    /// The bus has been told that its driver is down.
    lacks_driver: bool,
}

/// A gateway, and the bus's index there.
#[derive(Clone)]
struct User(Weak<SharedGateway>, usize);

/// What a bus's gateways were last known to write, and where two of them write the same.
#[derive(Default)]
pub(super) struct Owners {
    outputs: Vec<Arc<[Output]>>,
    /// In words, and since when.
    pub(super) clashes: Vec<(String, Instant)>,
}

impl User {
    fn get(&self) -> Option<(Arc<SharedGateway>, usize)> {
        Some((self.0.upgrade()?, self.1))
    }
}

impl FieldUsers {
    pub(super) fn new() -> Self {
        Self {
            users: Vec::new(),
            turns: Turns::new(0, false),
            on_line: None,
            lacks_driver: false,
        }
    }

    pub(super) fn all(&self) -> impl Iterator<Item = (Arc<SharedGateway>, usize)> {
        self.users.iter().filter_map(User::get)
    }

    /// The same if there are several, and otherwise none.
    pub(super) fn sharers(&self) -> Vec<(Arc<SharedGateway>, usize)> {
        if self.users.len() < 2 {
            return Vec::new();
        }
        self.all().collect()
    }

    pub(super) fn add(&mut self, gateway: &Arc<SharedGateway>, bus: usize) {
        if self.lacks_driver {
            gateway.with(|gateway, now| gateway.set_driver(now, bus, false));
        }
        self.users.push(User(Arc::downgrade(gateway), bus));
        self.start_account();
    }

    /// Returns whether any gateway is left.
    pub(super) fn retain(&mut self, stays: impl Fn(&SharedGateway) -> bool) -> bool {
        let before = self.users.len();
        self.users
            .retain(|user| user.get().is_some_and(|(gateway, _)| stays(&gateway)));
        if self.users.len() != before {
            self.start_account();
        }
        !self.users.is_empty()
    }

    pub(super) fn set_driver(&mut self, working: bool) {
        self.lacks_driver = !working;
        for (gateway, bus) in self.all() {
            gateway.with(|gateway, now| gateway.set_driver(now, bus, working));
        }
    }

    /// What the client does next. `trusted` is asked under a gateway's lock.
    pub(super) fn next_request(&mut self, trusted: impl FnOnce() -> bool) -> Next {
        let is_shared = self.users.len() > 1;
        let chosen = match is_shared.then(|| self.choose()) {
            None => 0,
            Some(Choice::Gateway(chosen)) => chosen,
            Some(Choice::Idle(until)) => return until.map_or(Next::Nothing, Next::At),
        };
        let found = self.users.get(chosen).and_then(User::get);
        match found.map(|(gateway, bus)| gateway.next_request(bus, trusted)) {
            Some(Next::Send(request)) => {
                self.turns.handle_request(&request);
                self.on_line = Some(self.users[chosen].clone());
                Next::Send(request)
            }
            // It has changed its mind since its claim, and another may be due.
            _ if is_shared => Next::At(Instant::now()),
            next => next.unwrap_or(Next::Nothing),
        }
    }

    /// Tells the other gateways how the request has ended, and returns who gets the reply.
    pub(super) fn complete(&mut self, reply: &Reply) -> Option<(Arc<SharedGateway>, usize)> {
        self.turns.handle_reply(Instant::now(), reply);
        let (asker, bus) = self.on_line.take()?.get()?;
        if self.users.len() > 1
            && let Some(news) = asker.with(|gateway, _| gateway.news(bus, reply))
        {
            for (other, bus) in self.all().filter(|(other, _)| !Arc::ptr_eq(other, &asker)) {
                other.with(|gateway, now| gateway.overhear(now, bus, news.clone()));
            }
        }
        Some((asker, bus))
    }

    fn choose(&mut self) -> Choice {
        let claim = |user: &User| user.get().and_then(|(gateway, bus)| gateway.claim(bus));
        let claims: Vec<_> = self.users.iter().map(claim).collect();
        self.turns.choose(Instant::now(), &claims)
    }

    fn start_account(&mut self) {
        let has_controller = self
            .all()
            .any(|(gateway, _)| gateway.plan.station.is_some());
        self.turns = Turns::new(self.users.len(), has_controller);
    }
}

impl Owners {
    /// Looks for clashes again if a gateway's outputs have changed, and logs the new ones.
    pub(super) fn review(&mut self, bus: &str, users: &[(Arc<SharedGateway>, usize)]) {
        if users.len() < 2 {
            *self = Self::default();
            return;
        }
        let outputs: Vec<Arc<[Output]>> =
            users.iter().map(|(gateway, _)| gateway.outputs()).collect();
        if outputs
            .iter()
            .map(Arc::as_ptr)
            .eq(self.outputs.iter().map(Arc::as_ptr))
        {
            return;
        }
        let on_this_bus = |user: usize| {
            outputs[user]
                .iter()
                .filter(move |output| output.bus == users[user].1)
        };
        let before = std::mem::take(&mut self.clashes);
        for (first, second) in
            (0..users.len()).flat_map(|second| (0..second).map(move |first| (first, second)))
        {
            let Some(place) = Output::first_clash([first, second].map(on_this_bus)) else {
                continue;
            };
            let [first, second] = [first, second].map(|user| &users[user].0.plan.name);
            let words = format!(
                "gateways `{first}` and `{second}` both write {place}, so each may undo the other; change the PLC's parameters or the site"
            );
            let known = before.iter().find(|(earlier, _)| *earlier == words);
            if known.is_none() {
                tracing::error!(bus = %bus, "{words}");
            }
            let since = known.map_or_else(Instant::now, |&(_, since)| since);
            self.clashes.push((words, since));
        }
        self.outputs = outputs;
    }
}
