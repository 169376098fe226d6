//! Checks that no build configuration which produces a program can skip the verification of
//! checksums.
//!
//! Building the whole crate in each configuration would take minutes, so these tests give `rustc`
//! only the files that decide it.

use std::path::Path;
use std::process::Command;

const MANIFEST_DIR: &str = env!("CARGO_MANIFEST_DIR");

/// Type-checks one file with these `--cfg` options, and returns the compiler's errors if it fails.
fn type_check(source: &Path, options: &[String]) -> Result<(), String> {
    let scratch = tempfile::tempdir().unwrap();
    let mut rustc = Command::new("rustc");
    rustc.args(["--edition=2024", "--emit=metadata", "--out-dir"]).arg(scratch.path()).arg(source);
    for option in options {
        rustc.args(["--cfg", option]);
    }
    let output = rustc.output().unwrap();
    if output.status.success() { Ok(()) } else { Err(String::from_utf8(output.stderr).unwrap()) }
}

/// Returns the `--cfg` options that `--all-features` passes to the compiler.
fn all_features() -> Vec<String> {
    let manifest = std::fs::read_to_string(Path::new(MANIFEST_DIR).join("Cargo.toml")).unwrap();
    let manifest: toml::Table = manifest.parse().unwrap();
    let features = manifest["features"].as_table().unwrap();
    features.keys().map(|name| format!("feature=\"{name}\"")).collect()
}

#[test]
fn only_a_fuzzing_build_has_a_way_to_skip_checksums() {
    let scratch = tempfile::tempdir().unwrap();
    let program = scratch.path().join("skip.rs");
    std::fs::copy(
        Path::new(MANIFEST_DIR).join("src/base/integrity.rs"),
        scratch.path().join("integrity.rs"),
    )
    .unwrap();
    let text = "mod integrity; fn main() { integrity::skipping::SkipChecks::on_this_thread(); }";
    std::fs::write(&program, text).unwrap();

    assert_eq!(type_check(&program, &["fuzzing".into()]), Ok(()));
    for options in [Vec::new(), all_features()] {
        let errors = type_check(&program, &options).unwrap_err();
        assert!(errors.contains("`skipping` in `integrity`"), "{errors}");
    }
}

#[test]
fn no_program_compiles_in_a_fuzzing_build() {
    for entry in std::fs::read_dir(Path::new(MANIFEST_DIR).join("src/bin")).unwrap() {
        let errors = type_check(&entry.unwrap().path(), &["fuzzing".into()]).unwrap_err();
        assert!(errors.contains("error: `--cfg fuzzing` lets checksums be skipped"), "{errors}");
    }
}
