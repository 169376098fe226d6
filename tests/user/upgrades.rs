//! What one version has stored, in the hands of another.

use std::path::Path;
use std::process::Command;

use crate::support::*;

/// As `tests/fixtures/make-node` left it, and with no flag that says what it should hold.
fn unpacked() -> (Setup, impl Fn(&Setup) -> Command) {
    let setup = Setup::new("keeper", &["/proc/self/cwd/root"]).with(&FRONTS);
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/node-1.tar.gz");
    Run::of(Command::new("tar").args(["-xf", archive]).current_dir(home(&setup))).exiting(0);
    let command = |setup: &Setup| {
        let mut command = setup.command();
        command.current_dir(home(setup));
        command
    };
    (setup, command)
}

fn home(setup: &Setup) -> std::path::PathBuf {
    setup.state_dir().parent().unwrap().into()
}

/// One after the other, since two nodes with the fixture's identity would take each other for clones.
#[test]
fn the_fixture_opens_whole_and_newer_files_are_left_untouched() {
    the_state_and_disk_of_format_1_open_whole();
    a_file_from_a_newer_version_is_refused_and_left_untouched();
    a_newer_disk_is_not_taken_for_an_empty_one();
}

fn the_state_and_disk_of_format_1_open_whole() {
    let (setup, command) = unpacked();
    let (command, token) =
        (command(&setup), std::fs::read_to_string(home(&setup).join("metrics-token")));

    let node = setup.launch(command);

    node.await_up(1);
    assert_eq!(node.status("weight"), [2.5]);
    assert_eq!(node.status("files"), [2]);
    let numbers = String::from_iter((1..=3000).map(|it| format!("{it}\n")));
    assert_eq!(node.run(&["store", "get", "bucket/blocks", "-"]).exiting(0).text(), numbers);
    assert_eq!(node.run(&["store", "get", "bucket/small", "-"]).exiting(0).text(), "small\n");
    assert_eq!(node.rows(&["store", "ls"]).as_array().unwrap().len(), 2);
    assert_says(&node.rows(&["key", "list"]).to_string(), &["bucket"]);
    Web::of(&node).with_token(&token.unwrap()).get("/metrics", &[]).having(200);
    node.run(&["store", "check"]).exiting(0);
    node.invite(&[]);
    assert!(!node.log().contains("WARN"), "{}", node.log());
}

/// Raises the version of a file, and mends its checksum.
fn from_the_future(file: &Path) -> Vec<u8> {
    if file.ends_with("objects") {
        let database = redb::Database::open(file).unwrap();
        let writing = database.begin_write().unwrap();
        let totals = redb::TableDefinition::<&[u8], &[u8]>::new("totals");
        let mut table = writing.open_table(totals).unwrap();
        let old = table.remove(&[][..]).unwrap().unwrap().value().to_vec();
        table.insert(&[][..], &*raised(old, file)).unwrap();
        drop(table);
        writing.commit().unwrap();
    } else {
        std::fs::write(file, raised(std::fs::read(file).unwrap(), file)).unwrap();
    }
    std::fs::read(file).unwrap()
}

fn raised(mut bytes: Vec<u8>, file: &Path) -> Vec<u8> {
    let start = memchr::memmem::rfind(&bytes, b"GLNC-").unwrap();
    bytes[start + 8] += 100;
    if file.ends_with("entries") {
        let sum = crc32fast::hash(&bytes[..44]);
        bytes[44..48].copy_from_slice(&sum.to_le_bytes());
    } else {
        let end = bytes.len()
            - 32
            - if file.extension().is_some_and(|it| it == "segment") { 8 } else { 0 };
        let hash = blake3::hash(&bytes[start..end]);
        bytes[end..end + 32].copy_from_slice(hash.as_bytes());
    }
    bytes
}

fn a_file_from_a_newer_version_is_refused_and_left_untouched() {
    let needed = ["identity.key", "members", "invites", "disks", "web.key", "objects"];
    let spared = ["entries", "history", "totals", "model", ".segment", "glance-store/disk"];
    for name in needed.iter().chain(&spared) {
        let (setup, command) = unpacked();
        let files = find(&[home(&setup).to_str().unwrap()]);
        let file = &files.iter().find(|it| it.path.ends_with(name)).unwrap().path;
        let (content, command) = (from_the_future(file.as_ref()), command(&setup));

        let mut node = setup.clone().launch(command);

        if needed.contains(name) {
            assert_eq!(node.wait(), Some(2), "{name}");
            assert_says(&node.log(), &[name, "newer Glance"]);
        } else {
            let told = || node.log() + &node.status("trouble")[0].to_string();
            eventually(&format!("{name} is refused"), || {
                told().contains("newer Glance").then_some(())
            });
            assert_eq!(node.rows(&["query", "SELECT COUNT(*) FROM files"]), json!([[2]]));
            node.stop();
        }
        assert_eq!(std::fs::read(file).unwrap(), content, "{name}");
    }
}

fn a_newer_disk_is_not_taken_for_an_empty_one() {
    let (disk, tree) = (unpacked().0, Files::new(&[]));
    let mark = home(&disk).join("disk/glance-store/disk");
    let (content, [node]) = (from_the_future(&mark), Node::cluster([tree.top()]));

    let run = node.run(&["disk", "add", home(&disk).join("disk").to_str().unwrap()]);

    assert_says(&run.refusal(), &["newer Glance"]);
    assert_eq!(std::fs::read(mark).unwrap(), content);
}
