//! Tests the walk on a file system with injected faults, which a real one cannot produce on demand.

use std::ffi::CStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, mpsc};
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tempfile::TempDir;

use super::*;
use crate::query::{Answer, AttributeMask, EntryKind, InodeAttributes, Plan, Value, sql};

type Hook = Box<dyn Fn(&[u8]) -> io::Result<()> + Send + Sync>;

/// The real file system, with a hook that runs before each `open` and `stat` and can fail or block
/// it.
struct FaultyTree {
    hides_kinds: bool,
    before_call: Hook,
}

impl FaultyTree {
    fn with_hook(before_call: impl Fn(&[u8]) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self { hides_kinds: false, before_call: Box::new(before_call) }
    }
}

impl FileTree for FaultyTree {
    type Dir = OwnedFd;

    fn open(&self, base: Option<&OwnedFd>, path: &[u8]) -> io::Result<OwnedFd> {
        (self.before_call)(path)?;
        DiskTree::new().open(base, path)
    }

    fn read(
        &self,
        dir: &OwnedFd,
        start: &StartDir,
        listing: &mut DirListing,
    ) -> io::Result<ReadDirStatus> {
        let mut real = DirListing::default();
        let status = DiskTree::new().read(dir, start, &mut real)?;
        for item in real.items() {
            let kind = if self.hides_kinds { None } else { item.kind };
            listing.push(real.name(item), item.inode, kind);
        }
        Ok(status)
    }

    fn stat(
        &self,
        base: Option<&OwnedFd>,
        name: &CStr,
        fields: AttributeMask,
    ) -> io::Result<(EntryKind, InodeAttributes)> {
        (self.before_call)(name.to_bytes())?;
        let (kind, mut attributes) = DiskTree::new().stat(base, name, fields)?;
        if self.hides_kinds {
            attributes.hard_link_count = 1;
        }
        Ok((kind, attributes))
    }
}

/// Creates a temporary directory with these files, each ten bytes long.
fn create_files(files: &[&str]) -> TempDir {
    let top = TempDir::new().unwrap();
    for file in files.iter().map(|file| top.path().join(file)) {
        std::fs::create_dir_all(file.parent().unwrap()).unwrap();
        std::fs::write(file, [0; 10]).unwrap();
    }
    top
}

fn plan(query: &str) -> Plan {
    sql::compile(query, &jiff::ZonedDateTime::now()).unwrap()
}

fn run_walk(tree: impl FileTree, top: &TempDir, plan: Plan) -> Answer {
    let request = PathRequest::for_whole_root(&Root::unresolved(top.path().as_os_str().as_bytes()));
    let deadline = plan.budget.timeout.map(|timeout| Instant::now() + timeout);
    let located = locate_start_dirs(&[request], &[], &[], None).unwrap();
    let context = Arc::new(WalkContext::new(tree, Arc::new(plan), "alpha", located, Vec::new()));
    let mut control = WalkControl {
        deadline,
        is_stopped: &|| false,
        emit_rows: &mut drop,
        on_running_estimate: &mut |_| true,
    };
    let partial = run_full_walk(&context, &mut control).unwrap();
    Answer::new(partial, &context.plan).unwrap()
}

const TOTALS_SQL: &str = "SELECT COUNT(*), SUM(size) FROM files";

#[test]
fn a_file_system_with_no_kinds_or_link_counts_gives_the_same_answer() {
    let top = create_files(&["a", "b/c", "b/d/e"]);

    let answer = run_walk(
        FaultyTree { hides_kinds: true, ..FaultyTree::with_hook(|_| Ok(())) },
        &top,
        plan(TOTALS_SQL),
    );

    assert_eq!(answer.rows[0].cells, [Value::Int(3), Value::Int(30)]);
}

#[test]
fn what_vanishes_after_it_was_listed_is_left_out_with_no_error() {
    let top = create_files(&["stays", "file", "dir/inside", "swapped/inside"]);
    let path = top.path().to_owned();
    let vanishing = FaultyTree::with_hook(move |name| match name {
        b"file" => std::fs::remove_file(path.join("file")),
        b"dir" => std::fs::remove_dir_all(path.join("dir")),
        b"swapped" => {
            std::fs::remove_dir_all(path.join("swapped"))?;
            std::os::unix::fs::symlink(&path, path.join("swapped"))
        }
        _ => Ok(()),
    });

    let answer = run_walk(vanishing, &top, plan(TOTALS_SQL));

    assert_eq!(answer.rows[0].cells, [Value::Int(1), Value::Int(10)]);
    assert!(answer.is_complete());
}

