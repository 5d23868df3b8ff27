//! The files that are kept from the release, and the proof that nobody has edited them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use busway_gsd::Gsd;
use rig::build::{repository, succeed};

/// Each profile that has a fixed GSD, and that file.
pub(super) const FIXED_GSDS: [(&str, &str); 5] = [
    ("lmp-100", "gsd/BWAYB5A1.gsd"),
    ("lmp-100-m", "gsd/BWAYB5A2.gsd"),
    ("pm-127-master", "gsd/BWAYB5A3.gsd"),
    ("pm-127-slave", "gsd/BWAYB5A4.gsd"),
    ("digigate", "gsd/BWAYB5A5.gsd"),
];

pub(super) fn path(name: &str) -> PathBuf {
    repository("tests/release-0.1").join(name)
}

pub(super) fn text(name: &str) -> String {
    std::fs::read_to_string(path(name)).unwrap()
}

pub(super) fn gsd(name: &str) -> Gsd {
    Gsd::read(&path(name)).unwrap()
}

fn files_below(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(folder).unwrap() {
        let entry = entry.unwrap().path();
        if entry.is_dir() {
            files.extend(files_below(&entry));
        } else {
            files.push(entry);
        }
    }
    files
}

#[test]
fn no_frozen_file_was_edited_or_left_out_of_the_checksums() {
    succeed(
        Command::new("sha256sum")
            .args(["--check", "--strict", "--quiet", "SHA256SUMS"])
            .current_dir(path("")),
    );

    let checksums = text("SHA256SUMS");
    let listed: BTreeSet<PathBuf> = checksums
        .lines()
        .map(|line| path(line.split_once("  ").unwrap().1))
        .collect();
    let editable = ["SHA256SUMS", "README.md", "../abi-v1/README.md"].map(path);
    for file in [files_below(&path("")), files_below(&path("../abi-v1"))].concat() {
        assert!(
            listed.contains(&file) || editable.contains(&file),
            "{} has no checksum",
            file.display()
        );
    }
}
