//! Runs an async driver behind the blocking `run` of the C ABI.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::answer::OpenTickets;
use super::link::Signals;
use super::{
    Bus, Client, CyclicDevice, CyclicLink, Driver, Error, Server, ServerLink, Subscriber,
    SubscriberLink, Timer,
};
use crate::plugin::abi;
use crate::plugin::guest::Guest;
use crate::plugin::thread::watch;

/// The host waits a second for a driver to return.
const FINISH_LIMIT: Duration = Duration::from_millis(800);

/// How the host wakes a driver's thread.
enum Waking {
    /// It shares no lock with the host's threads, so none of them can hold up a DP reply.
    ByDescriptor,
    /// It saves two descriptors, and a site can have hundreds of field buses.
    ByCall,
}

pub(crate) fn check<D: Driver>(guest: Guest) -> Result<(), Error> {
    // `new` may make timers or channels, which need a runtime around them.
    runtime()?.block_on(async {
        if let Some(line) = D::new(Bus(guest))?.line() {
            guest.set_line(line);
        }
        Ok(())
    })
}

pub(crate) fn run_cyclic_device<D: CyclicDevice>(guest: Guest) -> Result<(), Error> {
    run(guest, Waking::ByDescriptor, async |signals| {
        D::new(Bus(guest))?.run(CyclicLink(signals)).await
    })
}

pub(crate) fn run_server<D: Server>(guest: Guest) -> Result<(), Error> {
    run(guest, Waking::ByCall, async |signals| {
        D::new(Bus(guest))?.run(ServerLink(signals)).await
    })
}

pub(crate) fn run_subscriber<D: Subscriber>(guest: Guest) -> Result<(), Error> {
    with_runtime(guest, async |signals| {
        let mut driver = D::new(Bus(guest))?;
        let work = driver.run(SubscriberLink(signals.clone()));
        until_stopped(&signals, Waking::ByCall, work).await?;
        let finish = driver.finish(SubscriberLink(signals));
        let _ = tokio::time::timeout(FINISH_LIMIT, finish).await; // Its time is up either way.
        Ok(())
    })
}

pub(crate) fn run_client<D: Client>(guest: Guest) -> Result<(), Error> {
    run(guest, Waking::ByCall, async |signals| {
        let mut driver = D::new(Bus(guest))?;
        let mut timer = Timer::for_line(driver.line())?;
        loop {
            guest.alive();
            driver.ready().await?;
            match guest.next_request() {
                Ok(request) => guest.complete(&driver.transact(&request).await?),
                Err(wait) => tokio::select! {
                    biased;
                    result = driver.idle() => result?,
                    () = signals.rung.notified() => {}
                    result = timer.sleep_until(Instant::now().checked_add(wait)) => result?,
                },
            }
            // A driver whose futures are always ready must not keep the stop from being seen.
            tokio::task::coop::consume_budget().await;
        }
    })
}

fn run(
    guest: Guest,
    waking: Waking,
    driver: impl AsyncFnOnce(Arc<Signals>) -> Result<(), Error>,
) -> Result<(), Error> {
    with_runtime(guest, async |signals| {
        until_stopped(&signals, waking, driver(signals.clone())).await
    })
}

fn with_runtime(
    guest: Guest,
    work: impl AsyncFnOnce(Arc<Signals>) -> Result<(), Error>,
) -> Result<(), Error> {
    let signals = Arc::new(Signals {
        guest,
        rung: Notify::new(),
        changed: AtomicBool::new(false),
        tickets: OpenTickets::default(),
    });
    let runtime = runtime()?;
    let result = runtime.block_on(work(signals));
    // A name lookup that is still blocked must not hold up the stop.
    runtime.shutdown_background();
    result
}

/// Runs `work` until it ends, or until the host asks for a stop.
async fn until_stopped(
    signals: &Signals,
    waking: Waking,
    work: impl Future<Output = Result<(), Error>>,
) -> Result<(), Error> {
    tokio::select! {
        biased;
        result = relay(signals, waking) => result,
        result = work => result,
    }
}

/// Hands the host's wake-ups on, until it asks for a stop.
async fn relay(signals: &Signals, waking: Waking) -> Result<(), Error> {
    match waking {
        Waking::ByDescriptor => {
            let descriptor = watch(signals.guest.wake_fd()?)?;
            while hand_on(signals) {
                descriptor.readable().await?.clear_ready();
            }
        }
        Waking::ByCall => {
            let calls = signals.guest.wake_by_call();
            while hand_on(signals) {
                calls.next().await;
            }
            // Replies may have come with the stop. Whoever waits for one gets a turn to pass it on.
            tokio::task::yield_now().await;
        }
    }
    Ok(())
}

/// Passes the host's events to the driver. Returns false if it must stop.
fn hand_on(signals: &Signals) -> bool {
    let events = signals.guest.events();
    if events & abi::BUSWAY_EVENT_CHANGED != 0 {
        signals.changed.store(true, Ordering::Release);
    }
    signals.tickets.collect(signals.guest);
    signals.rung.notify_one();
    events & abi::BUSWAY_EVENT_STOP == 0
}

fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_io_events_per_tick(64)
        .build()
}
