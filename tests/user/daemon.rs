//! Tests how `glanced` treats its settings, its state directory and its port, and checks the help
//! texts.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::support::*;

#[test]
fn a_flag_overrides_a_variable_which_overrides_a_config_file_saved_on_windows() {
    let tree = TempTree::new(&[("root/file", 1)]);
    let text =
        format!("\u{feff}name = 'file'\r\nweight = 1\r\nroot = ['{}']\r\n", tree.path_of("root"));
    std::fs::write(tree.path_of("config"), text).unwrap();
    let setup = NodeSetup::new("flag", &[]).with(&["--config", &tree.path_of("config")]);
    let mut command = setup.command();
    command.env("GLANCE_NAME", "variable").env("GLANCE_WEIGHT", "2");

    let node = setup.launch(command);

    assert_eq!(node.status_column("node"), ["flag"]);
    assert_eq!(node.status_column("weight"), [2]);
    assert_eq!(node.status_column("roots"), [tree.path_of("root")]);
}

#[test]
fn a_misspelt_key_is_refused_with_its_line_and_the_nearest_real_one() {
    let tree = TempTree::new(&[]);
    std::fs::write(tree.path_of("config"), "# A comment.\nwieght = 1\n").unwrap();

    let log = NodeSetup::new("alpha", &[tree.root_path()])
        .with(&["--config", &tree.path_of("config")])
        .expect_start_failure();

    assert_contains_all(&log, &["line 2", "wieght", "did you mean weight?"]);
}

#[test]
fn a_state_directory_or_a_port_in_use_is_refused() {
    let tree = TempTree::new(&[]);
    let [node] = Node::cluster([tree.root_path()]);
    let address = node.status_column("address").remove(0);

    let same_dir = CommandOutput::of(&mut node.setup.command()).expect_error();
    let same_port =
        NodeSetup::new("beta", &[tree.root_path()]).with(&["--listen", address.as_str().unwrap()]);

    assert_contains_all(&same_dir, &["another glanced is using it"]);
    assert_contains_all(&same_port.expect_start_failure(), &["cannot listen on", "--listen"]);
    node.run(&["du"]).expect_exit(0);
}

#[test]
fn a_root_that_does_not_exist_is_refused() {
    let tree = TempTree::new(&[]);

    assert_contains_all(
        &NodeSetup::new("alpha", &[&tree.path_of("hoem")]).expect_start_failure(),
        &["hoem", "--root"],
    );
}

#[test]
fn a_damaged_or_newer_state_file_is_refused_and_left_alone() {
    let tree = TempTree::new(&[]);
    let stopped = NodeSetup::new("alpha", &[tree.root_path()]).start().stop();

    for file in ["identity.key", "members"].map(|name| stopped.state_dir().join(name)) {
        let original = std::fs::read(&file).unwrap();
        // The version is at byte 8, and the last 32 bytes are a hash of the rest.
        let mut newer = [&original[..8], &[99], &original[9..original.len() - 32]].concat();
        newer.extend(*blake3::hash(&newer).as_bytes());
        for (bytes, reason) in [(&original[..original.len() - 1], "damaged"), (&newer, "newer")] {
            std::fs::write(&file, bytes).unwrap();
            assert_contains_all(
                &stopped.clone().expect_start_failure(),
                &[reason, file.to_str().unwrap()],
            );
            assert_eq!(std::fs::read(&file).unwrap(), bytes);
        }
        std::fs::write(&file, original).unwrap();
    }
    stopped.start();
}

#[test]
fn an_over_long_message_is_refused_before_it_has_been_sent() {
    let tree = TempTree::new(&[]);
    let [node] = Node::cluster([tree.root_path()]);
    let mut socket = UnixStream::connect(node.setup.state_dir().join("glanced.sock")).unwrap();

    socket.write_all(&[0x7f; 4]).unwrap();

    let mut reply = Vec::new();
    socket.read_to_end(&mut reply).unwrap();
    assert_contains_all(&String::from_utf8_lossy(&reply), &["1048576"]);
    node.run(&["du"]).expect_exit(0);
}

/// jemalloc silently ignores a setting that it no longer supports, so this checks that it confirms
/// each one.
#[test]
fn the_allocator_accepts_every_setting() {
    let mut command = NodeSetup::new("alpha", &[]).command();
    command.arg("--version").env("_RJEM_MALLOC_CONF", "confirm_conf:true");

    let log = CommandOutput::of(&mut command).expect_exit(0).stderr;

    let settings = log.lines().find(|line| line.contains("narenas")).unwrap().split('"').nth(1);
    for setting in settings.unwrap().split(',') {
        assert_contains_all(&log, &[&format!("Set conf value: {setting}")]);
    }
}

/// Checks that the help and the man page of each subcommand of `command`, at any depth, have the
/// title that its parent lists. Returns how many subcommands were checked.
fn check_titles(command: &[&str], manuals: &TempTree) -> usize {
    let help = |args: &[&str], flag| {
        CommandOutput::of(glance(args).arg(flag).env("COLUMNS", "1000")).expect_exit(0).text()
    };
    let collapse_whitespace = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let parent_help = help(command, "-h");
    let Some((_, list)) = parent_help.split_once("Commands:\n") else { return 0 };
    let mut count = 0;
    for line in list.lines().take_while(|line| !line.is_empty()) {
        let (name, listed_title) = line.trim().split_once(' ').unwrap();
        if name == "help" {
            continue;
        }
        let title = collapse_whitespace(listed_title);
        let subcommand = [command, &[name]].concat();
        for flag in ["-h", "--help"] {
            let own_help = collapse_whitespace(&help(&subcommand, flag));
            assert!(own_help.starts_with(&title), "{subcommand:?} lacks {title:?}: {own_help}");
        }
        let page = manuals.path_of(&format!("glance-{}.1", subcommand.join("-")));
        let page = std::fs::read_to_string(page).unwrap().replace(r"\*(Aq", "'").replace('\\', "");
        assert_contains_all(&page, &[&format!("{name} - {title}")]);
        count += 1 + check_titles(&subcommand, manuals);
    }
    count
}

#[test]
fn the_help_and_the_man_page_of_each_command_have_the_title_that_it_is_listed_with() {
    let manuals = TempTree::new(&[]);
    CommandOutput::of(&mut glance(&["manuals", manuals.root_path()])).expect_exit(0);

    assert!(check_titles(&[], &manuals) >= 32);
}
