//! What `busway drivers --test` does to a driver.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::TICK;
use super::runner::Runner;
use super::supervisor::{STOP_LIMIT, wait_until};
use super::wiring::start_gateway;
use crate::config::Table;
use crate::image::{Image, WiringError};
use crate::mapper::{
    Blueprint, Context, Controller, Description, FieldBus, Mapper, Refusal, Status, View,
};
use crate::plugin::check::check_settings;
use crate::plugin::loader::LoadedDriver;
use crate::role::{Access, Function, Identity, Listener, Reply, Request, Role, StationAddress};
use crate::site::{BusPlan, GatewayPlan, settings};

/// Longer than the runtime's patience with a silent driver.
const RUN_LIMIT: Duration = Duration::from_secs(6);
/// Enough signs of life to show a main loop, not a single call.
const BEATS: u64 = 4;

/// The result of one check.
#[allow(missing_docs)]
pub struct Finding {
    pub check: &'static str,
    pub result: Result<(), String>,
}

/// Tests `driver` with the settings in `table`. It reads one register of slave 1, and never writes.
pub fn conformance(driver: &LoadedDriver, table: &Table) -> Vec<Finding> {
    let plan = match BusPlan::new("test", driver.clone(), table) {
        Ok(plan) => Arc::new(plan),
        Err(error) => {
            return vec![Finding {
                check: "accepts its settings",
                result: Err(error.to_string()),
            }];
        }
    };
    vec![
        Finding {
            check: "accepts its settings",
            result: Ok(()),
        },
        Finding {
            check: "survives bad settings, and says why it refuses them",
            result: bad_settings(&plan),
        },
        Finding {
            check: "runs, stays alive and stops in time",
            result: run(&plan),
        },
        Finding {
            check: "does the same when restarted",
            result: run(&plan),
        },
    ]
}

fn bad_settings(plan: &BusPlan) -> Result<(), String> {
    for setting in &plan.driver.settings {
        for bad in settings::awkward_values(setting.kind) {
            let settings = settings::with_value(plan.settings, &setting.key, &bad);
            if let Err(error) = check_settings(&plan.driver, settings)
                && (error.message.starts_with("it panicked")
                    || error.message.starts_with("the driver "))
            {
                return Err(format!("with `{}` = \"{bad:.20}\": {error}", setting.key));
            }
        }
    }
    Ok(())
}

fn run(plan: &Arc<BusPlan>) -> Result<(), String> {
    let role = plan.driver.role;
    let mut runner = Runner::new(plan.clone(), None);
    let probe = Probe {
        replies: Arc::default(),
        due: Instant::now(),
    };
    let cyclic = role == Role::CyclicDevice;
    let field = FieldBus {
        name: plan.name.clone(),
        role,
        line: plan.line,
        settings: plan.table.clone(),
    };
    let station = StationAddress::new(1)
        .filter(|_| cyclic)
        .map(|address| (plan.name.clone(), address));
    let field = if cyclic { vec![] } else { vec![field] };
    let gateway = GatewayPlan::new("test", station, field, Box::new(probe.clone()))
        .map_err(|error| error.to_string())?;
    let buses = if cyclic {
        vec![]
    } else {
        vec![runner.wired.clone()]
    };
    let _gateway = start_gateway(Arc::new(gateway), &buses, Some(&runner.wired), None)
        .map_err(|error| error.to_string())?;

    runner.start();
    let mut failure = None;
    let worked = wait_until(RUN_LIMIT, || {
        std::thread::sleep(TICK);
        runner.tick(Instant::now());
        failure = runner.failure();
        let replied = role != Role::Client || probe.replies.load(Ordering::Relaxed) >= 2;
        failure.is_some() || (runner.signs_of_life() >= BEATS && replied)
    });
    runner.stop();
    let stopped = wait_until(STOP_LIMIT, || runner.has_ended());
    match failure {
        Some(cause) => Err(cause),
        None if !worked => Err(format!(
            "it did not complete two requests within {RUN_LIMIT:?}"
        )),
        None if !stopped => Err(format!(
            "it did not return within {STOP_LIMIT:?} of the stop event"
        )),
        None => Ok(()),
    }
}

/// A mapper that gives each role something harmless to do.
#[derive(Clone)]
struct Probe {
    replies: Arc<AtomicU64>,
    due: Instant,
}

impl Blueprint for Probe {
    fn identity(&self) -> Identity {
        Identity::default()
    }

    fn device_description(&self) -> Vec<u8> {
        Vec::new()
    }

    fn describe(&self) -> Description {
        Description::default()
    }

    fn start(&self, _: &mut Image, _: Instant) -> Result<Box<dyn Mapper>, WiringError> {
        Ok(Box::new(self.clone()))
    }
}

impl Mapper for Probe {
    fn check_parameters(&mut self, _: &mut Context<'_>, _: &[u8]) -> Result<(), Refusal> {
        Ok(())
    }

    fn configure(&mut self, _: &mut Context<'_>, _: &[u8], _: &[u8]) -> Result<usize, Refusal> {
        Ok(0)
    }

    fn handle_controller(&mut self, _: &mut Context<'_>, _: Controller<'_>) {}

    fn request_due(&self, _: usize) -> Option<Instant> {
        Some(self.due)
    }

    fn poll_request(&mut self, _: &mut Context<'_>, _: usize) -> Option<Request> {
        let access = Access::new(Function::ReadHoldingRegisters, 0, 1).ok()?;
        Some(Request::new(
            1,
            access,
            Vec::new(),
            Duration::from_millis(100),
        ))
    }

    fn handle_reply(&mut self, cx: &mut Context<'_>, _: usize, _: Reply) {
        self.replies.fetch_add(1, Ordering::Relaxed);
        self.due = cx.now + Duration::from_millis(50);
    }

    fn listener(&self, _: usize) -> Option<Listener> {
        Some(Listener::new(1, None))
    }

    fn status(&self, _: &View<'_>) -> Status {
        Status::default()
    }
}
