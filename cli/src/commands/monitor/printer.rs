//! Prints what was seen on a line, and records it.

use std::collections::HashMap;
use std::time::{Instant, SystemTime};

use super::Seen;
use crate::args::MonitorArgs;
use crate::failure::Failure;
use crate::output::Page;
use crate::pcapng::{CaptureFile, Packet};

/// The most kinds of frame whose last words are remembered.
const REMEMBERED: usize = 10_000;

pub(super) struct Printer {
    pub(super) port_name: String,
    start: Instant,
    prints_repeats: bool,
    /// The last words of each kind of frame.
    last: HashMap<String, Vec<String>>,
    capture: Option<CaptureFile>,
}

impl Printer {
    pub(super) fn new(args: &MonitorArgs) -> Result<Self, Failure> {
        let create = |path| CaptureFile::create(path, args.bound.capture_size);
        Ok(Self {
            port_name: args.port.port.display().to_string(),
            start: Instant::now(),
            prints_repeats: args.all,
            last: HashMap::new(),
            capture: args.capture.as_deref().map(create).transpose()?,
        })
    }

    pub(super) fn print(&mut self, seen: Vec<Seen>) -> Result<(), Failure> {
        let mut page = Page::default();
        for seen in seen {
            self.record(&seen)?;
            if self.is_repeat(&seen) && !self.prints_repeats {
                continue;
            }
            let mut stamp = format!("{:10.4}", self.start.elapsed().as_secs_f64());
            for words in &seen.lines {
                page.line(format!("{stamp:12}{words}"));
                stamp.clear();
            }
        }
        if let Some(file) = &mut self.capture {
            file.flush()?;
        }
        page.print()
    }

    fn record(&mut self, seen: &Seen) -> Result<(), Failure> {
        if let Some(file) = &mut self.capture
            && !seen.bytes.is_empty()
        {
            file.write(&Packet {
                bus: &self.port_name,
                time: SystemTime::now(),
                protocol: seen.protocol,
                request: seen.request,
                bytes: &seen.bytes,
            })?;
        }
        Ok(())
    }

    fn is_repeat(&mut self, seen: &Seen) -> bool {
        let Some(kind) = &seen.kind else {
            return false;
        };
        if self.last.len() == REMEMBERED {
            self.last.clear();
        }
        let before = self.last.insert(kind.clone(), seen.lines.clone());
        before.as_ref() == Some(&seen.lines)
    }
}
