//! docs/tutorial.md, step by step. Pseudo-terminals and scripted peers stand in for its hardware.
//!
//! It runs the `console` blocks. The `sh` blocks need root, Docker or a long build.

use std::path::{Path, PathBuf};
use std::process::Command;

use busway_gsd::Gsd;
use busway_mappers::internal::Project;
use rig::build::{binary, repository, succeed};
use rig::device::Devices;
use rig::gateway::{Gateway, busway, outcome};
use rig::master::Master;
use rig::wire::plug;
use rig::{own_loopback_address, wait_until};

/// The commands that the reader leaves running.
const SERVERS: [&str; 3] = ["python3 meter.py", "busway run", "prometheus"];

struct Reader {
    home: tempfile::TempDir,
    folder: PathBuf,
    helpers: Vec<Gateway>,
    busway: Option<Gateway>,
}

/// Whether one line of `output` has all the words of `expected`, in their order.
fn shows(output: &str, expected: &str) -> bool {
    output.lines().any(|line| {
        let mut words = expected.split_whitespace();
        words
            .try_fold(line, |rest, word| Some(rest.split_once(word)?.1))
            .is_some()
    })
}

impl Reader {
    fn shell(&self, line: &str) -> Command {
        let path = format!(
            "{}:{}",
            self.home.path().display(),
            std::env::var("PATH").unwrap()
        );
        let mut shell = Command::new("bash");
        shell
            .args(["-c", &format!("exec {line}")])
            .current_dir(&self.folder);
        shell.env("HOME", self.home.path()).env("PATH", path);
        shell
    }

    /// `play_plc` runs once a site with a PLC has opened its ports.
    fn type_in(&mut self, line: &str, expected: &[&str], play_plc: impl FnOnce(&Path)) {
        let is_shown = |output: &str| expected.iter().all(|words| shows(output, words));
        if let Some(folder) = line.strip_prefix("cd ~/") {
            self.folder = self.home.path().join(folder);
        } else if SERVERS.iter().any(|server| line.starts_with(server)) {
            let mut program = Gateway::start(&mut self.shell(line));
            if line.starts_with("busway") {
                program = program.opened();
                if program.status()["gateways"][0]["controller"].is_string() {
                    play_plc(&self.folder);
                }
            }
            wait_until(&format!("{expected:?} from `{line}`"), || {
                is_shown(&program.log())
            });
            if line.starts_with("busway") {
                self.busway = Some(program);
            } else {
                self.helpers.push(program);
            }
        } else {
            // A value takes a moment to arrive.
            wait_until(&format!("{expected:?} from `{line}`"), || {
                let (code, output, errors) = outcome(&mut self.shell(line));
                assert_eq!(code, 0, "{line}: {output}{errors}");
                is_shown(&output)
            });
        }
    }
}

/// The PLC project for the site file in `folder`, with the defaults of its GSD.
fn project(folder: &Path) -> Project {
    let text = succeed(
        busway()
            .args(["gsd", "export", "--site", "site.toml"])
            .current_dir(folder),
    );
    Project::new(Gsd::parse(text.as_bytes()).unwrap())
}

#[test]
#[ignore = "needs prometheus"]
fn the_tutorials_commands_print_what_it_says() {
    let home = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(binary(), home.path().join("busway")).unwrap();
    let dp = plug(&home.path().join("ttyAMA0"));
    let _devices = Devices::plug(&home.path().join("ttyUSB0"));
    let host = own_loopback_address();
    let localise = |path: &Path| {
        let text = std::fs::read_to_string(path)
            .unwrap()
            .replace("127.0.0.1", &host);
        text.replace("/dev/tty", &format!("{}/tty", home.path().display()))
    };
    let tutorial = localise(&repository("docs/tutorial.md"));
    let scrape_file = localise(&repository("deploy/prometheus/prometheus.yml"));
    let mut reader = Reader {
        home,
        folder: repository(""),
        helpers: Vec::new(),
        busway: None,
    };

    let mut commands = 0;
    for block in tutorial.split("```").skip(1).step_by(2) {
        let (language, text) = block.split_once('\n').unwrap();
        if language == "toml" {
            reader.busway = None;
            std::fs::write(reader.folder.join("site.toml"), text).unwrap();
            std::fs::write(
                reader.folder.join("deploy/prometheus/prometheus.yml"),
                &scrape_file,
            )
            .unwrap();
            // Our own GSD stands in for the vendor's.
            succeed(&mut reader.shell("busway gsd export lmp-100 --output DLG_0D8A.gsd"));
        }
        for step in text.split("$ ").skip(1).filter(|_| language == "console") {
            let lines: Vec<&str> = step.lines().collect();
            reader.type_in(lines[0], &lines[1..], |folder| {
                Master::new(&dp).start(&project(folder)).cycle();
            });
            commands += 1;
        }
    }
    assert_eq!(commands, tutorial.matches("\n$ ").count());
}
