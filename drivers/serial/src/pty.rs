//! A pseudo-terminal, which stands in for a wire.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};

/// A driver opens [`path`](Self::path); its peer uses [`master`](Self::master). Dropping it is
/// like unplugging an adapter.
pub struct Pty {
    master: File,
    path: PathBuf,
    /// While nobody has the other end open, the master only gives errors.
    _held: OwnedFd,
}

impl Pty {
    /// A fresh one, in raw mode.
    pub fn open() -> io::Result<Self> {
        let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
        grantpt(&master)?;
        unlockpt(&master)?;
        let path = PathBuf::from(OsString::from_vec(
            ptsname(&master, Vec::new())?.into_bytes(),
        ));
        let held = open_port(&path)?;
        let mut termios = tcgetattr(&held)?;
        termios.make_raw();
        tcsetattr(&held, OptionalActions::Now, &termios)?;
        Ok(Self {
            master: master.into(),
            path,
            _held: held,
        })
    }

    /// The name of the driver's end.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The driver's end, for one that needs no serial port.
    pub fn open_port(&self) -> io::Result<File> {
        open_port(&self.path).map(File::from)
    }

    /// The peer's end.
    pub fn master(&self) -> &File {
        &self.master
    }
}

fn open_port(path: &Path) -> io::Result<OwnedFd> {
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::empty())?)
}
