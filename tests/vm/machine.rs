//! An emulated PC with Debian and the package on it. It has no network.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use busway_serial::internal::Pty;
use rig::device::Devices;
use rig::gateway::{Drivers, Site};
use rig::master::Master;
use rig::wire::plug;
use rig::{ms, wait_for};

/// The second 16550; the first is the kernel's console.
pub(crate) const UART: &str = "/dev/ttyS1";
/// An FT232BM.
pub(crate) const FTDI: &str = "/dev/serial/by-id/usb-QEMU_QEMU_USB_SERIAL_1-if00-port0";
/// What the emulator calls the adapter.
pub(crate) const ADAPTER: &str = "usb-serial,id=adapter,chardev=ftdi,serial=1";

/// Everything is slow without a hypervisor.
const PATIENCE: Duration = Duration::from_secs(300);
const END: &str = "end of command: ";

pub(crate) struct Machine {
    emulator: Child,
    shell: BufReader<UnixStream>,
    monitor: UnixStream,
    /// A copy of the guest's site, beside the host's ends of the wires.
    pub(crate) site: Site,
    pub(crate) master: Master,
    pub(crate) devices: Devices,
    _dp: Pty,
}

impl Machine {
    /// Boots with the Modbus devices on `field`, and the PLC on the other port.
    pub(crate) fn boot(field: &str) -> Self {
        let files = PathBuf::from(
            std::env::var_os("BUSWAY_VM").expect("run these tests with tests/vm/run"),
        );
        let site = Site::new(Drivers::Bundled, "");
        let (dp, devices) = (plug(&site.path("dp")), Devices::plug(&site.path("field")));
        let [uart, ftdi] = if field == UART {
            ["field", "dp"]
        } else {
            ["dp", "field"]
        };
        for name in ["kernel", "initrd", "root.ext2", "package.tar"] {
            std::os::unix::fs::symlink(files.join(name), site.path(name)).unwrap();
        }
        let options = format!(
            "-accel tcg -m 1G -nodefaults -display none -snapshot -kernel kernel -initrd initrd \
             -drive file=root.ext2,format=raw,if=virtio -drive file=package.tar,format=raw,if=virtio \
             -serial file:console -chardev serial,id=uart,path={uart} -serial chardev:uart \
             -device qemu-xhci -chardev serial,id=ftdi,path={ftdi} -device {ADAPTER} \
             -device virtio-serial -chardev socket,id=shell,path=shell,server=on,wait=off \
             -device virtserialport,chardev=shell,name=shell -monitor unix:monitor,server=on,wait=off -D trace"
        );
        let emulator = Command::new("qemu-system-x86_64")
            .args(options.split_whitespace())
            .args(["-append", "root=/dev/vda rw console=ttyS0 quiet"])
            .current_dir(site.path(""))
            .spawn()
            .unwrap();
        let [shell, monitor] = ["shell", "monitor"]
            .map(|name| wait_for(name, || UnixStream::connect(site.path(name)).ok()));
        shell.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut machine = Self {
            emulator,
            shell: BufReader::new(shell),
            monitor,
            site,
            master: Master::new(&dp),
            devices,
            _dp: dp,
        };
        machine.run("cd /root && tar -xf /dev/vdb && dpkg --install busway_*.deb");
        machine.wait_for(&format!("test -e {FTDI}"));
        machine
    }

    /// The exit code and all output of a command, run as root.
    pub(crate) fn outcome(&mut self, command: &str) -> (i32, String) {
        writeln!(
            self.shell.get_mut(),
            "{{ {command}\n}} </dev/null; echo \"{END}$?\""
        )
        .unwrap();
        let mut output = String::new();
        loop {
            assert!(
                self.shell.read_line(&mut output).unwrap() > 0,
                "the machine has stopped"
            );
            if let Some((output, code)) = output.split_once(END) {
                return (code.trim().parse().unwrap(), output.trim_end().to_owned());
            }
        }
    }

    #[track_caller]
    pub(crate) fn run(&mut self, command: &str) -> String {
        let (code, output) = self.outcome(command);
        assert_eq!(code, 0, "{command}: {output}");
        output
    }

    /// Repeats a command until it succeeds.
    #[track_caller]
    pub(crate) fn wait_for(&mut self, command: &str) {
        let start = Instant::now();
        while self.outcome(command).0 != 0 {
            assert!(start.elapsed() < PATIENCE, "gave up waiting for {command}");
            std::thread::sleep(ms(500));
        }
    }

    #[track_caller]
    pub(crate) fn wait_for_log(&mut self, words: &str) {
        self.wait_for(&format!(
            "journalctl --unit busway | grep --fixed-strings '{words}'"
        ));
    }

    /// Stores the guest's site file.
    pub(crate) fn configure(&mut self, tables: &str) {
        self.site.write(tables);
        self.run(&format!(
            "cat >/etc/busway/site.toml <<'EOF'\nversion = 1\n{tables}\nEOF"
        ));
    }

    /// Stores the site file, and starts the service.
    pub(crate) fn start(&mut self, tables: &str) {
        self.configure(tables);
        self.run("systemctl start busway");
    }

    pub(crate) fn tell_emulator(&mut self, command: &str) {
        writeln!(self.monitor, "{command}").unwrap();
    }

    /// Where the emulator takes commands of its own.
    pub(crate) fn monitor(&self) -> UnixStream {
        self.monitor.try_clone().unwrap()
    }

    /// What the emulated chips have been told, for the events that are turned on.
    pub(crate) fn trace(&self) -> String {
        std::fs::read_to_string(self.site.path("trace")).unwrap_or_default()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "{}",
                std::fs::read_to_string(self.site.path("console")).unwrap_or_default()
            );
            let _ = writeln!(
                self.shell.get_mut(),
                "journalctl --unit busway --lines 60; echo '{END}'"
            );
            let _ = self.shell.get_ref().set_read_timeout(Some(ms(5000)));
            let lines = (&mut self.shell).lines().map_while(Result::ok);
            lines
                .take_while(|line| line != END)
                .for_each(|line| eprintln!("{line}"));
        }
        let _ = self.emulator.kill();
        let _ = self.emulator.wait();
    }
}
