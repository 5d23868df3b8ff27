//! The co-processor's logic, built for this machine.

use std::fs::File;
use std::path::Path;

use busway_profibus::internal::SimulatedBoard;
use busway_serial::internal::Pty;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};

use super::ms;
use super::wire::{Worker, plug};

/// A board on the wire called `line`, whose USB port is called `usb`. Dropping it unplugs it.
pub struct Board {
    _logic: SimulatedBoard,
    line: File,
    pub usb: Pty,
}

impl Board {
    pub fn plug(line: &Path, usb: &Path) -> Option<Self> {
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let line = File::from(rustix::fs::open(line, flags, Mode::empty()).ok()?);
        let usb = plug(usb);
        let link = usb.master().try_clone().unwrap();
        Some(Self {
            _logic: SimulatedBoard::start(line.try_clone().unwrap(), link).unwrap(),
            line,
            usb,
        })
    }

    fn has_lost_its_line(&self) -> bool {
        let mut line = [PollFd::new(&self.line, PollFlags::empty())];
        poll(&mut line, Some(&Timespec::default())) == Ok(1)
    }
}

/// Keeps a board at `dp-usb` for as long as there is a wire `dp`, both in `folder`.
pub fn follow(folder: &Path) -> Worker {
    let (line, usb) = (folder.join("dp"), folder.join("dp-usb"));
    let mut board: Option<Board> = None;
    Worker::start(move || {
        if board.as_ref().is_none_or(Board::has_lost_its_line) {
            // Another test may get the terminal's number next, so its name goes first.
            let _ = std::fs::remove_file(&usb);
            board = Board::plug(&line, &usb);
        }
        std::thread::sleep(ms(5));
    })
}
