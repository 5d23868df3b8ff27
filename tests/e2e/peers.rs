//! Against pyprofibus, pymodbus and mbpoll.

use busway_mappers::internal::Project;
use rig::broker::Broker;
use rig::gateway::*;
use rig::peer::{Peer, mbpoll};
use rig::project::{READ, exported, lmp};
use rig::wire::{Worker, null_modem};
use rig::*;
use serde_json::{Value, json};

every_way!(
    #[ignore = "needs pyprofibus and pymodbus"]
    lmp_100_carries_all_eight_functions,
    #[ignore = "needs pyprofibus, pymodbus and mosquitto"]
    lmp_100_publishes_named_values_beside_its_plc,
    #[ignore = "needs pymodbus"]
    profirust_carries_all_eight_functions,
    #[ignore = "needs pyprofibus and pymodbus"]
    pm_127_master_speaks_every_framing,
    #[ignore = "needs pyprofibus and pymodbus"]
    pm_127_slave_serves_every_framing,
    #[ignore = "needs pyprofibus and mbpoll"]
    pm_127_slave_serves_mbpoll,
    #[ignore = "needs pyprofibus and pymodbus"]
    digigate_shakes_hands,
    #[ignore = "needs pyprofibus, pymodbus and mbpoll"]
    native_joins_a_serial_and_a_tcp_device_to_a_plc_and_a_scada,
);

/// pyprofibus, on the site's bus `dp`.
struct Plc {
    peer: Peer,
    outputs: Vec<u8>,
    _wire: [Worker; 2],
    gateway: Gateway,
}

impl Plc {
    fn start(site: &Site, project: &Project, modules: &[&str]) -> Self {
        let wire = null_modem(&site.path("dp"), &site.path("plc"));
        let (gateway, lengths) = (site.run(), project.lengths());
        let settings = json!({
            "port": site.path("plc"), "gsd": site.path("g.gsd"), "modules": modules, "address": ADDRESS,
            "parameters": project.parameters, "inputs": lengths.inputs, "outputs": lengths.outputs,
        });
        let (peer, greeting) = Peer::start("dp_master.py", &settings);
        let mut defaults = Project::new(project.gsd.clone());
        modules
            .iter()
            .for_each(|module| _ = defaults.add(module, &[]).unwrap());
        assert_eq!(
            greeting["default_parameters"],
            json!(defaults.parameters),
            "pyprofibus reads the same defaults from the GSD"
        );
        Self {
            peer,
            outputs: vec![0; lengths.outputs],
            _wire: wire,
            gateway,
        }
    }

    #[track_caller]
    fn expect(&mut self, outputs: &[u8], inputs: &[u8]) {
        self.outputs[..outputs.len()].copy_from_slice(outputs);
        wait_until(&format!("the inputs {inputs:02X?}"), || {
            serde_json::from_value::<Vec<u8>>(self.peer.ask(&json!(self.outputs)))
                .is_ok_and(|all| all.starts_with(inputs))
        });
    }
}

/// pymodbus as a server, over a serial line or TCP.
struct Server(Peer, Option<[Worker; 2]>);

impl Server {
    fn serial(site: &Site, framer: &str) -> Self {
        let wire = null_modem(&site.path("field"), &site.path("device"));
        Self(
            Peer::start(
                "modbus_server.py",
                &json!({ "framer": framer, "port": site.path("device") }),
            )
            .0,
            Some(wire),
        )
    }

    /// With the bus's settings.
    fn tcp(framer: &str) -> (Self, String) {
        let (peer, port) = Peer::start("modbus_server.py", &json!({ "framer": framer, "tcp": 0 }));
        (
            Self(peer, None),
            format!(
                "tcp = \"127.0.0.1:{port}\"\n{}",
                if framer == "rtu" {
                    "mode = \"rtu\""
                } else {
                    ""
                }
            ),
        )
    }

    #[track_caller]
    fn expect(&mut self, area: &str, start: usize, values: &[u16]) {
        let place = if self.1.is_some() { "serial" } else { "TCP" };
        wait_until(
            &format!("{values:?} at {area}:{start} over {place}"),
            || {
                serde_json::from_value::<Vec<u16>>(self.0.ask(&json!(area))).unwrap()[start..]
                    .starts_with(values)
            },
        );
    }

    fn expect_the_four_writes(&mut self) {
        self.expect("coil", 100, &[1, 0, 1]);
        self.expect("holding", 200, &[0x1234, 1201]);
        self.expect("coil", 110, &[0, 1, 0, 1, 0, 0, 1, 1, 0, 1]);
        self.expect("holding", 210, &[0xFF00, 0x00FF]);
    }
}

