//! PLC projects, made from the GSD that the binary exports.

use busway_gsd::Gsd;
use busway_mappers::internal::Project;

use super::build::succeed;
use super::gateway::Site;

pub const READ: &str = "Read Holding Registers";

/// The project of gateway `g`, with the GSD's defaults. The GSD is left beside the site as g.gsd.
pub fn exported(site: &Site) -> Project {
    succeed(&mut site.command("gsd export --site site.toml --gateway g --output g.gsd"));
    Project::new(Gsd::read(&site.path("g.gsd")).unwrap())
}

/// An LMP-100 project that scans every 10 ms, with these rules of function, slave, start and count.
pub fn lmp(site: &Site, rules: &[(&str, u8, u16, u16)]) -> Project {
    let mut project = exported(site);
    let line = [
        ("Modbus baud rate", "115200 bps"),
        ("Modbus scan time (ms)", "10"),
        ("Modbus interframe silence", "0 ms"),
        ("Modbus response timeout (ms)", "1000"),
    ];
    project.set(&line).unwrap();
    for (number, (function, slave, start, count)) in (1..).zip(rules) {
        let values = [
            function.to_string(),
            slave.to_string(),
            start.to_string(),
            count.to_string(),
        ];
        for (name, value) in [
            "Modbus function code",
            "Modbus slave address",
            "Start address",
            "Number of variables",
        ]
        .iter()
        .zip(&values)
        {
            project
                .set(&[(&format!("R{number:02} {name}"), value)])
                .unwrap();
        }
    }
    project
}
