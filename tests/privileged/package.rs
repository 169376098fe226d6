//! Builds the Debian package, and installs it in namespaces where it cannot affect this machine.

use std::path::Path;
use std::process::Command;

use crate::support::*;

#[test]
fn the_package_installs_runs_a_node_as_its_own_user_and_keeps_the_state_when_purged() {
    let scratch = TempTree::new(&[]);
    let repository = Path::new(env!("CARGO_MANIFEST_DIR"));
    let binaries = Path::new(env!("CARGO_BIN_EXE_glance")).parent().unwrap();
    let mut build = Command::new(repository.join("deploy/debian/build"));
    build.arg(scratch.root_path()).arg(binaries);
    let package = CommandOutput::of(&mut build).expect_exit(0).text();

    let mut install = Command::new("unshare");
    install.args(["--mount", "--net", "--pid", "--fork", "--mount-proc"]);
    install.arg(repository.join("tests/privileged/install.sh"));
    install.args([package.trim(), scratch.root_path()]);
    install.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");

    assert_contains_all(
        &CommandOutput::of(&mut install).expect_exit(0).text(),
        &["/srv/closed/secret", "the state is kept"],
    );
}
