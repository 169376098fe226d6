//! `glance browse` is driven in tmux, at 80 by 24. Its figures are those of `du`, any name is safe
//! to show, and the terminal is restored however it ends.

mod tmux;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

use rustix::process::Signal;

use crate::support::{CommandOutput, Node, TempTree, du, eventually, glance};
use tmux::BrowserTerminal;

const KIB: usize = 1024;

fn browse_locally(tree: &TempTree) -> BrowserTerminal {
    let terminal = BrowserTerminal::start(&[], &["--local", tree.root_path()]);
    terminal.wait_for(&["Exact"]);
    terminal
}

/// Returns the bytes that `du` counts under these names in the tree.
fn du_of(tree: &TempTree, names: &[&str]) -> u64 {
    let paths: Vec<String> = names.iter().map(|name| tree.path_of(name)).collect();
    du(&paths.iter().map(String::as_str).collect::<Vec<_>>())
}

fn project_tree() -> TempTree {
    TempTree::new(&[
        ("video/raw/take.mkv", 900 * KIB),
        ("video/Movie [2020].mkv", 300 * KIB),
        ("logs/a.log", 200 * KIB),
        ("logs/b.log", 100 * KIB),
        ("logs/c.log", 20 * KIB),
        ("archive.tar", 600 * KIB),
        (".profile", 10),
    ])
}

#[test]
fn the_keys_of_ncdu_move_and_sort_and_each_figure_is_that_of_du() {
    let tree = project_tree();
    let row = |name: &'static str| (du_of(&tree, &[name]), name);
    let [video, archive, logs, profile] = ["video/", "archive.tar", "logs/", ".profile"].map(row);
    let terminal = browse_locally(&tree);

    terminal.wait_for_rows(&[video, archive, logs, profile]);
    terminal.wait_for(&[&format!("Disk usage: {} B in 7 files", du(&[tree.root_path()]))]);
    terminal.press("s").wait_for_rows(&[profile, logs, archive, video]);
    terminal.press("n").wait_for_rows(&[profile, archive, logs, video]);
    terminal.press("t").wait_for_rows(&[logs, video, profile, archive]);
    terminal.press("t s e").wait_for_rows(&[video, archive, logs]);

    terminal.press("j j l").wait_for(&[&tree.path_of("logs"), "c.log", "Exact"]);
    terminal.press("h").wait_for(&["archive.tar", "3/3"]);
    terminal.press("Home Enter").wait_for_rows(&[
        (du_of(&tree, &["video/raw"]), "raw/"),
        (du_of(&tree, &["video/Movie [2020].mkv"]), "Movie [2020].mkv"),
    ]);
    terminal.press("a").wait_for(&["Apparent size: 1228800 B in 2 files"]);
    terminal.press("End i").wait_for(&["Details", "307200 bytes"]);
    terminal.press("q d").wait_for(&["Glance deletes nothing"]);
    assert!(Path::new(&tree.path_of("video/Movie [2020].mkv")).exists());

    tree.write("video/raw/second.mkv", 100);
    terminal.press("r").wait_for(&["Apparent size: 1228900 B in 3 files", "Exact"]);
    terminal.press("?").wait_for(&["Split the row by node"]);
    terminal.press("q q").wait_for_shell(0);
}

#[test]
fn a_hard_linked_file_counts_in_full_in_each_directory_that_is_opened() {
    let tree = TempTree::new(&[("a/data/file", 400 * KIB)]);
    tree.hard_link("a/data/file", "b/data/file");
    let terminal = browse_locally(&tree);

    for (keys, name) in [("n Home l", "a"), ("h End l", "b")] {
        let total = format!("Disk usage: {} B", du_of(&tree, &[name]));
        terminal.press(keys).wait_for(&[&tree.path_of(name), &total, "Exact"]);
    }
}

