//! Other programs are kept off the ports of a running gateway.

use std::path::Path;

use rig::gateway::{Drivers, Site, one_gateway};
use rig::wait_until;
use rig::wire::plug;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

every_way!(a_port_is_locked_after_each_opening_and_free_after_a_stop);

/// Opens the port as an ordinary user's terminal program does, and closes it.
fn open_unprivileged(port: &Path) -> Result<(), Errno> {
    let attempt = || {
        // This capability overrides the lock. Giving it up concerns only this thread.
        let mut own = capabilities(None).unwrap();
        own.effective.remove(CapabilitySet::SYS_ADMIN);
        set_capabilities(None, own).unwrap();
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        rustix::fs::open(port, flags, Mode::empty()).map(drop)
    };
    std::thread::scope(|scope| scope.spawn(attempt).join().unwrap())
}

fn a_port_is_locked_after_each_opening_and_free_after_a_stop(drivers: Drivers) {
    let site = Site::new(drivers, &one_gateway("lmp-100", "", ""));
    let (port, opened) = match drivers {
        Drivers::Coprocessor => (site.path("dp-usb"), "has a co-processor"),
        _ => (site.path("dp"), "port dp is open"),
    };
    let adapter = plug(&site.path("dp"));
    let mut gateway = site.run();
    gateway.wait_for_log(opened);
    assert_eq!(open_unprivileged(&port), Err(Errno::BUSY));

    // The new adapter takes the name first, since another test may get the old terminal's number.
    let _replacement = plug(&site.path("dp"));
    drop(adapter);
    wait_until("the port to be opened again", || {
        gateway.log().matches(opened).count() == 2
    });
    assert_eq!(open_unprivileged(&port), Err(Errno::BUSY));

    assert_eq!(gateway.stop(), Some(0));
    assert_eq!(open_unprivileged(&port), Ok(()));
}
