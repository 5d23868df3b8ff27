//! Builds what the tests load or run beside the binary.

use std::path::{Path, PathBuf};
use std::process::Command;

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .unwrap()
        .join(path)
}

/// Such as `target/debug`. A test or a benchmark runs from its `deps`.
fn profile_folder() -> PathBuf {
    let own = std::env::current_exe().unwrap();
    own.ancestors().nth(2).unwrap().to_owned()
}

/// The binary that the tests run.
pub fn binary() -> PathBuf {
    profile_folder().join("busway-under-test")
}

/// Runs a program that must succeed, and returns its output.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [out, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(
        output.status.success(),
        "{command:?} failed:\n{out}\n{errors}"
    );
    out
}

/// Compiles one C file of the repository, with no warnings allowed.
pub fn c(source: &str, output: &Path, options: &[&str]) -> PathBuf {
    succeed(
        Command::new("cc")
            .args(["-O2", "-Wall", "-Wextra", "-Werror", "-o"])
            .arg(output)
            .arg(repository(source))
            .args(options),
    );
    output.to_owned()
}

/// A header beside the source comes before today's.
pub fn c_library(source: &str, output: &Path, options: &[&str]) -> PathBuf {
    let include = format!("-I{}", repository("core/include").display());
    c(
        source,
        output,
        &[&["-shared", "-fPIC", &include], options].concat(),
    )
}

/// Builds the example crate outside the workspace, under `name` and with `source` as its code.
pub fn rust_plugin(name: &str, source: &str) -> PathBuf {
    let manifest = repository("examples/scale/Cargo.toml");
    rust_crate(name, &manifest, &repository(source))
}

/// Builds `source` under `name` against today's SDK, with some release's `manifest` of the example.
pub fn rust_crate(name: &str, manifest: &Path, source: &Path) -> PathBuf {
    let root = profile_folder().join("../tmp/plugins");
    let folder = root.join(name);
    std::fs::create_dir_all(folder.join("src")).unwrap();
    let manifest = std::fs::read_to_string(manifest).unwrap();
    let manifest = manifest
        .replace("../../", repository("").to_str().unwrap())
        .replacen("name = \"busway-", &format!("name = \"{name}\" # "), 1);
    std::fs::write(folder.join("Cargo.toml"), manifest).unwrap();
    std::fs::copy(source, folder.join("src/lib.rs")).unwrap();
    std::fs::copy(repository("Cargo.lock"), folder.join("Cargo.lock")).unwrap();
    succeed(
        Command::new(env!("CARGO"))
            .args(["build", "--offline"])
            .current_dir(&folder)
            .env("CARGO_TARGET_DIR", root.join("target"))
            .env("CARGO_PROFILE_DEV_DEBUG", "0"),
    );
    root.join(format!("target/debug/lib{name}.so"))
}

/// The bundled `profibus`, `modbus` or `mqtt` drivers as a plugin, which cargo has built beside this program.
pub fn bundled_plugin(name: &str) -> PathBuf {
    std::env::current_exe()
        .unwrap()
        .with_file_name(format!("libbusway_{name}_plugin.so"))
}
