use std::path::Path;

use super::map::as_native;
use crate::catalog;
use crate::failure::Failure;
use crate::output::Page;

pub(crate) fn run(path: &Path) -> Result<(), Failure> {
    let site = catalog::load(path)?;
    let mut page = Page::default();
    page.line(format!("HTTP on http://{}/", site.listen));
    for bus in &site.buses {
        let settings = bus
            .table
            .entries()
            .iter()
            .filter(|node| node.key() != "driver");
        let spell = |node: &busway_core::config::Node| {
            format!(
                "{} = {}",
                node.key(),
                node.items()
                    .iter()
                    .filter_map(|item| item.scalar().ok())
                    .collect::<Vec<_>>()
                    .join(" ")
            )
        };
        page.line(format!(
            "Bus {}: {} ({}); {}",
            bus.name,
            bus.driver.name,
            bus.driver.role,
            settings.map(spell).collect::<Vec<_>>().join(", ")
        ));
    }
    for gateway in &site.gateways {
        let station = gateway
            .station
            .as_ref()
            .map(|(bus, address)| format!(", station {address} on bus {bus}"))
            .unwrap_or_default();
        let buses: Vec<&str> = gateway.buses.iter().map(|bus| bus.name.as_str()).collect();
        page.line("").line(format!(
            "Gateway {}: profile {}{station}, field bus {}",
            gateway.name,
            gateway.profile,
            buses.join(", ")
        ));
        if !gateway.publish.is_empty() {
            let leave = if gateway.publish_writes {
                "may"
            } else {
                "cannot"
            };
            page.line(format!(
                "It publishes {} points to {}, which {leave} write",
                gateway.points.len(),
                gateway.publish.join(", ")
            ));
        }
        for section in gateway.blueprint.describe().sections {
            page.line(&section.title).table(section.rows);
        }
        if let Some(native) = as_native(gateway) {
            page.line("The points, with their addresses on the wire:")
                .table(native.point_table());
        }
    }
    page.line("").print()?;
    catalog::print_warnings(&site);
    page.line(format!("{} is valid", path.display())).print()
}
