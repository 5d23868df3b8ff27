//! Holds the modules that docs/architecture.md calls one-way to that.

use std::path::Path;

/// A source file or folder, and the modules of its crate that it must not name.
const RULES: [(&str, &[&str]); 4] = [
    ("core/src/plugin", &["site", "runtime"]),
    ("core/src/site", &["runtime"]),
    ("cli/src/report", &["telemetry"]),
    ("mappers/src/native", &["vendor"]),
];

fn check(path: &Path, forbidden: &[&str]) {
    if path.is_dir() {
        for entry in path.read_dir().unwrap() {
            check(&entry.unwrap().path(), forbidden);
        }
        return;
    }
    let source = std::fs::read_to_string(path).unwrap();
    for (_, used) in source
        .split(';')
        .filter_map(|part| part.split_once("crate::"))
    {
        // Either one module, or several in braces.
        let count = if used.starts_with('{') { usize::MAX } else { 1 };
        let names = used.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
        for name in names.take(count) {
            assert!(!forbidden.contains(&name), "{} uses {name}", path.display());
        }
    }
}

#[test]
fn modules_depend_one_way() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    for (path, forbidden) in RULES {
        check(&root.join(path), forbidden);
    }
}
