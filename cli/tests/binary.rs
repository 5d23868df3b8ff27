//! The binary that is installed. The end-to-end tests run a twin of it, in `tests/binary`.

use std::process::Command;

#[test]
fn it_is_the_program_that_the_end_to_end_tests_run() {
    let code = |source: &'static str| source.split_once("fn main").unwrap().1;
    assert_eq!(
        code(include_str!("../src/main.rs")),
        code(include_str!("../../tests/binary/main.rs"))
    );
    let mut command = Command::new(env!("CARGO_BIN_EXE_busway"));
    let output = command.arg("--version").output().unwrap();
    let version = concat!("busway ", env!("CARGO_PKG_VERSION"), "\n");
    assert_eq!(String::from_utf8_lossy(&output.stdout), version);
}
