//! How a master takes a station: Set_Prm, and then Chk_Cfg.

use super::{MIN_TSDR, News, Owner, State, Station, Watchdog};
use crate::dp::diagnosis::{NOT_SUPPORTED, PRM_FAULT};
use crate::dp::parameters::Parameters;
use crate::fdl::frame::Telegram;
use crate::gateways::Departure;
use crate::time::{Span, Time};

impl Station {
    /// `heard_in_clear` says that this master's latest broadcast was Clear.
    pub(super) fn set_parameters(
        &mut self,
        now: Time,
        request: &Telegram<'_>,
        heard_in_clear: bool,
    ) {
        if self.owner.is_some() && self.owned_by(request.from).is_none() {
            return; // Another master has locked the station.
        }
        let Some(parameters) = Parameters::read(request.data) else {
            return self.leave(PRM_FAULT, News::Left(Departure::Malformed));
        };
        if parameters.unlock {
            return self.leave(0, News::Left(Departure::Released));
        }
        if parameters.min_tsdr != 0 {
            self.min_tsdr = parameters.min_tsdr.max(MIN_TSDR);
        }
        if !parameters.lock {
            return;
        }

        let watchdog_ms = parameters.watchdog_ms(self.watchdog_base_1ms);
        let is_unsupported = (parameters.modes.sync && !self.supported.sync)
            || (parameters.modes.freeze && !self.supported.freeze);
        if parameters.ident != self.ident {
            // The gateway says in its log whose ident number that is.
            self.parameters.set(parameters.user);
            self.leave(PRM_FAULT, News::Parameters(parameters.ident));
        } else if watchdog_ms == Some(0) {
            self.leave(PRM_FAULT, News::Left(Departure::Malformed));
        } else if is_unsupported {
            self.leave(NOT_SUPPORTED, News::Left(Departure::Unsupported));
        } else {
            let watchdog = watchdog_ms.map(|ms| Watchdog::start(now, ms));
            self.lock(request.from, &parameters, watchdog, heard_in_clear);
        }
    }

    pub(super) fn check_configuration(&mut self, request: &Telegram<'_>) {
        let Some(owner) = &mut self.owner else {
            return;
        };
        if owner.address != request.from {
            return;
        }
        let restart = core::mem::take(&mut owner.repeated);
        self.offered.set(request.data);
        if owner.state == State::Exchanging && !restart && *self.offered == *self.configuration {
            return;
        }
        owner.state = State::Checking;
        owner.reported_watchdog = true;
        self.exchange.start_over(self.exchange.master.is_clear());
        self.news = Some(if restart {
            News::Restart
        } else {
            News::Configuration
        });
    }

    /// Takes the owner's request for data or diagnosis. If that follows new parameters, no Chk_Cfg
    /// is coming (the standard's New_Prm), so the gateway judges the last configuration again.
    pub(super) fn go_on_without_configuration(&mut self, master: u8) {
        if let Some(owner) = self.owned_by(master)
            && owner.state == State::Reparameterised
        {
            owner.state = State::Checking;
            self.news = Some(News::Configuration);
        }
    }

    /// Adopts sound parameters from the owner, or from a master that becomes it.
    fn lock(
        &mut self,
        master: u8,
        parameters: &Parameters<'_>,
        watchdog: Option<Watchdog>,
        heard_in_clear: bool,
    ) {
        if let Some(owner) = &mut self.owner
            && owner.state == State::Exchanging
            && owner.modes == parameters.modes
            && *self.parameters == *parameters.user
        {
            owner.groups = parameters.groups;
            owner.watchdog = watchdog;
            owner.repeated = true;
            return;
        }

        // Only a configuration that this owner has given may be taken again.
        let state = match self.owner.as_ref().map(|owner| owner.state) {
            None | Some(State::WaitingForConfiguration) => State::WaitingForConfiguration,
            Some(_) => State::Reparameterised,
        };
        let commanded_clear = self.owner.is_some() && self.exchange.master.is_clear();
        self.exchange.start_over(commanded_clear || heard_in_clear);
        self.parameters.set(parameters.user);
        self.leave(0, News::Parameters(parameters.ident));
        self.owner = Some(Owner {
            address: master,
            state,
            groups: parameters.groups,
            modes: parameters.modes,
            repeated: false,
            watchdog,
            reported_watchdog: true,
            last_cycle: None,
        });
    }
}

impl Watchdog {
    fn start(now: Time, ms: u32) -> Self {
        let span = Span::millis(ms.into());
        Self {
            ms,
            span,
            expiry: now + span,
        }
    }
}
