//! A peer in Python or JavaScript: it takes a JSON line, and answers with one.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::Value;

use super::build::repository;
use super::gateway::outcome;

pub struct Peer(Child, BufReader<ChildStdout>);

/// A script of `tests/peers`, under the Python that `tests/with-peers` has set up.
pub fn python(script: &str) -> Command {
    let mut command = Command::new(
        std::env::var("BUSWAY_PYTHON")
            .expect("this needs the Python peers: run it through tests/with-peers"),
    );
    command.arg(repository("tests/peers").join(script));
    command
}

impl Peer {
    /// Starts the script with `settings`, and returns its first answer too.
    pub fn start(script: &str, settings: &Value) -> (Self, Value) {
        Self::start_program(python(script), settings)
    }

    pub fn start_program(mut program: Command, settings: &Value) -> (Self, Value) {
        let mut child = program
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        let mut peer = Self(child, output);
        let greeting = peer.ask(settings);
        (peer, greeting)
    }

    pub fn ask(&mut self, question: &Value) -> Value {
        writeln!(self.0.stdin.as_ref().unwrap(), "{question}").unwrap();
        let mut line = String::new();
        self.1.read_line(&mut line).unwrap();
        serde_json::from_str(&line)
            .unwrap_or_else(|_| panic!("the peer answered {question} with {line:?}"))
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The exit code and the words of one poll.
pub fn mbpoll(words: &str) -> (i32, String) {
    let (code, out, error) = outcome(
        Command::new("mbpoll")
            .args(["-1", "-q", "-0", "-o", "10"])
            .args(words.split(' ')),
    );
    (
        code,
        (out + &error)
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" "),
    )
}
