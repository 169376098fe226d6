//! Tests a node whose wall clock jumps while it runs. libfaketime changes the clock for that
//! process only.

use crate::support::*;

/// Returns the path of the library that `faketime` preloads for programs with threads.
fn libfaketime(home: &Files) -> String {
    let run = CommandOutput::of(tool("faketime", home).args([
        "-m",
        "-f",
        "+0",
        "printenv",
        "LD_PRELOAD",
    ]));
    run.exiting(0).text().trim().into()
}

#[test]
fn growth_loses_nothing_and_counts_nothing_twice_when_the_clock_is_set() {
    let tree = TempTree::new(&[("root/file", 0)]);
    let set_clock = |offset: &str| {
        std::fs::write(tree.at("next"), offset).unwrap();
        std::fs::rename(tree.at("next"), tree.at("offset")).unwrap();
    };
    set_clock("+0");
    let setup = NodeSetup::new("alpha", &[&tree.at("root")]);
    let mut command = setup.command();
    command.env("LD_PRELOAD", libfaketime(&tree)).env("FAKETIME_TIMESTAMP_FILE", tree.at("offset"));
    command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    command.env("NO_FAKE_STAT", "1");
    let node = setup.launch(command);
    node.await_up(1);
    let grown =
        |since: &str| node.rows(&["growth", "--apparent-size", "--since", since])[0][1].clone();

    let mut total = 0;
    for (offset, bytes) in [("+0", 1000), ("-1d", 100), ("+2d", 10), ("+0", 1)] {
        set_clock(offset);
        node.await_up(1);
        let before = jiff::Timestamp::now().to_string();
        node.await_up(1);
        tree.write(format!("root/{bytes}"), bytes);
        node.await_up(1);
        total += bytes;

        assert_eq!(grown("1h"), total, "at {offset}");
        assert_eq!(grown(&before), bytes, "at {offset}");
    }
}
