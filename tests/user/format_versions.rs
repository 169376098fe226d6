//! Tests that a node opens the files of an older version, and refuses those of a newer one without
//! changing them.

use std::path::Path;
use std::process::Command;

use crate::support::*;

/// Unpacks the state and the disk that `tests/fixtures/make-node` saved. The setup has no flag for
/// weight or disks, so the node must read those from the saved state.
fn unpack_fixture() -> NodeSetup {
    let setup = NodeSetup::new("keeper", &["/proc/self/cwd/root"]).with(&HTTP_AND_S3_FLAGS);
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/node-1.tar.gz");
    CommandOutput::of(Command::new("tar").args(["-xf", archive]).current_dir(home(&setup)))
        .expect_exit(0);
    setup
}

/// Returns a command that starts the node in the unpacked directory, to which its paths are
/// relative.
fn fixture_command(setup: &NodeSetup) -> Command {
    let mut command = setup.command();
    command.current_dir(home(setup));
    command
}

fn home(setup: &NodeSetup) -> std::path::PathBuf {
    setup.state_dir().parent().unwrap().into()
}

/// The cases run in sequence, because two nodes with the fixture's identity would take each other
/// for clones.
#[test]
fn the_fixture_opens_whole_and_newer_files_are_left_untouched() {
    the_state_and_disk_of_format_1_open_whole();
    a_file_from_a_newer_version_is_refused_and_left_untouched();
    a_newer_disk_is_not_taken_for_an_empty_one();
}

fn the_state_and_disk_of_format_1_open_whole() {
    let setup = unpack_fixture();
    let command = fixture_command(&setup);
    let token = std::fs::read_to_string(home(&setup).join("metrics-token"));

    let node = setup.launch(command);

    node.wait_until_up(1);
    assert_eq!(node.status_column("weight"), [2.5]);
    assert_eq!(node.status_column("files"), [2]);
    let numbers = String::from_iter((1..=3000).map(|number| format!("{number}\n")));
    assert_eq!(node.run(&["store", "get", "bucket/blocks", "-"]).expect_exit(0).text(), numbers);
    assert_eq!(node.run(&["store", "get", "bucket/small", "-"]).expect_exit(0).text(), "small\n");
    assert_eq!(node.rows(&["store", "ls"]).as_array().unwrap().len(), 2);
    assert_contains_all(&node.rows(&["key", "list"]).to_string(), &["bucket"]);
    WebClient::of(&node).with_token(&token.unwrap()).get("/metrics", &[]).expect_status(200);
    node.run(&["store", "check"]).expect_exit(0);
    node.invite(&[]);
    assert!(!node.log().contains("WARN"), "{}", node.log());
}

/// Rewrites a file as if a newer version had written it, and returns its new content.
fn rewrite_as_newer_version(file: &Path) -> Vec<u8> {
    if file.ends_with("objects") {
        let database = redb::Database::open(file).unwrap();
        let transaction = database.begin_write().unwrap();
        let totals = redb::TableDefinition::<&[u8], &[u8]>::new("totals");
        let mut table = transaction.open_table(totals).unwrap();
        let old = table.remove(&[][..]).unwrap().unwrap().value().to_vec();
        table.insert(&[][..], &*with_newer_version(old, file)).unwrap();
        drop(table);
        transaction.commit().unwrap();
    } else {
        std::fs::write(file, with_newer_version(std::fs::read(file).unwrap(), file)).unwrap();
    }
    std::fs::read(file).unwrap()
}

/// Raises the version in the last format header of `bytes`, and updates the checksum to match.
fn with_newer_version(mut bytes: Vec<u8>, file: &Path) -> Vec<u8> {
    let start = memchr::memmem::rfind(&bytes, b"GLNC-").unwrap();
    bytes[start + 8] += 100;
    if file.ends_with("entries") {
        let sum = crc32fast::hash(&bytes[..44]);
        bytes[44..48].copy_from_slice(&sum.to_le_bytes());
    } else {
        let is_segment = file.extension().is_some_and(|extension| extension == "segment");
        let trailer_length = if is_segment { 8 } else { 0 };
        let end = bytes.len() - 32 - trailer_length;
        let hash = blake3::hash(&bytes[start..end]);
        bytes[end..end + 32].copy_from_slice(hash.as_bytes());
    }
    bytes
}

fn a_file_from_a_newer_version_is_refused_and_left_untouched() {
    // The node cannot start without the required files. It runs on without the optional ones.
    let required = ["identity.key", "members", "invites", "disks", "web.key", "objects"];
    let optional = ["entries", "history", "totals", "model", ".segment", "glance-store/disk"];
    for name in required.iter().chain(&optional) {
        let setup = unpack_fixture();
        let files = find(&[home(&setup).to_str().unwrap()]);
        let file = &files.iter().find(|entry| entry.path.ends_with(name)).unwrap().path;
        let content = rewrite_as_newer_version(file.as_ref());
        let command = fixture_command(&setup);

        let mut node = setup.clone().launch(command);

        if required.contains(name) {
            assert_eq!(node.wait(), Some(2), "{name}");
            assert_contains_all(&node.log(), &[name, "newer Glance"]);
        } else {
            let log_and_warnings = || node.log() + &node.status_column("trouble")[0].to_string();
            eventually(&format!("{name} is refused"), || {
                log_and_warnings().contains("newer Glance").then_some(())
            });
            assert_eq!(node.rows(&["query", "SELECT COUNT(*) FROM files"]), json!([[2]]));
            node.stop();
        }
        assert_eq!(std::fs::read(file).unwrap(), content, "{name}");
    }
}

fn a_newer_disk_is_not_taken_for_an_empty_one() {
    let disk = unpack_fixture();
    let tree = TempTree::new(&[]);
    let marker = home(&disk).join("disk/glance-store/disk");
    let content = rewrite_as_newer_version(&marker);
    let [node] = Node::cluster([tree.root_path()]);

    let run = node.run(&["disk", "add", home(&disk).join("disk").to_str().unwrap()]);

    assert_contains_all(&run.expect_error(), &["newer Glance"]);
    assert_eq!(std::fs::read(marker).unwrap(), content);
}
