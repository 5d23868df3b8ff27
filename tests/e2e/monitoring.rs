//! The files of deploy/, against the real Prometheus, systemd and dpkg tools.

use std::process::Command;

use rig::broker::Broker;
use rig::build::{repository, succeed};
use rig::gateway::*;
use rig::network::Network;
use rig::*;
use serde_json::Value;

/// The series of a query, which is sent as Grafana sends it with "All" chosen.
fn query(prometheus: &str, expression: &str) -> Vec<Value> {
    let expression = ["$instance", "$gateway", "$bus"].iter().fold(
        expression.replace("$__rate_interval", "1m"),
        |text, variable| text.replace(variable, ".*"),
    );
    let escaped: String = expression
        .bytes()
        .map(|byte| format!("%{byte:02X}"))
        .collect();
    let (code, body) = request(
        prometheus,
        &format!("GET /api/v1/query?query={escaped} HTTP/1.0\r\n\r\n"),
    );
    assert_ne!(code, 400, "{expression}: {body}");
    let answer: Value = serde_json::from_str(&body).unwrap_or_default();
    answer["data"]["result"]
        .as_array()
        .cloned()
        .unwrap_or_default()
}

#[test]
#[ignore = "needs prometheus and mosquitto"]
fn every_query_of_the_dashboard_has_data_from_a_demo_with_faults() {
    let demo = Gateway::start(busway().args(["demo", "native", "--listen", "127.0.0.1:0"]));
    // The demo has no broker.
    let broker = Broker::start();
    let network = Network::new(1, 1, |_| false);
    network.publish("100ms", &broker.bus());
    let publisher = network.site.run();
    let folder = tempfile::tempdir().unwrap();
    let scrape = std::fs::read_to_string(repository("deploy/prometheus/prometheus.yml")).unwrap();
    let scrape = scrape
        .replace(
            "127.0.0.1:9464",
            &format!("{}\", \"{}", demo.http(), publisher.http()),
        )
        .replace(": 2s", ": 500ms");
    std::fs::write(folder.path().join("prometheus.yml"), scrape).unwrap();
    std::fs::copy(
        repository("deploy/prometheus/alerts.yml"),
        folder.path().join("alerts.yml"),
    )
    .unwrap();
    let options = [
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.listen-address=127.0.0.1:0",
    ];
    let server = Gateway::start(
        Command::new("prometheus")
            .args(options)
            .current_dir(folder.path()),
    );
    let prometheus = server
        .wait_for_log("\"Listening on\" ")
        .split("address=")
        .nth(1)
        .unwrap()
        .trim()
        .to_owned();

    let dashboard: Value = serde_json::from_slice(
        &std::fs::read(repository("deploy/grafana/dashboards/busway.json")).unwrap(),
    )
    .unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|panel| panel["targets"].as_array())
        .flatten();
    let expressions: Vec<&str> = targets
        .map(|target| target["expr"].as_str().unwrap())
        .collect();
    assert!(expressions.len() > 30);
    for expression in expressions {
        wait_until(expression, || {
            query(&prometheus, expression)
                .iter()
                .any(|series| series["value"][1] != "NaN")
        });
    }
    for variable in dashboard["templating"]["list"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|variable| variable["type"] == "query")
    {
        let arguments = variable["query"]
            .as_str()
            .unwrap()
            .strip_prefix("label_values(")
            .unwrap();
        let (series, label) = arguments.trim_end_matches(')').rsplit_once(", ").unwrap();
        assert!(
            query(&prometheus, series)[0]["metric"][label].is_string(),
            "{variable}"
        );
    }
    let alerts = std::fs::read_to_string(repository("deploy/prometheus/alerts.yml")).unwrap();
    for name in alerts
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("busway_"))
    {
        assert!(
            !query(&prometheus, name).is_empty(),
            "an alert uses {name}, which is not exported"
        );
    }

    let series_of = |title: &str| {
        let mut panels = dashboard["panels"].as_array().unwrap().iter();
        let panel = panels.find(|panel| panel["title"] == title).unwrap();
        query(&prometheus, panel["targets"][0]["expr"].as_str().unwrap())
    };
    let shown = |title: &str| {
        let series = series_of(title);
        series.first().map(|series| series["value"][1].clone())
    };
    wait_until("all up", || {
        [shown("busway down"), shown("Buses down")] == [Some("0".into()), Some("0".into())]
    });
    drop(publisher);
    wait_until("no false zero", || {
        [shown("busway down"), shown("Buses down")] == [Some("1".into()), None]
    });
    let failing = series_of("Failing now, and since when");
    let is_the_dead_one = |row: &&Value| row["metric"]["gateway"] == "all: busway is down";
    assert_eq!(failing.iter().filter(is_the_dead_one).count(), 1);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_passes_the_metrics_the_scrape_file_and_the_alerts() {
    let folder = tempfile::tempdir().unwrap();
    for profile in ["native", "pm-127-slave"] {
        let demo = Gateway::start(busway().args(["demo", profile, "--listen", "127.0.0.1:0"]));
        demo.wait_for_metric(&["busway_dp_cycle_seconds_count"], 10.0);
        std::fs::write(folder.path().join("metrics"), demo.get("/metrics").1).unwrap();
        succeed(
            Command::new("promtool")
                .args(["check", "metrics"])
                .stdin(std::fs::File::open(folder.path().join("metrics")).unwrap()),
        );
    }
    for words in [
        ["check", "config", "prometheus.yml"],
        ["test", "rules", "alerts_test.yml"],
    ] {
        succeed(
            Command::new("promtool")
                .args(words)
                .current_dir(repository("deploy/prometheus")),
        );
    }
}

#[test]
#[ignore = "needs dpkg-dev and systemd"]
fn the_package_holds_a_whole_product_and_a_sound_unit() {
    let folder = tempfile::tempdir().unwrap();
    let mut build = Command::new(repository("deploy/debian/build"));
    // The firmware has its own build and its own tests.
    std::fs::write(folder.path().join("stand-in.uf2"), "UF2").unwrap();
    build.env("BUSWAY_UF2", folder.path().join("stand-in.uf2"));
    let package = succeed(
        build
            .arg(rig::build::binary())
            .env("CARGO_TARGET_DIR", folder.path()),
    );
    succeed(
        Command::new("dpkg-deb")
            .args(["--extract", package.trim(), "root"])
            .current_dir(folder.path()),
    );
    for file in [
        "busway/busway.uf2",
        "doc/busway/docs/tutorial/meter.py",
        "doc/busway/deploy/wireshark/profibus_dp.lua",
    ] {
        assert!(
            folder.path().join("root/usr/share").join(file).is_file(),
            "{file}"
        );
    }
    let binary = folder.path().join("root/usr/bin/busway");
    succeed(
        Command::new(&binary)
            .args(["demo", "--seconds", "3"])
            .current_dir(folder.path()),
    );

    let unit = std::fs::read_to_string(
        folder
            .path()
            .join("root/usr/lib/systemd/system/busway.service"),
    )
    .unwrap();
    std::fs::write(
        folder.path().join("busway.service"),
        unit.replace("/usr/bin/busway", binary.to_str().unwrap()),
    )
    .unwrap();
    let analyze = |words: &[&str]| {
        outcome(
            Command::new("systemd-analyze")
                .args(words)
                .arg(folder.path().join("busway.service")),
        )
    };
    let (code, _, complaints) = analyze(&["verify", "--man=no"]);
    assert!(code == 0 && !complaints.contains("busway"), "{complaints}");
    assert_eq!(
        analyze(&["security", "--offline=true", "--threshold=30"]).0,
        0
    );
}
