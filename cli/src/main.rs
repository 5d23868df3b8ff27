//! The `busway` binary: the only place that names concrete drivers and mappers.

#![forbid(unsafe_code)]

mod args;
mod catalog;
mod commands;
mod demo;
mod failure;
mod http;
mod logging;
mod output;
mod pcapng;
mod process;
mod report;
mod signals;
mod telemetry;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use args::{Args, Command};
use failure::Failure;

fn main() -> ExitCode {
    let result = dispatch(Args::parse().command);
    logging::flush();
    result.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

fn dispatch(command: Command) -> Result<(), Failure> {
    match command {
        Command::Demo(args) => demo::run(&args),
        Command::Run(args) => commands::run::run(&args),
        Command::Check { site } => commands::check::run(&site),
        Command::Profiles => commands::profiles::list(),
        Command::Init { profile } => commands::profiles::init(&profile),
        Command::Gsd(command) => commands::gsd::run(command),
        Command::Map(args) => commands::map::run(&args),
        Command::Drivers(args) => commands::drivers::run(&args),
        Command::Status(args) => commands::status::run(&args),
        Command::Monitor(args) => commands::monitor::run(&args),
        Command::Scan(args) => commands::scan::run(&args),
        Command::Doctor { site } => commands::doctor::run(&site),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "busway", &mut script);
            output::write(None, &script)
        }
    }
}
