//! The HTTP server's limits, the status, and names that must stay text.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use rig::build::succeed;
use rig::gateway::*;
use rig::project::{READ, lmp};
use rig::*;

use crate::exchange::Plant;

#[test]
fn http_is_read_only_and_cuts_off_slow_large_and_many_requests_while_the_buses_run() {
    let mut plant = Plant::new(Drivers::Bundled, "");
    plant.master.start(&lmp(&plant.site, &[(READ, 1, 1, 1)]));
    let address = plant.gateway.http();
    assert_eq!(
        request(&address, "POST /api/v1/status HTTP/1.0\r\n\r\n").0,
        405
    );
    assert_eq!(
        [
            plant.gateway.get("/nothing").0,
            plant.gateway.get("/api/v1/status?rows=x").0
        ],
        [404, 400]
    );
    assert!(
        [0, 431].contains(
            &request(
                &address,
                &format!("GET / HTTP/1.0\r\nX: {}\r\n\r\n", "x".repeat(40_000))
            )
            .0
        )
    );
    let idle: Vec<TcpStream> = (0..100)
        .map(|_| TcpStream::connect(&address).unwrap())
        .collect();
    idle.iter()
        .for_each(|mut stream| _ = stream.write_all(b"GET / HT"));
    assert_eq!(plant.gateway.get("/healthz"), (200, "ok\n".to_owned()));
    plant.devices.state().registers.insert((1, 0), 7);
    plant.master.expect_inputs(0, &[0, 7]);
    for mut stream in idle {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        assert!(
            stream
                .read_to_end(&mut Vec::new())
                .err()
                .is_none_or(|error| error.kind() == std::io::ErrorKind::ConnectionReset)
        );
    }
    plant
        .gateway
        .wait_for_metric(&["busway_http_cut_off_total"], 100.0);
}

#[test]
fn a_busy_port_is_an_error_for_run_and_the_demo_takes_another() {
    let (taken, site) = (
        TcpListener::bind("127.0.0.1:0").unwrap(),
        Site::new(Drivers::Bundled, &one_gateway("lmp-100", "", "")),
    );
    let address = taken.local_addr().unwrap().to_string();
    std::fs::write(
        site.path("busy.toml"),
        std::fs::read_to_string(site.path("site.toml"))
            .unwrap()
            .replace("127.0.0.1:0", &address),
    )
    .unwrap();
    let (code, _, error) = outcome(&mut site.command("run busy.toml"));
    assert_eq!(code, 2);
    assert_mentions(&error, &[&address, "in use", "[http]"]);
    let demos = [(); 2].map(|()| Gateway::start(busway().arg("demo")));
    assert_ne!(demos[0].http(), demos[1].http());
}

#[test]
fn the_status_says_which_device_on_which_line_is_failing_and_since_when() {
    let mut plant = Plant::new(Drivers::Bundled, "");
    plant.devices.state().dead.push(9);
    plant
        .master
        .start(&lmp(&plant.site, &[(READ, 1, 1, 2), (READ, 9, 5, 1)]));
    let status = wait_for("the problem", || {
        let status = plant.gateway.status();
        let problem = &status["problems"][0];
        // Until the first request, both slaves are flagged as not read yet.
        let has_failed = problem["cause"].as_str()?.starts_with("no reply");
        (has_failed && problem["subject"] == "Slave 9 on bus field").then_some(status)
    });
    let since = status["problems"][0]["since"].as_f64().unwrap();
    assert!(
        status["started"].as_f64().unwrap() < since && since <= status["time"].as_f64().unwrap()
    );
    let metric = |name: &str| {
        plant
            .gateway
            .metric(&[name, "bus=\"field\",slave=\"9\""])
            .unwrap()
    };
    assert!((metric("busway_device_failing_since_timestamp_seconds") - since).abs() <= 1.0);
    assert_eq!(
        [metric("busway_device_up"), metric("busway_command_healthy")],
        [0.0, 0.0]
    );
    assert!(metric("busway_modbus_retries_total") >= 1.0);
    let limited: serde_json::Value =
        serde_json::from_str(&plant.gateway.get("/api/v1/status?rows=1").1).unwrap();
    assert_eq!(
        (
            &limited["gateways"][0]["rows"][0]["name"],
            &limited["gateways"][0]["row_count"]
        ),
        (&"R02".into(), &2.into())
    );

    let text = succeed(busway().args(["status", &plant.gateway.http()]))
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ");
    assert_mentions(
        &text,
        &[
            "Slave 9 on bus field for",
            "RUN on, BF off, ST on",
            "Modbus baud rate 115200 bps",
            "R01 1 on field read holding:0-1 in 0-3 good 1000 1001",
            "no reply,",
        ],
    );
    assert!(
        succeed(busway().args(["status", "--json", &plant.gateway.http()]))
            .contains("\"state\":\"data_exchange\"")
    );
}

const NAME: &str = r#"<img src=x onerror=alert(1)>\"}"#;

/// A gateway, and a failing point whose unit has a terminal code, both named to break out of text.
pub(crate) fn hostile() -> Plant {
    let points = format!(
        "point = [{{ name = '{NAME}', slave = 1, address = 40001, type = \"u16\", unit = \"\\u001b[2J<b>\" }}, {{ name = \"lost\", slave = 9, address = 40001, type = \"u16\" }}]"
    );
    let tables =
        one_gateway("native", "", &points).replace("[gateway.g]", &format!("[gateway.'{NAME}']"));
    let plant = Plant::of(Site::new(Drivers::Bundled, &tables), |site| {
        Gateway::start(&mut site.command("run site.toml"))
    });
    plant.devices.state().dead.push(9);
    wait_until("a value and a failure", || {
        let rows = &plant.gateway.status()["gateways"][0]["rows"];
        rows[0]["quality"] == "good" && rows[1]["quality"] == "bad"
    });
    plant
}

#[test]
fn names_stay_text_in_labels_and_in_the_terminal() {
    let plant = hostile();
    assert_eq!(plant.gateway.metric(&[r#"busway_point_value{gateway="<img src=x onerror=alert(1)>\\\"}",point="<img src=x onerror=alert(1)>\\\"}"}"#]), Some(1000.0));
    for text in [
        succeed(busway().args(["status", &plant.gateway.http()])),
        succeed(&mut plant.site.command("map site.toml")),
    ] {
        assert!(text.contains("\\u{1b}[2J") && !text.contains('\x1b'));
    }
}
