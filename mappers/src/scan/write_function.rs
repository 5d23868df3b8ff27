//! One register or coil can be written with two functions, and some devices take only one of them.

use busway_core::role::{Access, Area, Failure, Function, Reply};

use super::Engine;
use super::job::Job;
use crate::device_settings::WriteFunction;

impl Engine {
    /// `access`, with the function that the job's device is to get.
    pub(super) fn with_write_function(&self, job: &Job, access: Access) -> Access {
        let multiple = match access.function() {
            Function::WriteSingleCoil => Function::WriteMultipleCoils,
            Function::WriteSingleRegister => Function::WriteMultipleRegisters,
            _ => return access,
        };
        let is_multiple = match self.policy.device(job.slave()).write_function {
            Some(set) => set == WriteFunction::Multiple,
            None => self.takes_multiple.contains(&target(job)) != job.tries_other_function,
        };
        if !is_multiple {
            return access;
        }
        Access::new(multiple, access.start(), 1).expect("one address fits anywhere")
    }

    /// Learns from the reply to a write. Returns whether the job goes again, with the other function.
    /// That is safe even for a one-time write: a device that lacks a function has done nothing.
    pub(super) fn learn_write_function(&mut self, job: &Job, reply: &Reply) -> bool {
        let is_open =
            self.policy.adapts && self.policy.device(job.slave()).write_function.is_none();
        if !is_open || job.request.access.function().max_count() != 1 {
            return false;
        }
        if job.tries_other_function && matches!(reply, Reply::Written | Reply::Unconfirmed(_)) {
            let was_multiple = self.takes_multiple.remove(&target(job));
            if !was_multiple {
                self.takes_multiple.insert(target(job));
            }
            self.log_write_function(job, !was_multiple);
            // Others that were about to try have their answer.
            for other in self.turn.iter_mut().chain(&mut self.queue) {
                other.tries_other_function &= target(other) != target(job);
            }
        }
        let goes_again =
            !job.tries_other_function && *reply == Reply::Failed(Failure::ILLEGAL_FUNCTION);
        match self.job_mut(job.serial) {
            Some(kept) => kept.tries_other_function = goes_again,
            None => return false,
        }
        goes_again
    }

    /// The setting holds for both coils and registers, so it is advised only if it fits all outputs.
    fn log_write_function(&self, job: &Job, is_multiple: bool) {
        let (slave, area) = target(job);
        let commands = self
            .devices
            .commands(slave)
            .iter()
            .map(|&index| &self.entries[index].command);
        let fits_all = commands
            .filter(|command| command.is_write())
            .all(|command| {
                let function = command.access.function();
                is_multiple
                    == (function.max_count() > 1
                        || self.takes_multiple.contains(&(slave, function.area())))
            });
        let setting = if is_multiple { "multiple" } else { "single" };
        let mut words =
            format!("slave {slave} takes only the {setting} write function in its {area} table");
        if fits_all {
            words +=
                &format!("; `write_function = \"{setting}\"` for its device saves this search");
        }
        tracing::info!(gateway = %self.gateway, "{words}");
    }
}

fn target(job: &Job) -> (u8, Area) {
    (job.slave(), job.request.access.function().area())
}
