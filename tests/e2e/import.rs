//! `busway import`: workbooks, its questions, and a map on its way to a PLC.

use std::io::{Cursor, Write};
use std::process::Stdio;

use busway_serial::internal::Pty;
use rig::gateway::*;
use rig::peer::Peer;
use rig::project::exported;
use rig::wire::{null_modem, receive, send};
use rig::*;
use serde_json::json;
use zip::write::{SimpleFileOptions, ZipWriter};

const TABLE: [[&str; 5]; 3] = [
    ["Signal name", "Register", "Data type", "Gain", "Unit"],
    ["Voltage", "4", "UINT16", "10", "V"],
    ["Energy", "11", "U32", "1", "kWh"],
];
const ANSWERS: &str = "--base 1 --table input --column divisor=Gain";
const MAP: &str =
    "name,address,type,scale,unit\nVoltage,input:3,u16,0.1,V\nEnergy,input:10,u32,,kWh\n";

fn zipped(files: &[(&str, &str)]) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in files {
        archive
            .start_file(*name, SimpleFileOptions::default())
            .unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

/// A workbook whose sheets `Notes` and `Registers` have these rows.
fn xlsx(notes: &str, registers: &str) -> Vec<u8> {
    let relation = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |id: &str, kind: &str, target: &str| {
        format!("<Relationship Id='{id}' Type='{relation}/{kind}' Target='{target}'/>")
    };
    let sheet = |rows: &str| {
        format!(
            "<worksheet><sheetData>{rows}</sheetData><mergeCells><mergeCell ref='D4:D5'/></mergeCells></worksheet>"
        )
    };
    let sheets =
        "<sheet name='Notes' sheetId='1' r:id='a'/><sheet name='Registers' sheetId='2' r:id='b'/>";
    let links =
        link("a", "worksheet", "worksheets/a.xml") + &link("b", "worksheet", "worksheets/b.xml");
    zipped(&[
        (
            "_rels/.rels",
            &format!(
                "<Relationships>{}</Relationships>",
                link("w", "officeDocument", "xl/workbook.xml")
            ),
        ),
        (
            "xl/workbook.xml",
            &format!("<workbook xmlns:r='{relation}'><sheets>{sheets}</sheets></workbook>"),
        ),
        (
            "xl/_rels/workbook.xml.rels",
            &format!("<Relationships>{links}</Relationships>"),
        ),
        ("xl/worksheets/a.xml", &sheet(notes)),
        ("xl/worksheets/b.xml", &sheet(registers)),
    ])
}

fn xlsx_rows() -> String {
    let cell = |text: &str| match text.parse::<u32>() {
        Ok(number) => format!("<c><v>{number}</v></c>"),
        Err(_) => format!("<c t='inlineStr'><is><t>{text}</t></is></c>"),
    };
    TABLE
        .map(|row| format!("<row>{}</row>", row.map(cell).concat()))
        .concat()
}

/// The table, and then `more` rows.
fn ods(more: &str) -> Vec<u8> {
    let cell = |text: &str| {
        format!(
            "<table:table-cell office:value-type='string'><text:p>{text}</text:p></table:table-cell>"
        )
    };
    let rows = TABLE
        .map(|row| {
            format!(
                "<table:table-row>{}</table:table-row>",
                row.map(cell).concat()
            )
        })
        .concat();
    zipped(&[
        ("mimetype", "application/vnd.oasis.opendocument.spreadsheet"),
        ("META-INF/manifest.xml", "<manifest:manifest/>"),
        (
            "content.xml",
            &format!(
                "<office:spreadsheet><table:table table:name='One'>{rows}{more}</table:table></office:spreadsheet>"
            ),
        ),
    ])
}

fn csv() -> Vec<u8> {
    TABLE.map(|row| row.join(";") + "\n").concat().into_bytes()
}

fn with_table(tables: &str, bytes: &[u8]) -> Site {
    let site = Site::new(Drivers::Bundled, tables);
    std::fs::write(site.path("table"), bytes).unwrap();
    site
}

fn import(bytes: &[u8], options: &str) -> (i32, String, String) {
    outcome(&mut with_table("", bytes).command(format!("import table {options}").trim_end()))
}

#[test]
fn a_workbook_reads_like_its_csv_however_far_its_last_cell_lies() {
    let far_cell = "<row r='1048576'><c r='XFD1048576'><v>1</v></c></row>";
    let empty_rest = "<table:table-row table:number-rows-repeated='1048000'>\
                      <table:table-cell table:number-columns-repeated='16384'/></table:table-row>";
    for bytes in [
        csv(),
        xlsx("<row><c><v>1</v></c></row>", &(xlsx_rows() + far_cell)),
        ods(empty_rest),
    ] {
        let (code, map, remarks) = import(&bytes, ANSWERS);
        assert_eq!((code, map.as_str()), (0, MAP), "{remarks}");
    }
}

#[test]
fn a_merged_cell_counts_for_each_of_its_rows() {
    let texts = [["L1", "21", "u16"], ["L2", "22", "u16"]];
    let [first, second] = texts.map(|row| {
        row.map(|text| format!("<c t='inlineStr'><is><t>{text}</t></is></c>"))
            .concat()
    });
    let in_xlsx = format!(
        "{}<row>{first}<c><v>100</v></c></row><row>{second}</row>",
        xlsx_rows()
    );
    let cell = |text: &str| {
        format!(
            "<table:table-cell office:value-type='string'><text:p>{text}</text:p></table:table-cell>"
        )
    };
    let [first, second] = texts.map(|row| row.map(cell).concat());
    let merged = "<table:table-cell table:number-rows-spanned='2' office:value-type='float' office:value='100'/>";
    let in_ods = format!(
        "<table:table-row>{first}{merged}</table:table-row><table:table-row>{second}</table:table-row>"
    );
    for bytes in [xlsx("", &in_xlsx), ods(&in_ods)] {
        assert_eq!(
            import(&bytes, ANSWERS).1,
            format!("{MAP}L1,input:20,u16,0.01,\nL2,input:21,u16,0.01,\n")
        );
    }
}

#[test]
fn open_questions_exit_2_with_samples_and_options_and_print_no_map() {
    let (code, map, questions) = import(&csv(), "");
    assert_eq!((code, map.as_str()), (2, ""));
    assert_mentions(
        &questions,
        &[
            "--column divisor=Gain",
            "\"Gain\": 10",
            "--base modicon",
            "row 2: Voltage | 4",
            "--table input",
        ],
    );
    let twice = xlsx(&xlsx_rows(), &xlsx_rows());
    assert_mentions(
        &import(&twice, ANSWERS).2,
        &["--sheet Notes", "--sheet Registers"],
    );
    assert_eq!(
        import(&twice, &format!("{ANSWERS} --sheet registers")).1,
        MAP
    );
}

#[test]
fn a_file_that_is_too_large_or_no_table_is_refused() {
    let mut lying = xlsx("", &" ".repeat(65 << 20));
    let honest = lying.clone();
    // The central directory gives the size 24 bytes into each entry.
    let last_entry = lying
        .windows(4)
        .rposition(|mark| mark == b"PK\x01\x02")
        .unwrap();
    lying[last_entry + 24..][..4].copy_from_slice(&100_u32.to_le_bytes());
    let repeated = "<table:table-row table:number-rows-repeated='90000'>\
                    <table:table-cell table:number-columns-repeated='1000' office:value-type='float' office:value='1'/></table:table-row>";
    for (bytes, words) in [
        (honest, "may unpack to 64 MB"),
        (lying, ""),
        (ods(repeated), "may unpack to 64 MB"),
        (ods("")[..300].to_vec(), "cannot read it as xlsx or ods"),
        (b"\xD0\xCF\x11\xE0".to_vec(), "save it as xlsx"),
        (Vec::new(), "empty"),
    ] {
        let (code, map, error) = import(&bytes, ANSWERS);
        assert_eq!((code, map.as_str()), (2, ""));
        assert_mentions(&error, &[words]);
    }
    assert_mentions(
        &import(&csv(), &format!("{ANSWERS} -o table")).2,
        &["would replace"],
    );
}

#[test]
fn on_a_terminal_it_asks_and_prints_the_same_as_a_command() {
    let site = with_table("", &csv());
    let terminal = Pty::open().unwrap();
    let mut command = site.command("import table");
    command
        .stdin(terminal.open_port().unwrap())
        .stderr(terminal.open_port().unwrap())
        .stdout(Stdio::piped());
    let child = command.spawn().unwrap();
    send(terminal.master(), b"b\n7\n1\ninput\n");
    let mut shown = String::new();
    wait_until("the command", || {
        shown += &String::from_utf8_lossy(&receive(terminal.master(), ms(50)));
        shown.contains("busway import table --column divisor=Gain --base 1 --table input")
    });
    assert_mentions(&shown, &["multiply or divide?", "Type one of the letters"]);
    assert_eq!(child.wait_with_output().unwrap().stdout, MAP.as_bytes());
}

#[test]
#[ignore = "needs pymodbus and pyprofibus"]
fn an_imported_map_is_read_from_pymodbus_to_the_metrics_and_to_pyprofibus() {
    let (_device, port) = Peer::start("modbus_server.py", &json!({ "framer": "socket", "tcp": 0 }));
    // pyprofibus needs a station with outputs.
    let device = "point = [{ name = 'out', slave = 1, address = '40001', type = 'u16', access = 'write' }]\n\
                  [gateway.g.device.meter]\nslave = 1\nmap = 'map.csv'";
    let site = with_table(
        &one_gateway("native", &format!("tcp = '127.0.0.1:{port}'"), device),
        &csv(),
    );
    build::succeed(&mut site.command(&format!("import table {ANSWERS} --output map.csv")));
    build::succeed(&mut site.command("gsd export --site site.toml --output G.gsd"));
    let _wire = null_modem(&site.path("dp"), &site.path("plc"));
    let gateway = site.run();

    // Input register n holds 2000 + n.
    let energy = 2010 << 16 | 2011_u32;
    gateway.wait_for_metric(&["busway_point_value", "meter.Energy"], energy.into());
    assert_eq!(
        gateway.metric(&["busway_point_value", "meter.Voltage"]),
        Some(200.3)
    );
    let project = exported(&site);
    // The station is compact, so pyprofibus takes its one module unasked.
    let settings = json!({
        "gsd": site.path("G.gsd"), "modules": [], "address": ADDRESS,
        "inputs": 10, "outputs": 2, "parameters": project.parameters, "port": site.path("plc"),
    });
    let (mut plc, _) = Peer::start("dp_master.py", &settings);
    let inputs = [
        &[0b111, 0][..],
        &200.3_f32.to_be_bytes(),
        &energy.to_be_bytes(),
    ]
    .concat();
    wait_until("the inputs", || plc.ask(&json!([0, 1])) == json!(inputs));

    let shown = build::succeed(&mut site.command("read site.toml meter.voltage"));
    assert_mentions(&shown, &["meter.voltage = 200.3 V"]);
}