#[test]
fn a_type_or_an_age_can_be_opened_and_a_search_leads_to_its_match() {
    let tree = project_tree();
    tree.set_mtime("logs/b.log", SystemTime::now() - Duration::from_secs(100 * 86_400));
    let terminal = browse_locally(&tree);
    let all_logs = du_of(&tree, &["logs/a.log", "logs/b.log", "logs/c.log"]);
    let old_log = du_of(&tree, &["logs/b.log"]);

    terminal.press("3").wait_for(&[".mkv", "(no extension)", "Exact"]);
    terminal.press("j j Enter").wait_for_rows(&[(all_logs, "logs/")]);
    terminal.press("4").wait_for(&["[type .log]", "30 to 365 days", "Exact"]);
    terminal.press("j Enter").wait_for_rows(&[(old_log, "logs/")]);
    terminal.press("Enter").wait_for_rows(&[(old_log, "b.log")]);

    terminal.press("h h h 5").wait_for(&["growth needs a node"]);
    terminal.search("Movie [2020].mkv").wait_for(&["1 match,", "Exact"]);
    terminal.press("Enter").wait_for(&["raw/", "2/2"]);
}

#[test]
fn hostile_names_stay_text_and_their_directories_can_be_entered() {
    let long_name = format!("{}end", "long".repeat(60));
    let names_and_texts: [(&[u8], &str); 12] = [
        (b"\x1b[2J\x1b[31mred", r"\x1b[2J\x1b[31mred/"),
        (b"\x1b]2;owned\x07", r"\x1b]2;owned\x07/"),
        (b"two\nlines\r\t", r"two\x0alines\x0d\x09/"),
        (b"latin\xe9\xff\x9b", r"latin\xe9\xff\x9b/"),
        ("\u{9b}2J".as_bytes(), r"\xc2\x9b2J/"),
        ("photo\u{202e}gpj\u{200f}".as_bytes(), r"photo\xe2\x80\xaegpj\xe2\x80\x8f/"),
        ("日本語のフォルダ".as_bytes(), "日本語のフォルダ/"),
        ("cafe\u{301}".as_bytes(), "cafe\u{301}/"),
        ("\u{301}".as_bytes(), r"\xcc\x81/"),
        (br#"it's "so" $(true) %_"#, r#"it's "so" $(true) %_/"#),
        (br"*?[a-z]\", r"*?[a-z]\/"),
        (long_name.as_bytes(), "longend/"),
    ];
    let tree = TempTree::new(&[]);
    for (index, (name, _)) in names_and_texts.iter().enumerate() {
        let file = Path::new(OsStr::from_bytes(name)).join(format!("inside-{index}."));
        tree.write(file, (names_and_texts.len() - index) * 16 * KIB);
    }
    let [node] = Node::cluster([tree.root_path()]);

    for terminal in [browse_locally(&tree), BrowserTerminal::on_node(&node, &[tree.root_path()])] {
        let screen = terminal.wait_for(&["Exact", "1/12", "q quit"]);
        let lines: Vec<&str> = screen.lines().collect();
        assert_eq!(lines.len(), 24);
        for (index, (_, text)) in names_and_texts.iter().enumerate() {
            assert!(lines[3 + index].ends_with(text), "{text} is not row {index} of:\n{screen}");
            terminal.press("Enter").wait_for(&[&format!("inside-{index}.")]);
            terminal.press("Left Down");
        }
        assert!(!terminal.tmux(&["display-message", "-p", "#{pane_title}"]).contains("owned"));
        terminal.press("q").wait_for_shell(0);
    }
}

#[test]
fn the_terminal_is_restored_after_any_exit() {
    let tree = project_tree();
    for (keys, status) in [("q", 0), ("C-c", 130), ("/ a C-c", 130), (r"C-\", 131)] {
        browse_locally(&tree).press(keys).wait_for_shell(status);
    }
    for signal in [Signal::TERM, Signal::HUP, Signal::QUIT, Signal::INT] {
        let terminal = browse_locally(&tree);
        terminal.signal(signal);
        terminal.wait_for_shell(128 + signal.as_raw());
    }

    let failed = BrowserTerminal::start(&[], &["--local", "/no/such/directory"]);
    assert!(failed.wait_for_shell(2).contains("no such file or directory"));
}

#[test]
fn ctrl_z_gives_the_terminal_back_and_fg_resumes() {
    let tree = project_tree();
    let terminal = browse_locally(&tree);

    terminal.press("j C-z").wait_for_shell(128 + Signal::TSTP.as_raw());
    terminal.press("Enter").wait_for(&["archive.tar", "2/4"]);

    terminal.press("j").wait_for(&["3/4"]);
    terminal.press("q").wait_for_shell(0);
}

#[test]
fn closing_the_terminal_ends_the_browser_even_without_sighup() {
    let tree = project_tree();
    // In a session of its own, the process gets no signal when the terminal closes.
    let terminal = BrowserTerminal::start(&["LAUNCHER=setsid -w"], &["--local", tree.root_path()]);
    terminal.wait_for(&["Exact"]);
    let executable = format!("/proc/{}/exe", terminal.pid());
    assert!(std::fs::read_link(&executable).is_ok());

    drop(terminal);

    eventually("the browser ends", || std::fs::read_link(&executable).err());
}

#[test]
fn any_size_of_terminal_works() {
    let tree = project_tree();
    let terminal = browse_locally(&tree);
    let resize = |columns, rows| terminal.tmux(&["resize-window", "-x", columns, "-y", rows]);

    for (columns, rows) in [("1", "1"), ("3", "12"), ("200", "2"), ("9", "4")] {
        resize(columns, rows);
        for keys in ["?", "q i", "q !", "q / a", "BSpace BSpace"] {
            terminal.press(keys);
        }
    }
    resize("32", "5");
    terminal.press("End").wait_for(&[" B .profile", "Exact"]);
    resize("120", "40");
    terminal.wait_until("the keys on the last line", |screen| {
        screen.lines().nth(39).is_some_and(|line| line.contains("q quit"))
    });
}

#[test]
fn no_color_leaves_out_every_colour() {
    let tree = project_tree();
    let has_colour = |variables: &[&str]| {
        let terminal = BrowserTerminal::start(variables, &["--local", tree.root_path()]);
        terminal.wait_for(&["Exact"]);
        let screen = terminal.tmux(&["capture-pane", "-p", "-e"]);
        assert!(screen.contains("7m"), "the cursor's row is in reverse video");
        screen.contains("38;5;")
    };

    assert!(has_colour(&[]));
    assert!(!has_colour(&["NO_COLOR=1"]));
}

#[test]
fn it_refuses_to_run_without_a_terminal_or_with_json() {
    let error_of = |args: &[&str]| CommandOutput::of(&mut glance(args)).expect_error();

    assert!(error_of(&["browse", "--local"]).contains("needs a terminal"));
    assert!(error_of(&["browse", "--local", "--json"]).contains("no --json"));
}

#[test]
fn a_list_that_is_cut_says_so_and_another_order_reaches_the_rest() {
    let tree = TempTree::new(&[("large", 100 * KIB), ("empty-00000", 0)]);
    for index in 1..10_050 {
        tree.hard_link("empty-00000", &format!("empty-{index:05}"));
    }
    let terminal = browse_locally(&tree);

    terminal.wait_for(&["large", "in 10051 files", "List cut at 10000"]);
    terminal.press("n n").wait_for(&["empty-10049", "Exact"]);
}

#[test]
fn a_disk_leads_to_the_roots_of_every_node_on_it_and_to_the_causes_of_its_used_space() {
    let tree = project_tree();
    let [alpha, _beta] = Node::cluster([&tree.path_of("logs"), &tree.path_of("video")]);
    let df =
        CommandOutput::of(Command::new("df").args(["--output=target", tree.root_path()])).text();
    let mount = df.lines().last().unwrap();
    let terminal = BrowserTerminal::on_node(&alpha, &[]);

    terminal.wait_for(&["[D Disks]", "All roots", "Days left"]);
    let screen = terminal.press("n Home").wait_for(&[" 1/"]);
    let mut rows = screen.lines().skip(3);
    let position = rows.position(|line| line.contains(&format!("alpha:{mount}"))).expect(&screen);
    terminal.press(&format!("{}Enter", "j ".repeat(position)));

    terminal.wait_for(&[&format!("Roots on the disk alpha:{mount}")]);
    terminal.wait_for_rows(&[
        (du_of(&tree, &["logs"]), &tree.path_of("logs/")),
        (du_of(&tree, &["video"]), &tree.path_of("video/")),
    ]);
    terminal.press("End Enter").wait_for(&["raw/", "Movie [2020].mkv"]);
    terminal.press("w").wait_for(&["What fills the disk", "] files", "Total: "]);
    terminal.press("!").wait_for(&["Space that is unexplained"]);

    let in_directory =
        BrowserTerminal::on_node(&alpha, &[&format!("alpha:{}", tree.path_of("logs"))]);
    in_directory.wait_for(&["a.log", "Exact"]);
    in_directory.press("w").wait_for(&[&format!("What fills the disk alpha:{mount} "), "] files"]);
}

#[test]
fn a_row_splits_by_node_and_a_node_that_dies_is_named() {
    let tree = TempTree::new(&[("a/logs/one.log", 500 * KIB), ("b/logs/two.log", 100 * KIB)]);
    let [alpha, beta] = Node::cluster([&tree.path_of("a"), &tree.path_of("b")]);
    let [on_alpha, on_beta] = ["a", "b"].map(|root| du_of(&tree, &[root]));
    let on_one_node = BrowserTerminal::on_node(&alpha, &[&format!("beta:{}", tree.root_path())]);
    on_one_node.wait_for_rows(&[(on_beta, "b/")]);
    let narrowed = ["--node", "alpha", "--exclude", "*.log", tree.root_path()];
    let without_logs = on_alpha - du_of(&tree, &["a/logs/one.log"]);
    BrowserTerminal::on_node(&alpha, &narrowed).wait_for_rows(&[(without_logs, "a/")]);

    let terminal = BrowserTerminal::on_node(&alpha, &[tree.root_path()]);
    terminal.wait_for(&["Exact: 2 of 2 nodes"]);
    terminal.press("2").wait_for(&["[2 Owner]", "Exact"]);
    terminal.press("N").wait_for_rows(&[(on_alpha, "alpha"), (on_beta, "beta")]);
    terminal.press("j Enter").wait_for(&["beta:", "[owner ", "b/", "Exact: 1 of 1 node"]);

    beta.kill();
    terminal.press("h r").wait_for(&["Incomplete: no answer from beta"]);
    terminal.press("!").wait_for(&["Nodes that did not answer", "beta"]);
    terminal.press("q q").wait_for_shell(1);
}

#[test]
fn growth_goes_down_by_directory() {
    let tree = project_tree();
    let [node] = Node::cluster([tree.root_path()]);
    tree.write("video/raw/new.mkv", 700 * KIB);
    node.wait_until_up(1);
    let terminal = BrowserTerminal::on_node(&node, &["--apparent-size", tree.root_path()]);
    terminal.wait_for(&["Exact"]);

    terminal.press("5").wait_for(&["growth in the last day: +716800 B, +1 file "]);
    terminal.wait_for_rows(&[(716_800, "video/")]);
    terminal.press("Enter").wait_for_rows(&[(716_800, "raw/")]);
    terminal.press("N").wait_for_rows(&[(716_800, "alpha")]);
}

#[test]
fn a_frozen_node_does_not_freeze_the_keys_and_a_dead_one_can_be_retried() {
    let tree = project_tree();
    let [node] = Node::cluster([tree.root_path()]);
    let terminal = BrowserTerminal::on_node(&node, &[tree.root_path()]);
    terminal.wait_for(&["Exact"]);

    node.signal(Signal::STOP);
    terminal.press("Enter").wait_for(&["no answer yet"]);
    terminal.press("Left").wait_for(&["archive.tar", "Exact"]);

    let setup = node.kill();
    terminal.press("Enter").wait_for(&["running", "Press r to try again"]);
    let _restarted = setup.start();
    terminal.press("r").wait_for(&["raw/", "Exact"]);
}
