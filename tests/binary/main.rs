//! The same program as `busway`. Cargo keeps only a package's own binaries fresh for its tests.

fn main() -> std::process::ExitCode {
    busway::Program::new().main()
}
