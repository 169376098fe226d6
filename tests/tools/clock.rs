//! Tests a node whose wall clock jumps while it runs. libfaketime changes the clock for that
//! process only.

use crate::support::*;

/// Returns the path of the library that `faketime` preloads for programs with threads.
fn libfaketime(home: &TempTree) -> String {
    let run = CommandOutput::of(external_command("faketime", home).args([
        "-m",
        "-f",
        "+0",
        "printenv",
        "LD_PRELOAD",
    ]));
    run.expect_exit(0).text().trim().into()
}

#[test]
fn growth_loses_nothing_and_counts_nothing_twice_when_the_clock_is_set() {
    let tree = TempTree::new(&[("root/file", 0)]);
    let set_clock = |offset: &str| {
        std::fs::write(tree.path_of("next"), offset).unwrap();
        std::fs::rename(tree.path_of("next"), tree.path_of("offset")).unwrap();
    };
    set_clock("+0");
    let setup = NodeSetup::new("alpha", &[&tree.path_of("root")]);
    let mut command = setup.command();
    command
        .env("LD_PRELOAD", libfaketime(&tree))
        .env("FAKETIME_TIMESTAMP_FILE", tree.path_of("offset"));
    command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    command.env("NO_FAKE_STAT", "1");
    let node = setup.launch(command);
    node.wait_until_up(1);
    let grown =
        |since: &str| node.rows(&["growth", "--apparent-size", "--since", since])[0][1].clone();

    let mut total = 0;
    for (offset, bytes) in [("+0", 1000), ("-1d", 100), ("+2d", 10), ("+0", 1)] {
        set_clock(offset);
        node.wait_until_up(1);
        let before = jiff::Timestamp::now().to_string();
        node.wait_until_up(1);
        tree.write(format!("root/{bytes}"), bytes);
        node.wait_until_up(1);
        total += bytes;

        assert_eq!(grown("1h"), total, "at {offset}");
        assert_eq!(grown(&before), bytes, "at {offset}");
    }
}