/// What the four writes put out, after the single coil; and what the four reads bring in.
const WRITTEN: [u8; 8] = [0x12, 0x34, 0xCA, 0x02, 0xFF, 0x00, 0x00, 0xFF];
const INPUTS: [u8; 9] = [0x49, 0x02, 0x55, 0x03, 0xE8, 0x03, 0xE9, 0x07, 0xD5];

fn eight_rules(site: &Site) -> Project {
    let reads = [
        ("Read Coils", 1, 1, 10),
        ("Read Discrete Inputs", 1, 1, 8),
        (READ, 1, 1, 2),
        ("Read Input Registers", 1, 6, 1),
    ];
    let writes = [
        ("Write Single Coil", 1, 101, 1),
        ("Write Single Register", 1, 201, 1),
        ("Write Multiple Coils", 1, 111, 10),
        ("Write Multiple Registers", 1, 211, 2),
    ];
    lmp(site, &[reads, writes].concat())
}

fn lmp_outputs() -> Vec<u8> {
    [&[0; 16][..], &[0xFF, 0], &WRITTEN].concat()
}

fn lmp_100_carries_all_eight_functions(drivers: Drivers) {
    for (profile, modules) in [
        ("lmp-100", &[][..]),
        (
            "lmp-100-m",
            &["1 word input", "16 words output", "4 words input"],
        ),
    ] {
        let site = Site::new(drivers, &one_gateway(profile, "", ""));
        let (mut server, mut project) = (Server::serial(&site, "rtu"), eight_rules(&site));
        modules
            .iter()
            .for_each(|module| _ = project.add(module, &[]));
        let mut plc = Plc::start(&site, &project, modules);
        plc.expect(
            &lmp_outputs(),
            &[&INPUTS[..], &vec![0; project.lengths().inputs - 9]].concat(),
        );
        assert_eq!(plc.outputs.len(), if modules.is_empty() { 244 } else { 32 });
        server.expect_the_four_writes();
    }
}

fn lmp_100_publishes_named_values_beside_its_plc(drivers: Drivers) {
    let mut broker = Broker::start();
    let named = "publish = 'broker'\npoint = [
        { name = 'level', slave = 1, address = 'holding:1', type = 'u16', scale = 0.1, unit = 'm' },
        { name = 'speed', slave = 1, address = 'holding:200', type = 'u16' },
    ]";
    let site = Site::new(
        drivers,
        &(one_gateway("lmp-100", "", named) + &broker.bus()),
    );
    let _server = Server::serial(&site, "rtu");
    let mut plc = Plc::start(&site, &eight_rules(&site), &[]);
    plc.expect(&lmp_outputs(), &INPUTS);
    for _ in 0..2 {
        let client = broker.subscribe("busway/#", &[]);
        client.expect(
            "busway/g/level",
            json!({ "value": 100.1, "quality": "good", "unit": "m" }),
        );
        client.expect("busway/g/speed", json!({ "value": 0x1234 }));
        broker.publish("busway/g/speed/set", "1");
        client.expect("busway/g/speed/reply", json!({ "outcome": "not_allowed" }));
        broker.kill();
        plc.gateway.wait_for_bus("broker", "cannot connect");
        plc.expect(&lmp_outputs(), &INPUTS);
        broker.run("");
    }
    let log = plc.gateway.log();
    assert!(log.contains("in data exchange") && !log.contains("left data exchange"));
}

fn profirust_carries_all_eight_functions(drivers: Drivers) {
    let site = Site::new(drivers, &one_gateway("lmp-100", "", ""));
    let (mut server, dp) = (Server::serial(&site, "rtu"), wire::plug(&site.path("dp")));
    let _gateway = site.run();
    let plc = busway::internal::Plc::start(
        dp.master().try_clone().unwrap(),
        ADDRESS,
        eight_rules(&site),
    )
    .unwrap();
    plc.image().outputs[..26].copy_from_slice(&lmp_outputs());
    wait_until("the inputs", || plc.image().inputs.starts_with(&INPUTS));
    server.expect_the_four_writes();
}

/// Each framing of pymodbus, whether it is over TCP, and the PLC's Transmission Mode.
const FRAMINGS: [(&str, bool, &str); 4] = [
    ("rtu", false, "RTU"),
    ("ascii", false, "ASCII"),
    ("socket", true, "RTU"),
    ("rtu", true, "RTU"),
];

