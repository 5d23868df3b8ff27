//! The status page, in Chromium. With `BUSWAY_SCREENSHOTS` set to a folder, the tests leave pictures there.

use std::fmt::Write;
use std::process::Command;

use rig::broker::Broker;
use rig::build::repository;
use rig::device::Devices;
use rig::gateway::*;
use rig::peer::Peer;
use rig::*;
use serde_json::{Value, json};

const ROWS: &str = "tbody th[scope=row]";

struct Browser(Peer);

impl Browser {
    fn open(gateway: &Gateway) -> Self {
        let mut node = Command::new("node");
        node.arg(repository("tests/web/browser.js"));
        let order = json!({ "open": format!("http://{}/", gateway.http()), "width": 1100 });
        Self(Peer::start_program(node, &order).0)
    }

    fn texts(&mut self, selector: &str) -> Vec<String> {
        serde_json::from_value(self.0.ask(&json!({ "read": selector }))["texts"].take()).unwrap()
    }

    #[track_caller]
    fn expect(&mut self, selector: &str, words: &str) {
        wait_until(&format!("`{words}` in {selector}"), || {
            self.texts(selector).iter().any(|text| text.contains(words))
        });
    }

    #[track_caller]
    fn expect_count(&mut self, selector: &str, count: usize) {
        wait_until(&format!("{count} of {selector}"), || {
            self.texts(selector).len() == count
        });
    }

    fn click(&mut self, selector: &str) {
        self.0.ask(&json!({ "click": selector }));
    }

    fn search(&mut self, text: &str) {
        self.0.ask(&json!({ "search": text }));
    }

    /// Checks that nothing sticks out, on a phone and on a desk.
    fn check_widths(&mut self, name: &str) {
        for width in [360, 1100] {
            let folder = std::env::var("BUSWAY_SCREENSHOTS").ok();
            let screenshot = folder.map(|folder| format!("{folder}/{name}-{width}.png"));
            let answer = self
                .0
                .ask(&json!({ "width": width, "screenshot": screenshot }));
            assert_eq!(answer["overflows"], false, "at {width} pixels");
        }
    }
}

/// 2,000 points of four slaves, of which the last is dead, and one output of that slave.
fn large_site(more: &str) -> (Site, Devices) {
    let tables = "[bus.field]\ndriver = 'modbus-master'\nport = 'field'\nbaud = 115200\n\
                  [gateway.hall]\nprofile = 'native'\nfield = 'field'\npoints = 'map.csv'\n";
    let site = Site::new(Drivers::Bundled, &format!("{tables}{more}"));
    let mut map =
        String::from("name,slave,address,type,unit,access\nfan,4,holding:600,u16,rpm,write\n");
    for (slave, address) in (1..=4).flat_map(|slave| (0..500).map(move |address| (slave, address)))
    {
        writeln!(
            map,
            "Meter{slave}.p{address},{slave},holding:{address},u16,V,"
        )
        .unwrap();
    }
    std::fs::write(site.path("map.csv"), map).unwrap();
    let devices = Devices::plug(&site.path("field"));
    devices.state().dead.push(4);
    (site, devices)
}

#[test]
fn the_status_selects_rows_by_name_failure_and_device() {
    let (site, _devices) = large_site("");
    let gateway = site.run();
    let hall = |query: &str| {
        let (_, body) = gateway.get(&format!("/api/v1/status?{query}"));
        serde_json::from_str::<Value>(&body).unwrap()["gateways"][0].take()
    };
    wait_until("the dead device alone", || {
        hall("failing=true&rows=0")["devices"]
            == json!([{ "name": null, "bus": "field", "slave": 4, "rows": 500, "failing": 500 }])
    });
    let found = wait_for("a value", || {
        Some(hall("search=R2.P499")).filter(|found| found["rows"][0]["number"] == 2499.0)
    });
    assert_eq!(
        (found["rows"].as_array().unwrap().len(), &found["row_count"]),
        (1, &json!(2001))
    );
    let one_each = hall("device=field%2F2&device=field%2F3&rows=1");
    let rows = one_each["rows"].as_array().unwrap();
    let names: Vec<&Value> = rows.iter().map(|row| &row["name"]).collect();
    assert_eq!(names, ["Meter2.p0", "Meter3.p0"]);
    assert_eq!(
        hall("search=Slave+3&rows=0")["devices"],
        json!([{ "name": "Meter3", "bus": "field", "slave": 3, "rows": 500, "failing": 0 }])
    );
    assert_eq!(hall("search=hall")["rows"].as_array().unwrap().len(), 2001);
    for query in ["device=field", "failing=yes"] {
        assert_eq!(gateway.get(&format!("/api/v1/status?{query}")).0, 400);
    }
}

