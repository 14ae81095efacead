//! `cargo run` and `cargo test --workspace` share their dependencies' builds.

use std::collections::BTreeSet;
use std::process::Command;

/// Each package with its features, for `cargo tree` with these arguments.
fn features(arguments: &[&str]) -> BTreeSet<String> {
    let mut tree = Command::new(env!("CARGO"));
    tree.current_dir(env!("CARGO_MANIFEST_DIR"));
    tree.args(["tree", "--locked", "--prefix", "none", "--format", "{p} {f}"]);
    let output = tree.args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let lines = String::from_utf8(output.stdout).unwrap();
    lines.lines().map(|line| line.trim_end_matches(" (*)").to_owned()).collect()
}

#[test]
fn the_tests_turn_on_no_further_feature() {
    let (run, tested) = (features(&["--edges", "normal,build"]), features(&["--workspace"]));
    let built_twice: Vec<_> = run.difference(&tested).collect();
    assert!(built_twice.is_empty(), "add what changes these to crates/features: {built_twice:#?}");
}
