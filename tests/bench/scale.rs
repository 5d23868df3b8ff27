//! Many Modbus TCP devices under one gateway.

use std::time::{Duration, Instant};

use rig::network::Network;
use rig::wait_until;

const SETTLING: Duration = Duration::from_secs(5);
const MEASURING: Duration = Duration::from_secs(15);

/// Each device has 100 points, read once a second, and a tenth of the devices are dead.
pub(crate) fn devices() {
    // This process plays the devices, and needs two descriptors for each.
    let mut limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    limit.current = limit.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, limit).unwrap();

    let [few, many] = [50, 500].map(|devices| {
        let network = Network::new(devices, 100, |device| device % 10 == 9);
        let gateway = rig::gateway::Gateway::start(&mut network.site.command("run site.toml"));
        wait_until("every device", || network.heard() == devices / 10 * 9);
        std::thread::sleep(SETTLING);

        let cpu_before = gateway.cpu();
        let replies_before = network.total_replies();
        let start = Instant::now();
        std::thread::sleep(MEASURING);
        let seconds = start.elapsed().as_secs_f64();
        let cpu = (gateway.cpu() - cpu_before) / seconds;
        let replies = (network.total_replies() - replies_before) as f64 / seconds;
        let descriptors = gateway.descriptors();
        println!(
            "  {devices} devices: {:.2}% of a core, {replies:.0} reads a second, {descriptors} descriptors",
            100.0 * cpu
        );
        (cpu, descriptors as f64)
    });
    println!(
        "  ten times the devices: {:.1} times the CPU, and {:.1} descriptors for each bus",
        many.0 / few.0,
        (many.1 - few.1) / 450.0
    );
}