#[test]
#[ignore = "needs chromium and mosquitto"]
fn every_row_of_a_large_site_is_reached_by_its_device_by_search_or_by_the_filter() {
    let broker = Broker::start();
    let (site, devices) = large_site(&format!(
        "publish = 'broker'\npublish_writes = true\n{}",
        broker.bus()
    ));
    let gateway = site.run();
    let mut page = Browser::open(&gateway);
    page.expect(".device", "Slave 4 on field501 rows500 failing");
    page.expect("#subscribers li", "mqtt for hall");
    page.expect_count(ROWS, 0);

    page.click("text=Meter2 (slave 2 on field)");
    page.expect_count(ROWS, 300);
    page.click("text=Meter3 (slave 3 on field)");
    page.expect_count(ROWS, 600);
    page.click("text=Meter3 (slave 3 on field)");
    page.expect_count(ROWS, 300);
    page.click(".more");
    page.expect_count(ROWS, 500);
    wait_until("only the columns that have something", || {
        !page.texts("thead th").contains(&"PLC offset".to_owned())
            && page.texts(".value").contains(&"2499 V".to_owned())
    });
    page.click("text=Meter2 (slave 2 on field)");

    page.search("meter1.p49");
    page.expect_count(ROWS, 11);
    page.click("button:text-is('Meter1.p49')");
    devices.state().registers.insert((1, 49), 7);
    page.expect(".wide figcaption", "lowest 7highest 1049");
    page.check_widths("search");
    page.search("nothing");
    page.expect(".gateway", "No row matches");

    page.search("");
    page.click("#failing");
    page.expect_count(".device", 1);
    page.expect(ROWS, "Meter4.p0");
    drop(gateway);
    page.expect("#verdict", "No contact");
}

#[test]
#[ignore = "needs chromium"]
fn the_page_shows_an_owed_write_and_the_coprocessor() {
    let point =
        "point = [{ name = 'fan', slave = 1, address = 40001, type = 'u16', access = 'write' }]";
    let site = Site::new(Drivers::Coprocessor, &one_gateway("native", "", point));
    let mut plant = crate::exchange::Plant::of(site, Site::run);
    let mut page = Browser::open(&plant.gateway);
    page.expect(".gateway", "through its co-processor");
    page.expect("#buses li", "has a co-processor with firmware");
    let project = project::exported(&plant.site);
    plant.master.start(&project).outputs[1] = 5;
    wait_until("the first write", || {
        plant.master.cycle();
        page.texts(".value") == ["5"]
    });
    plant.devices.state().dead.push(1);
    plant.master.outputs[1] = 6;
    wait_until("the owed write", || {
        plant.master.cycle();
        page.texts(".value") == ["was 5"]
    });
    page.expect(
        ".owed",
        "fan: its new value has not reached slave 1 on field",
    );
    page.expect(".owed", "The device last had 5.");
    page.check_widths("owed");
}

#[test]
#[ignore = "needs chromium"]
fn a_point_that_no_rule_covers_is_counted_in_the_headline() {
    let point = "point = [{ name = 'lost', slave = 2, address = 40001, type = 'u16' }]";
    let site = Site::new(Drivers::Bundled, &one_gateway("lmp-100", "", point));
    let mut plant = crate::exchange::Plant::of(site, Site::run);
    let mut page = Browser::open(&plant.gateway);
    let project = project::lmp(&plant.site, &[(project::READ, 1, 1, 1)]);
    // The lack of a watchdog would be a second warning.
    plant.master.watchdog = Some([255, 255]);
    plant.master.start(&project);
    wait_until("the headline", || {
        plant.master.cycle();
        page.texts("#verdict h2") == ["Working, with 1 warning"]
    });
    page.expect(".fault", "no enabled rule covers `lost`");
}

#[test]
#[ignore = "needs chromium"]
fn names_stay_text_on_the_page() {
    let plant = crate::http::hostile();
    let mut page = Browser::open(&plant.gateway);
    page.expect("#verdict", "Slave 9 on bus field");
    page.expect(".gateway h2", "Waiting for the PLC");
    page.click("button[data-trend]");
    page.expect(".wide", "lowest 1000");
    page.expect(ROWS, "<img src=x onerror=alert(1)>");
    page.expect(".value", "1000 \x1b[2J<b>");
    page.expect_count("main img, .value b, [src^=http], [href^=http]", 0);
    page.expect(".lamps li:has(.red.on)", "BF");
    page.check_widths("names");
}
