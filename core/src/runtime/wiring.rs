//! Which gateways are on a bus.
//!
//! A gateway holds its buses, and a bus only points to its gateways. So a gateway ends when the
//! supervisor lets go of it, whatever its drivers do.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};

use super::bus::Bus;
use super::field_users::FieldUsers;
use super::gateway::Handover;
use super::shared_gateway::SharedGateway;
use super::station_table::{self, DriverEnd, StationTable};
use crate::lock::lock;
use crate::role::{Departure, Report, Role, Station, StationAddress};
use crate::site::GatewayPlan;

/// A bus, and the ways from it to its gateways.
pub(super) struct WiredBus {
    pub(super) bus: Arc<Bus>,
    /// Only a controller's bus has stations.
    pub(super) stations: Option<StationTable>,
    /// The gateways behind those stations, or those that publish to a subscriber.
    gateways: Mutex<Vec<Weak<SharedGateway>>>,
    /// The gateways of a field bus.
    pub(super) users: Mutex<FieldUsers>,
}

/// Starts a gateway, and joins it to its field buses and its controller's bus.
pub(super) fn start_gateway(
    plan: Arc<GatewayPlan>,
    field: &[Arc<WiredBus>],
    controller: Option<&WiredBus>,
    handover: Option<Handover>,
) -> io::Result<Arc<SharedGateway>> {
    let buses = field.iter().map(|wired| wired.bus.clone()).collect();
    let gateway = SharedGateway::start(plan, buses, handover)?;
    for (index, wired) in field.iter().enumerate() {
        lock(&wired.users).add(&gateway, index);
        // A driver that runs already may be asleep.
        wired.bus.doorbell.ring();
    }
    if let (Some(controller), Some((_, address))) = (controller, &gateway.plan.station) {
        controller.add_station(*address, &gateway);
    }
    Ok(gateway)
}

impl WiredBus {
    pub(super) fn new(bus: Bus) -> Arc<Self> {
        Arc::new(Self {
            stations: (bus.role == Role::CyclicDevice).then(StationTable::new),
            bus: Arc::new(bus),
            gateways: Mutex::default(),
            users: Mutex::new(FieldUsers::new()),
        })
    }

    /// The gateways of a controller's bus, or of a subscriber.
    pub(super) fn gateways(&self) -> Vec<Arc<SharedGateway>> {
        lock(&self.gateways)
            .iter()
            .filter_map(Weak::upgrade)
            .collect()
    }

    /// Gives a subscriber the gateways that publish to it, and tells it if they are others.
    pub(super) fn set_publishers(&self, publishers: Vec<Weak<SharedGateway>>) {
        let mut gateways = lock(&self.gateways);
        if !gateways
            .iter()
            .map(Weak::as_ptr)
            .eq(publishers.iter().map(Weak::as_ptr))
        {
            *gateways = publishers;
            self.bus.doorbell.ring_changed();
        }
    }

    /// Tells its gateways whether it has a working driver.
    pub(super) fn set_driver(&self, working: bool) {
        lock(&self.users).set_driver(working);
        if !working && self.stations.is_some() {
            let left = Report::Left(Departure::LinkDown);
            for gateway in self.gateways() {
                gateway.with(|gateway, now| gateway.handle_report(now, left));
            }
        }
    }

    pub(super) fn remove_station(&self, address: StationAddress) {
        self.set_station(address, None);
    }

    fn add_station(&self, address: StationAddress, gateway: &Arc<SharedGateway>) {
        // By this number, a driver tells a new gateway from the one that had its address before.
        static SERIAL: AtomicU64 = AtomicU64::new(1);
        let plan = &gateway.plan;
        let station = Station {
            serial: SERIAL.fetch_add(1, Ordering::Relaxed),
            ..Station::new(address, &plan.name, plan.blueprint.identity())
        };
        let (driver_end, gateway_end) = station_table::channel(station, gateway.thread());
        gateway.set_controller(gateway_end);

        let mut controlled = lock(&self.gateways);
        controlled.retain(|gateway| gateway.strong_count() > 0);
        controlled.push(Arc::downgrade(gateway));
        self.set_station(address, Some(driver_end));
    }

    fn set_station(&self, address: StationAddress, end: Option<DriverEnd>) {
        if let Some(stations) = &self.stations {
            stations.set(address, end);
            self.bus.doorbell.ring_changed();
        }
    }
}
