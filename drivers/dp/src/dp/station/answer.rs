//! A station's reply to each service. The master is waiting, so all else is left as a [`Duty`].

use super::{Duty, News, State, Station};
use crate::buffer::ZEROS;
use crate::dp::diagnosis::{CFG_FAULT, Diagnosis, Standard};
use crate::dp::{control, sap};
use crate::fdl::frame::{FrameBytes, Telegram};
use crate::gateways::{Departure, Gateways, Note, Snapshot};
use crate::time::Time;

impl Station {
    /// Puts the answer to a send-and-request telegram in `reply`.
    pub(in crate::dp) fn answer(
        &mut self,
        now: Time,
        request: &Telegram<'_>,
        gateways: &mut impl Gateways,
    ) {
        // Until the gateway has the last question, its snapshot shows the answer to an older one.
        if self.news.is_some() {
            self.flush(gateways);
        }
        let snapshot = gateways.snapshot(self.slot);
        self.follow(snapshot);
        if let Some(owner) = self.owned_by(request.from)
            && let Some(watchdog) = &mut owner.watchdog
        {
            watchdog.expiry = now + watchdog.span;
        }

        let sequence = (request.from, request.control & control::FCB != 0);
        if request.control & control::FCV != 0 && self.retry == Some(sequence) {
            gateways.note(Note::Retry(self.slot));
            return;
        }
        let is_counted = request.control & (control::FCB | control::FCV) != 0;
        self.retry = is_counted.then_some(sequence);

        if matches!(request.dsap, None | Some(sap::SLAVE_DIAG)) {
            self.go_on_without_configuration(request.from);
        }
        match request.dsap {
            None => self.answer_data_exchange(request, snapshot),
            Some(sap::SLAVE_DIAG) => self.answer_diagnosis(request, snapshot),
            Some(sap::SET_PRM) => self.acknowledge(Duty::SetParameters),
            Some(sap::CHK_CFG) => self.acknowledge(Duty::CheckConfiguration),
            Some(sap::GET_CFG) => put_data(&mut self.reply, request, &self.configuration),
            Some(sap::RD_INP) if self.is_exchanging() => {
                let inputs = self.exchange.inputs(&snapshot.inputs);
                put_data(&mut self.reply, request, inputs);
            }
            Some(sap::RD_OUTP) if self.is_exchanging() => {
                let zeros = &ZEROS[..ZEROS.len().min(snapshot.output_len.into())];
                let outputs = self.exchange.outputs().unwrap_or(zeros);
                put_data(&mut self.reply, request, outputs);
            }
            Some(_) => self.refuse(request),
        }
    }

    fn answer_data_exchange(&mut self, request: &Telegram<'_>, snapshot: &Snapshot) {
        match self.owned_by(request.from) {
            Some(owner) if owner.state == State::Exchanging => owner.repeated = false,
            // It skipped Chk_Cfg, and would wait for ever. The diagnosis now asks for parameters.
            Some(owner) if owner.state == State::WaitingForConfiguration => {
                self.leave(0, News::Left(Departure::Released));
                return self.refuse(request);
            }
            _ => return self.refuse(request),
        }
        if request.data.len() == snapshot.output_len.into() {
            self.duty = Some(Duty::TakeOutputs);
        } else if request.data.is_empty() && self.fail_safe {
            self.duty = Some(Duty::TakeClear);
        } else {
            self.leave(CFG_FAULT, News::Left(Departure::WrongLength));
            return self.refuse(request);
        }

        let inputs = self.exchange.inputs(&snapshot.inputs);
        if self.changes.unread {
            let reply = request.reply(control::DATA_AND_DIAGNOSIS, inputs);
            self.reply.set_telegram(&reply);
        } else {
            put_data(&mut self.reply, request, inputs);
        }
    }

    fn answer_diagnosis(&mut self, request: &Telegram<'_>, snapshot: &Snapshot) {
        if self.owned_by(request.from).is_some() {
            self.changes.unread = false;
        }
        let owner = self.owner.as_ref();
        let standard = Standard {
            ident: self.ident,
            owner: owner.map(|owner| owner.address),
            faults: self.faults,
            ready: self.is_exchanging(),
            watchdog: owner.is_some_and(|owner| owner.watchdog.is_some()),
            frozen: owner.is_some() && self.exchange.is_frozen(),
            synced: owner.is_some() && self.exchange.synced,
        };
        let mut diagnosis = Diagnosis::new();
        standard.encode(snapshot, &mut diagnosis);
        put_data(&mut self.reply, request, &diagnosis);
    }

    /// The verdict on these services shows in the diagnosis, not in the reply.
    fn acknowledge(&mut self, duty: Duty) {
        self.duty = Some(duty);
        self.reply.set_short_ack();
    }

    fn refuse(&mut self, request: &Telegram<'_>) {
        let reply = request.status(control::SERVICE_NOT_ACTIVE);
        self.reply.set_telegram(&reply);
    }
}

fn put_data(reply: &mut FrameBytes, request: &Telegram<'_>, data: &[u8]) {
    if data.is_empty() {
        reply.set_short_ack();
    } else {
        reply.set_telegram(&request.reply(control::DATA, data));
    }
}