fn pm_127_master_speaks_every_framing(drivers: Drivers) {
    let commands = [
        ("Read 9-16 Bits (0xxxx)", "0"),
        ("Read 1-8 Bits (1xxxx)", "0"),
        ("Read 2 Words (4xxxx) Consistent", "0"),
        ("Read 1 Words (3xxxx)", "5"),
        ("Write Single Bits (0xxxx)", "100"),
        ("Write Single Words (4xxxx)", "200"),
        ("Write 9-16 Bits (0xxxx)", "110"),
        ("Write 2 Words (4xxxx)", "210"),
        ("Read 1 Words (4xxxx)", "9000"),
    ];
    for (framer, tcp, mode) in FRAMINGS {
        let site = Site::new(drivers, "");
        let (mut server, bus) = if tcp {
            Server::tcp(framer)
        } else {
            (Server::serial(&site, framer), String::new())
        };
        site.write(&one_gateway("pm-127-master", &bus, ""));
        let mut project = exported(&site);
        project
            .set(&[
                ("Baudrate (bps)", "115200"),
                ("Transmission Mode", mode),
                ("Response Timeout", "1000ms"),
            ])
            .unwrap();
        for (module, start) in commands {
            project
                .add(
                    module,
                    &[("Starting Address", start), ("No. of Points", "10")]
                        [..if module.contains("9-16") { 2 } else { 1 }],
                )
                .unwrap();
        }
        project.add("Status (16 Commands)", &[]).unwrap();
        let modules: Vec<&str> = commands
            .iter()
            .map(|(module, _)| *module)
            .chain(["Status (16 Commands)"])
            .collect();
        let mut plc = Plc::start(&site, &project, &modules);
        plc.expect(
            &[&[1], &WRITTEN[..]].concat(),
            &[&INPUTS[..], &[0, 0, 0xFF, 0x00]].concat(),
        );
        server.expect_the_four_writes();
        plc.gateway.wait_for_log("exception 2");
    }
}

/// A PM-127 slave at address 7, whose outputs have reached its areas.
fn slave(site: &Site, mode: &str) -> Plc {
    let modules = [
        "16 Bits Input (0xxxx)",
        "2 Words Input (4xxxx)",
        "8 Bits Output (1xxxx)",
        "2 Words Output (3xxxx)",
    ];
    let mut project = exported(site);
    project
        .set(&[
            ("Baudrate (bps)", "115200"),
            ("Transmission Mode", mode),
            ("Slave Address", "7"),
        ])
        .unwrap();
    modules
        .iter()
        .for_each(|module| _ = project.add(module, &[]).unwrap());
    let mut plc = Plc::start(site, &project, &modules);
    plc.expect(&[0x05, 0, 11, 0, 22], &[0; 6]);
    wait_until("the outputs", || {
        plc.gateway.status()["gateways"][0]["rows"][3]["value"] == "11 22"
    });
    plc
}

fn pm_127_slave_serves_every_framing(drivers: Drivers) {
    for (framer, tcp, mode) in FRAMINGS {
        let bus = if tcp {
            format!(
                "listen = \"127.0.0.1:0\"\n{}",
                if framer == "rtu" {
                    "mode = \"rtu\""
                } else {
                    ""
                }
            )
        } else {
            String::new()
        };
        let site = Site::new(drivers, &one_gateway("pm-127-slave", &bus, ""));
        let _wire = null_modem(&site.path("field"), &site.path("panel"));
        let mut plc = slave(&site, mode);
        let port = || {
            plc.gateway
                .wait_for_log("listening on 127.0.0.1:")
                .parse::<u16>()
                .unwrap()
        };
        let settings = if tcp {
            json!({ "framer": framer, "tcp": port() })
        } else {
            json!({ "framer": framer, "port": site.path("panel") })
        };
        let mut client = Peer::start("modbus_client.py", &settings).0;
        for (request, reply) in [
            (json!([7, 2, 0, 4]), json!([1, 0, 1, 0])),
            (json!([7, 4, 0, 2]), json!([11, 22])),
            (json!([7, 5, 15, true]), json!("ok")),
            (json!([7, 15, 1, [true, true]]), json!("ok")),
            (json!([7, 16, 0, [258, 772]]), json!("ok")),
            (json!([7, 6, 1, 1286]), json!("ok")),
            (json!([7, 16, 1, [9, 9]]), json!(2)),
            (json!([7, 7, 0, 0]), json!(1)),
            (json!([7, 1, 0, 3]), json!([0, 1, 1])),
            (json!([7, 3, 0, 2]), json!([258, 1286])),
        ] {
            assert_eq!(client.ask(&request), reply, "{request} in {framer}");
        }
        plc.expect(&[], &[0x06, 0x80, 1, 2, 5, 6]);
        assert_eq!(client.ask(&json!([0, 6, 0, 9])), Value::Null);
        plc.expect(&[], &[0x06, 0x80, 0, 9, 5, 6]);
    }
}

