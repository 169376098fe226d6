//! Runs the shell commands of `docs/guide/tutorial.md` exactly as they are written there.

use std::path::Path;
use std::process::Command;

use crate::support::*;

#[test]
fn every_command_of_the_tutorial_works_and_prints_what_it_says() {
    let blocks = include_str!("../../docs/guide/tutorial.md").split("```sh\n").skip(1);
    let lines = Vec::from_iter(blocks.flat_map(|block| block.split("```").next().unwrap().lines()));
    // A marker after each command separates its output from that of the next.
    let script = String::from_iter(lines.iter().map(|line| format!("{line}\necho @@@\n")));
    let home = TempTree::new(&[]);
    let programs = Path::new(env!("CARGO_BIN_EXE_glance")).parent().unwrap();
    let mut shell = Command::new("bash");
    shell.args(["-ec", &format!("exec 2>&1; trap 'kill $(jobs -p) 2>&- || :' EXIT\n{script}")]);
    shell.env_clear().env("PATH", format!("{}:/usr/bin:/bin", programs.display()));
    shell
        .env("HOME", home.root_path())
        .env("TMPDIR", home.root_path())
        .env("GLANCE_CONFIG", "/dev/null");

    let printed = CommandOutput::of(&mut shell).expect_exit(0).text();

    let outputs = Vec::from_iter(printed.split_terminator("@@@\n"));
    assert_eq!(outputs.len(), lines.len(), "{printed}");
    for (line, output) in lines.iter().zip(outputs) {
        // A comment at the end of a command gives text that the command must print.
        if let Some((_, expected)) = line.rsplit_once("  # ") {
            assert_contains_all(output, &[expected]);
        }
    }
}
