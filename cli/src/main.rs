//! The `busway` binary.

fn main() -> std::process::ExitCode {
    busway::Program::new().main()
}