fn pm_127_slave_serves_mbpoll(drivers: Drivers) {
    let site = Site::new(drivers, &one_gateway("pm-127-slave", "", ""));
    let _wire = null_modem(&site.path("field"), &site.path("panel"));
    let mut plc = slave(&site, "RTU");
    for (options, values, code, words) in [
        ("-t 3 -r 0 -c 2", "", 0, "[0]: 11 [1]: 22"),
        ("-t 1 -r 1 -c 2", "", 0, "[1]: 0 [2]: 1"),
        ("-t 4 -r 0", " 258 772", 0, "Written 2"),
        ("-t 0 -r 8", " 1", 0, "Written 1"),
        ("-t 4 -r 1 -c 2", "", 1, "Illegal data address"),
    ] {
        let reply = mbpoll(&format!(
            "-m rtu -b 115200 -P none -a 7 {options} {}{values}",
            site.path("panel").canonicalize().unwrap().display()
        ));
        assert!(
            reply.0 == code && reply.1.contains(words),
            "{options}: {reply:?}"
        );
    }
    plc.expect(&[], &[0, 1, 1, 2, 3, 4]);
}

fn digigate_shakes_hands(drivers: Drivers) {
    for mode in ["rtu", "ascii"] {
        let blocks = "response_timeout_ms = 1000\nbyte_timeout_ms = 1000\n\
                      read = [{ slave = 1, function = 4, start = 5, count = 1 }, { slave = 1, function = 1, start = 0, count = 10, packed = true }]\n\
                      write = [{ slave = 1, function = 16, start = 100, count = 2 }, { slave = 1, function = 5, start = 100 }]";
        let line = format!(
            "mode = \"{mode}\"\ndata_bits = {}",
            if mode == "ascii" { 7 } else { 8 }
        );
        let site = Site::new(drivers, &one_gateway("digigate", &line, blocks));
        let (mut server, modules) = (
            Server::serial(&site, mode),
            ["4 words input", "4 words output"],
        );
        let mut plc = Plc::start(
            &site,
            exported(&site)
                .add(modules[0], &[])
                .unwrap()
                .add(modules[1], &[])
                .unwrap(),
            &modules,
        );
        plc.expect(
            &[0x80, 0, 0, 7, 0, 8, 0, 1],
            &[0x90, 0, 0x07, 0xD5, 0x02, 0x49],
        );
        server.expect("holding", 100, &[1100, 1101]);
        plc.expect(&[0xC0], &[0xF0, 0]);
        server.expect("holding", 100, &[7, 8]);
        server.expect("coil", 100, &[1]);
    }
}

fn native_joins_a_serial_and_a_tcp_device_to_a_plc_and_a_scada(drivers: Drivers) {
    let site = Site::new(drivers, "");
    let (mut serial, (mut remote, tcp)) = (Server::serial(&site, "rtu"), Server::tcp("socket"));
    let map = "name;bus;slave;address;type;order;scale;access\ntemp;field;1;40003;i16;;0,1;\ntotal;net;1;30001;u32;CDAB;;\nedge;net;1;holding:319;u16;;;\n\
               beyond;net;1;holding:330;u16;;;\nspeed;field;1;40101;i32;;;write\nflag;net;1;holding:7.15;bool;;;write\n";
    std::fs::write(site.path("map.csv"), map).unwrap();
    let more = format!(
        "points = \"map.csv\"\nserve = \"scada\"\nresponse_timeout_ms = 1000\n[bus.net]\ndriver = \"modbus-master\"\n{tcp}\n[bus.scada]\ndriver = \"modbus-slave\"\nlisten = \"127.0.0.1:0\""
    );
    site.write(
        &one_gateway("native", "", &more)
            .replace("field = \"field\"", "field = [\"field\", \"net\"]"),
    );
    let mut plc = Plc::start(&site, &exported(&site), &[]);
    plc.expect(
        &[0xFF, 0xFF, 0xFF, 0xFE, 1, 0],
        &[
            &[0b11_0111, 0][..],
            &100.2_f32.to_be_bytes(),
            &[0x07, 0xD1, 0x07, 0xD0, 0x05, 0x27, 0, 0],
        ]
        .concat(),
    );
    serial.expect("holding", 100, &[0xFFFF, 0xFFFE]);
    remote.expect("holding", 7, &[0x8000 + 1007]);
    wait_until("the metric", || {
        plc.gateway
            .metric(&["busway_point_value{gateway=\"g\",point=\"temp\"}"])
            == Some(100.2)
    });
    assert_eq!(plc.gateway.metric(&["busway_point_value", "beyond"]), None);
    let scada = |options: &str, values: &str| {
        mbpoll(&format!(
            "-p {} -B {options} 127.0.0.1{values}",
            plc.gateway.wait_for_log("listening on 127.0.0.1:")
        ))
    };
    assert_mentions(&scada("-t 4:float -r 0", "").1, &["[0]: 100.2"]);
    assert_mentions(&scada("-t 1 -r 2 -c 2", "").1, &["[2]: 1 [3]: 0"]);
    assert_mentions(&scada("-t 4 -r 8", " 0").1, &["Illegal function"]);
}
