//! Tests `glance writers` on real file systems, in containers, on a hung mount and for an ordinary
//! user.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::Signal;

use crate::disks::{btrfs, create_image, mount_image};
use crate::mounts::{Mount, private_tree};
use crate::support::writer::*;
use crate::support::*;
use crate::users::{NOBODY, chmod, run_json_as};

/// A rate that [`WRITE_LOOP`] cannot reach.
const MAX_LOOP_RATE: u64 = 60_000;

fn local_rows(tree: &TempTree, path: &str) -> Vec<Value> {
    let run = tree.run(&["writers", "--for=600ms", "--json", path]);
    rows_by_column_name(&run.expect_exit(0).json())
}

#[test]
fn the_preallocation_of_xfs_is_not_growth() {
    let tree = private_tree(&[]);
    let disk = tree.mkdir("disk");
    let _mount = mount_image(&create_image(&tree, "image", "xfs"), &disk);
    tree.write("disk/dense", 20 << 20);
    tree.write_sparse("disk/sparse", 1 << 30);
    let append_to = |name| File::options().append(true).open(tree.path_of(name)).unwrap();
    std::io::Write::write_all(&mut append_to("disk/sparse"), &vec![1; 20 << 20]).unwrap();
    // Each turn of this loop makes XFS reserve megabytes anew, and then gives them back.
    let script = r#"while :; do
        printf %01000d 0; sleep 0.2; truncate -s +0 /proc/$$/fd/1; sleep 0.1
    done"#;
    let _writers = ["disk/dense", "disk/sparse"].map(|name| {
        BackgroundProcess::start(Command::new("sh").args(["-c", script]).stdout(append_to(name)))
    });

    for _repeat in 0..2 {
        eventually("both files are listed", || {
            let rows = local_rows(&tree, &disk);
            for row in &rows {
                assert!(row["bytes_per_second"].as_u64().unwrap() < MAX_LOOP_RATE, "{row}");
            }
            (rows.len() == 2).then_some(())
        });
    }
}

#[test]
fn a_container_fills_the_disk_of_its_upper_layer() {
    let tree = private_tree(&[("lower/file", 1)]);
    let disk = tree.mkdir("disk");
    let _mount = mount_image(&create_image(&tree, "image", "btrfs"), &disk);
    btrfs(&["create", &tree.path_of("disk/layers")]);
    // The second container names its layers by relative paths, which say nothing about their disk.
    let script = format!(
        r#"cd "$1"; mkdir -p "$2/upper" "$2/work" "merged$3"
        mount -t overlay -o "lowerdir=lower,upperdir=$2/upper,workdir=$2/work" none "merged$3"
        ({WRITE_LOOP}) >"merged$3/kept$3" &
        exec >"merged$3/gone$3"; rm "merged$3/gone$3"; {WRITE_LOOP}"#
    );
    let layers = [(tree.path_of("disk/layers/1"), "1"), ("disk/layers/2".into(), "2")];
    let _containers = layers.map(|(layer, number)| {
        let mut unshare = Command::new("unshare");
        unshare.args(["--mount", "--pid", "--fork", "sh", "-c", &script, "sh"]);
        BackgroundProcess::start(unshare.args([tree.root_path(), &layer, number]))
    });

    let rows = eventually("all four files are listed", || {
        Some(local_rows(&tree, &disk)).filter(|rows| rows.len() == 4)
    });

    for (name, is_deleted) in [
        ("disk/layers/1/upper/kept1", false),
        ("disk/layers/1/upper/gone1", true),
        ("merged2/gone2", true),
    ] {
        let row = row_with_path(&rows, &tree.path_of(name)).unwrap_or_else(|| panic!("{rows:?}"));
        assert_eq!(row["deleted"], is_deleted);
        assert!(row["container"].is_string(), "{row}");
    }
}

#[test]
fn a_path_does_not_cover_the_same_path_in_a_container() {
    let tree = private_tree(&[]);
    let var = tree.mkdir("var");
    let script = format!(r#"mount -t tmpfs none "$1"; exec >"$1/in-container"; {WRITE_LOOP}"#);
    let mut unshare = Command::new("unshare");
    let _container =
        BackgroundProcess::start(unshare.args(["--mount", "sh", "-c", &script, "sh", &var]));
    let _writer = BackgroundProcess::writing_to(File::create(tree.path_of("var/log")).unwrap());
    eventually("the container's file is listed for the whole machine", || {
        let args = ["writers", "--local", "--json", "--for=300ms", "-n", "1000"];
        let everything = CommandOutput::of(&mut glance(&args)).text();
        everything.contains(&tree.path_of("var/in-container")).then_some(())
    });

    let rows = eventually("a file is listed", || {
        Some(local_rows(&tree, &var)).filter(|rows| !rows.is_empty())
    });

    assert_eq!(rows.len(), 1, "{rows:?}");
    assert_eq!(rows[0]["path"], tree.path_of("var/log"));
}

#[test]
fn a_file_that_is_open_on_a_hung_mount_keeps_no_other_from_being_listed() {
    let tree = private_tree(&[("source/held", 1)]);
    let mount = Mount::fuse(&tree.path_of("source"), &tree.mkdir("hung"), &[]);
    let holder = BackgroundProcess::script(r#"exec sleep 600 >>"$1""#, &tree.path_of("hung/held"));
    let log = tree.create_parents("logs/log");
    let _writer = BackgroundProcess::writing_to(File::create(&log).unwrap());
    let holder_link = format!("/proc/{}/fd/1", holder.pid());
    eventually("the file is open", || {
        std::fs::read_link(&holder_link).unwrap().ends_with("hung/held").then_some(())
    });
    mount.signal(Signal::STOP);

    let rows = eventually("a file is listed", || {
        Some(local_rows(&tree, &tree.path_of("logs"))).filter(|rows| !rows.is_empty())
    });

    mount.signal(Signal::CONT);
    assert_eq!(rows[0]["path"], log.to_str().unwrap());
}

#[test]
fn an_ordinary_user_sees_only_their_own_files_and_processes() {
    let tree = TempTree::new(&[]);
    chmod(tree.root_path(), 0o755);
    let node = NodeSetup::new("alpha", &[tree.root_path()]).start();
    let _of_root = BackgroundProcess::writing_to(File::create(tree.path_of("of-root")).unwrap());
    let own_file = File::create(tree.path_of("own")).unwrap();
    let holder_of_root = BackgroundProcess::holding(own_file.try_clone().unwrap());
    let mut own_command = Command::new("sh");
    own_command.args(["-c", WRITE_LOOP]).stdout(own_file).uid(NOBODY).gid(NOBODY);
    let own = BackgroundProcess::start(&mut own_command);
    let args = ["writers", "--for=600ms", tree.root_path()];

    let answer = eventually("a file is listed", || {
        let answer = run_json_as(&node, (NOBODY, NOBODY), &args).expect_exit(0).json();
        Some(answer).filter(|answer| answer["rows"] != json!([]))
    });

    let rows = rows_by_column_name(&answer);
    assert_eq!(rows.len(), 1, "{rows:?}");
    assert_eq!(rows[0]["pid"], own.pid());
    assert!(!answer.to_string().contains(&format!("({})", holder_of_root.pid())), "{answer}");

    let without_node = run_json_as(&node, (NOBODY, NOBODY), &[&args[..], &["--local"]].concat());
    assert_contains_all(&without_node.expect_exit(0).text(), &["CAP_SYS_PTRACE"]);
}