#[test]
fn a_directory_whose_entries_fail_is_reported_once() {
    let top = create_files(&["good", "dir/bad1", "dir/bad2"]);
    let failing = FaultyTree::with_hook(|name| {
        if name.starts_with(b"bad") { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    });

    let answer = run_walk(failing, &top, plan(TOTALS_SQL));

    assert_eq!(answer.rows[0].cells[0], Value::Int(1));
    assert_eq!(answer.node_reports[0].unreadable_dir_count, 1);
    assert_eq!(
        answer.node_reports[0].listed_path_problems[0].path,
        top.path().join("dir").as_os_str().as_bytes()
    );
}

/// Returns a tree that hangs on the name `dead` until the returned sender is dropped.
fn hanging_tree() -> (FaultyTree, mpsc::Sender<()>) {
    let (release, released) = mpsc::channel();
    let released = Mutex::new(released);
    let hang = move |name: &[u8]| {
        if name == b"dead" {
            released.lock().recv().unwrap_err();
        }
        Ok(())
    };
    (FaultyTree::with_hook(hang), release)
}

#[test]
fn a_call_that_hangs_is_reported_and_what_was_read_is_kept() {
    let top = create_files(&["a", "dead/b"]);
    let (tree, _release) = hanging_tree();

    let answer = run_walk(tree, &top, plan(TOTALS_SQL));

    assert_eq!(answer.rows[0].cells[0], Value::Int(1));
    assert_eq!(
        answer.node_reports[0].listed_path_problems[0].path,
        top.path().join("dead").as_os_str().as_bytes()
    );
    // The stuck thread is remembered, so the next query does not lose another.
    assert_eq!(
        run_walk(DiskTree::new(), &top, plan(TOTALS_SQL)).node_reports[0].listed_path_problems[0]
            .reason,
        watchdog::NOT_RESPONDING
    );
}

#[test]
fn a_time_limit_ends_a_walk_that_hangs() {
    let top = create_files(&["a", "dead/b"]);
    let (tree, _release) = hanging_tree();
    let mut plan = plan(TOTALS_SQL);
    plan.budget.timeout = Some(Duration::from_millis(300));

    assert!(!run_walk(tree, &top, plan).is_exact);
}

#[test]
fn threads_share_one_large_directory() {
    let top = create_files(&["first"]);
    for number in 0..20_000 {
        std::fs::hard_link(top.path().join("first"), top.path().join(number.to_string())).unwrap();
    }
    // Each thread waits, in its first call, until a second has come to the same directory.
    let arrived: Mutex<Vec<ThreadId>> = Mutex::default();
    let has_arrived = parking_lot::Condvar::new();
    let meeting = FaultyTree::with_hook(move |name| {
        let mut threads = arrived.lock();
        let this_thread = std::thread::current().id();
        if name[0].is_ascii_digit() && !threads.contains(&this_thread) {
            threads.push(this_thread);
            has_arrived.notify_all();
            has_arrived.wait_while(&mut threads, |threads| threads.len() < 2);
        }
        Ok(())
    });

    let answer = run_walk(meeting, &top, plan(TOTALS_SQL));

    assert_eq!(answer.rows[0].cells[0], Value::Int(20_001));
    assert!(answer.is_complete());
}

#[test]
fn only_the_attributes_and_directories_that_the_plan_needs_are_read() {
    let top = create_files(&["a/x.txt", "a/y.c", "b/z.txt", "b/deep/w.txt"]);
    let names_only = run_walk(DiskTree::new(), &top, plan("SELECT COUNT(*) FROM files")).cost;
    let by_ext =
        run_walk(DiskTree::new(), &top, plan("SELECT SUM(size) FROM files WHERE ext = 'c'")).cost;
    let pruned =
        format!("SELECT COUNT(*) FROM files WHERE path LIKE '{}/a/%'", top.path().display());

    // On file systems with subvolumes, the walk also calls `stat` on each of the four directories
    // to check its device.
    assert!([0, 4].contains(&names_only.files_statted));
    assert_eq!(by_ext.files_statted, names_only.files_statted + 1);
    assert_eq!(names_only.dirs_read, 4);
    assert_eq!(run_walk(DiskTree::new(), &top, plan(&pruned)).cost.dirs_read, 2);
}
