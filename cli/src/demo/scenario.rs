//! For each profile: its gateway's table, its PLC project, and the PLC's program.

use busway_mappers::internal::Project;

use super::plc::Image;

pub(super) struct Scenario {
    /// What the gateway's table has beyond the usual keys.
    pub(super) settings: &'static str,
    pub(super) gateway_is_slave: bool,
    pub(super) project: fn(&mut Project) -> Result<(), String>,
    /// Puts the speed in the outputs, and returns the temperature from the inputs, in tenths of a degree.
    pub(super) program: fn(&mut Image, u16) -> u16,
}

fn word(bytes: &[u8], offset: usize) -> u16 {
    u16::from_be_bytes([bytes[offset], bytes[offset + 1]])
}

fn exchange(image: &mut Image, input: usize, output: usize, speed: u16) -> u16 {
    image.outputs[output..][..2].copy_from_slice(&speed.to_be_bytes());
    word(&image.inputs, input)
}

/// `None` for a profile that has no PLC, or that a program has added.
pub(super) fn of(profile: &str) -> Option<Scenario> {
    let lmp = Scenario {
        settings: "",
        gateway_is_slave: false,
        project: lmp_rules,
        program: |image, speed| exchange(image, 0, 16, speed),
    };
    Some(match profile {
        "lmp-100" => lmp,
        "lmp-100-m" => Scenario {
            project: |project| {
                lmp_rules(
                    project
                        .add("8 words input", &[])?
                        .add("16 words output", &[])?,
                )
            },
            ..lmp
        },
        "pm-127-master" => Scenario {
            project: pm127_commands,
            program: |image, speed| exchange(image, 1, 0, speed),
            ..lmp
        },
        "pm-127-slave" => Scenario {
            gateway_is_slave: true,
            project: pm127_areas,
            program: |image, speed| exchange(image, 1, 0, speed),
            ..lmp
        },
        "digigate" => Scenario {
            settings: "response_timeout_ms = 100\nattempts = 1\nwrite = [{ slave = 2, function = 16, start = 0, count = 1 }]\n\
                       read = [{ slave = 1, function = 3, start = 0, count = 3 }, { slave = 3, function = 4, start = 0, count = 1 }]",
            project: |project| {
                project
                    .add("8 words input", &[])?
                    .add("2 words output", &[])
                    .map(drop)
            },
            program: digigate_handshake,
            ..lmp
        },
        "native" => Scenario {
            settings: r#"response_timeout_ms = 100
                point = [
                    { name = "temperature", slave = 1, address = 40001, type = "i16", scale = 0.1, unit = "°C", period = "100ms" },
                    { name = "humidity", slave = 1, address = 40002, type = "u16", scale = 0.1, unit = "%", period = "100ms" },
                    { name = "pressure", slave = 1, address = 40003, type = "u16", unit = "hPa", period = "100ms" },
                    { name = "fan_speed", slave = 2, address = 40001, type = "u16", unit = "rpm", access = "write" },
                    { name = "energy", slave = 3, address = 30001, type = "u16", unit = "kWh", period = "500ms" },
                ]"#,
            project: |_| Ok(()),
            program: |image, speed| {
                exchange(image, 0, 0, speed);
                image.inputs[2..].first_chunk().map_or(0, |&bytes| {
                    (f32::from_be_bytes(bytes) * 10.0).round() as u16
                })
            },
            ..lmp
        },
        _ => return None,
    })
}

fn lmp_rules(project: &mut Project) -> Result<(), String> {
    project.set(&[
        ("Modbus response timeout (ms)", "100"),
        ("Modbus interframe silence", "0 ms"),
    ])?;
    let rules = [
        ("Read Holding Registers", "1", "3"),
        ("Write Single Register", "2", "1"),
        ("Read Holding Registers", "2", "1"),
        ("Read Input Registers", "3", "1"),
    ];
    (1..)
        .zip(rules)
        .try_for_each(|(number, (function, slave, count)): (u8, _)| {
            let [a, b, c] = [
                "Modbus function code",
                "Modbus slave address",
                "Number of variables",
            ]
            .map(|name| format!("R{number:02} {name}"));
            project
                .set(&[(&a, function), (&b, slave), (&c, count)])
                .map(drop)
        })
}

const PM127_LINE: [(&str, &str); 2] = [
    ("Baudrate (bps)", "19200"),
    ("Data bits, Parity bit, Stop bits", "8 Even 1"),
];

fn pm127_commands(project: &mut Project) -> Result<(), String> {
    project
        .set(&PM127_LINE)?
        .set(&[("Response Timeout", "100ms")])?
        .add("Status (8 Commands)", &[])?;
    let commands = [
        ("Read 3 Words (4xxxx)", "1"),
        ("Write Single Words (4xxxx)", "2"),
        ("Read 1 Words (3xxxx)", "3"),
    ];
    commands
        .into_iter()
        .try_for_each(|(module, slave)| project.add(module, &[("Slave Address", slave)]).map(drop))
}

fn pm127_areas(project: &mut Project) -> Result<(), String> {
    project.set(&PM127_LINE)?;
    ["Status", "1 Word Input (4xxxx)", "1 Word Output (3xxxx)"]
        .into_iter()
        .try_for_each(|module| project.add(module, &[]).map(drop))
}

/// Asks for fresh data first, as the manual wants, and then inverts WD for each new speed.
fn digigate_handshake(image: &mut Image, speed: u16) -> u16 {
    const READ: u8 = 0x80;
    const WRITE: u8 = 0x40;
    image.outputs[0] |= READ;
    if (image.inputs[0] ^ image.outputs[0]) & (READ | WRITE) == 0
        && word(&image.outputs, 2) != speed
    {
        image.outputs[0] ^= WRITE;
        exchange(image, 2, 2, speed);
    }
    word(&image.inputs, 2)
}
