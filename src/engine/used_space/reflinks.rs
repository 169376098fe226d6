//! Measures the space that files save by sharing extents, by asking for the extents of one file
//! after another.
//!
//! That costs several calls for each file. So it is done only when the files add up to more than
//! the used space, it starts with the largest ones, and it ends once the excess is accounted for.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashSet;
use parking_lot::Mutex;
use rustix::fs::{CWD, Mode, OFlags};

use super::deleted_open;
use super::findings::{Cause, CauseRow, Findings, Remedy};
use super::investigation::Investigation;
use super::mount_tree::MountTree;
use super::shared_extents::SharedExtents;
use super::subtree_walk::{SubtreeWalk, TotalsByDir, WalkOptions};
use super::subtrees::{Subtree, Visibility};
use super::time_limit::TimeLimit;
use super::under_mount::HiddenSubtrees;
use crate::base::path;
use crate::base::units::format_size;
use crate::engine::ioctl::fiemap::{self, Extent};
use crate::engine::processes::OpenFile;
use crate::engine::walk::{DirListing, FileTree, ReadDirStatus, StartDir};
use crate::query::{AttributeMask, EntryKind, InodeAttributes, QueryError};

/// Without `--timeout`, the search ends after this long.
const DEFAULT_TIME_LIMIT: Duration = Duration::from_secs(5);
/// An excess below this percentage of the file system's size is not worth a search. Files that
/// change during the query cause as much.
const MIN_EXCESS_PERCENT: f64 = 0.05;
const EXTENTS_PER_CALL: u32 = 128;

const SHARED_ADVICE: &str =
    "Nothing needs doing. Deleting such a file frees less than its size, or nothing.";

/// Where the files of one file system can be found.
pub struct FileLocations<'a> {
    /// Returns the paths of the largest files that the catalogs know.
    pub largest_files: &'a dyn Fn() -> Vec<Vec<u8>>,
    pub subtrees: &'a [Subtree],
    pub hidden: &'a [HiddenSubtrees],
}

/// The state that the threads of one search share.
struct Search {
    extents: Mutex<SharedExtents>,
    /// The device and the inode of each file that has been examined.
    seen_files: Mutex<HashSet<(u64, u64)>>,
    /// The saving at which the search ends.
    wanted_bytes: u64,
    was_refused: AtomicBool,
    limit: TimeLimit,
}

/// Adds the row `shared`, if the other causes exceed the used space and files share extents.
pub fn measure(
    investigation: &Investigation<'_>,
    locations: &FileLocations<'_>,
    findings: &mut Findings,
) -> Result<(), QueryError> {
    let excess = -findings.remainder() as f64;
    let min_excess = investigation.tolerance_bytes(MIN_EXCESS_PERCENT);
    if excess <= min_excess {
        return Ok(());
    }
    let search = Arc::new(Search {
        extents: Mutex::default(),
        seen_files: Mutex::default(),
        wanted_bytes: excess as u64,
        was_refused: AtomicBool::new(false),
        limit: investigation.limit.fraction_or(0.9, DEFAULT_TIME_LIMIT),
    });
    let is_close_enough = || search.extents.lock().saved_bytes() as f64 >= excess - min_excess;

    search_listed_files(
        &search,
        deleted_open::files_of(investigation),
        (locations.largest_files)(),
    );
    if !is_close_enough() {
        search_subtrees(&search, investigation, locations, findings)?;
    }

    const WHAT: &str = "reflinks (shared) could not be checked in every file";
    if !is_close_enough() && search.limit.is_over() {
        findings.add_missed_check(format!("{WHAT} (the time was up)"), Remedy::MoreTime);
    } else if !is_close_enough() && search.was_refused.load(Relaxed) {
        let description = format!("{WHAT} (that needs CAP_DAC_READ_SEARCH)");
        findings.add_missed_check(description, Remedy::MoreRights);
    }
    let extents = search.extents.lock();
    add_shared_row(
        &[(extents.reflinked_bytes, REFLINKS), (extents.inline_bytes, INLINE)],
        findings,
    );
    Ok(())
}

pub const REFLINKS: &str = "by reflinked copies that share their data";
pub const INLINE: &str = "by small files that are stored within the metadata";

/// Adds the row `shared` for these savings, each with the words that say how it comes about.
pub fn add_shared_row(savings: &[(u64, &str)], findings: &mut Findings) {
    let savings: Vec<&(u64, &str)> = savings.iter().filter(|(bytes, _)| *bytes > 0).collect();
    let detail = match savings[..] {
        [] => return,
        [(_, how)] => format!("saved {how}"),
        _ => {
            let describe =
                |(bytes, how): &&(u64, &str)| format!("{} saved {how}", format_size(*bytes as f64));
            savings.iter().map(describe).collect::<Vec<_>>().join(", ")
        }
    };
    findings.add(CauseRow {
        cause: Cause::Shared,
        bytes: -savings.iter().map(|(bytes, _)| i128::from(*bytes)).sum::<i128>(),
        detail: detail.into(),
        advice: Some(SHARED_ADVICE.into()),
    });
}

fn search_listed_files(search: &Arc<Search>, deleted: Vec<&OpenFile>, largest: Vec<Vec<u8>>) {
    let deleted: Vec<String> = deleted.iter().map(|file| file.proc_link.clone()).collect();
    let shared_search = search.clone();
    // If the time runs out, the caller sees that from the limit, and the extents so far are kept.
    let _ = search.limit.run_loop(move |_| {
        for proc_link in deleted {
            shared_search.examine(CWD, proc_link.as_bytes(), OFlags::empty());
        }
        for file_path in largest {
            shared_search.examine(CWD, &file_path, OFlags::NOFOLLOW);
        }
        Ok(())
    });
}

fn search_subtrees(
    search: &Arc<Search>,
    investigation: &Investigation<'_>,
    locations: &FileLocations<'_>,
    findings: &mut Findings,
) -> Result<(), QueryError> {
    // The earlier walks have already counted the directories that cannot be read.
    let unreadable_dir_count = findings.unreadable_dir_count;
    let is_visible = |subtree: &&Subtree| !matches!(subtree.visibility, Visibility::Hidden { .. });
    let visible: Vec<Subtree> = locations.subtrees.iter().filter(is_visible).cloned().collect();
    let visible_tree = MountTree::visible_to(None);
    // This fails only if the time is up, which the caller sees from the limit.
    let visible_walk =
        SubtreeWalk::prepare(investigation, &visible_tree, &visible, findings).unwrap_or_default();

    let is_done = |_: &TotalsByDir| search.is_done();
    let options = WalkOptions { depth: 0, limit: &search.limit, is_good_enough: Some(&is_done) };
    let hidden_walks = locations.hidden.iter().map(|hidden| (&hidden.tree, &hidden.walk));
    for (tree, walk) in hidden_walks.chain([(&visible_tree, &visible_walk)]) {
        walk.run(ExaminingTree { tree: tree.clone(), search: search.clone() }, &options, findings)?;
    }
    findings.unreadable_dir_count = unreadable_dir_count;
    Ok(())
}

impl Search {
    fn is_done(&self) -> bool {
        self.limit.is_over() || self.extents.lock().saved_bytes() >= self.wanted_bytes
    }

    /// Adds the extents of the file `name` in `dir`, unless they have been added before.
    fn examine(&self, dir: BorrowedFd<'_>, name: &[u8], flags: OFlags) {
        if self.is_done() {
            return;
        }
        // Any other error means that the file has changed or is locked. What it shares then stays
        // unexplained.
        let result = self.add_extents(dir, name, flags);
        if result.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied) {
            self.was_refused.store(true, Relaxed);
        }
    }

    fn add_extents(&self, dir: BorrowedFd<'_>, name: &[u8], flags: OFlags) -> io::Result<()> {
        // Opening a device can have effects, so the entry is only pinned until it proves to be a file.
        let flags = flags | OFlags::PATH | OFlags::CLOEXEC;
        let pinned = File::from(rustix::fs::openat(dir, name, flags, Mode::empty())?);
        let metadata = pinned.metadata()?;
        if !metadata.is_file() || !self.seen_files.lock().insert((metadata.dev(), metadata.ino())) {
            return Ok(());
        }
        let pinned_path = format!("/proc/self/fd/{}", pinned.as_raw_fd());
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(pinned_path)?;

        let mut next_offset = Some(0);
        while let Some(offset) = next_offset
            && !self.limit.is_over()
        {
            let extents = fiemap::read_extents(file.as_fd(), offset, EXTENTS_PER_CALL)?;
            let mut shared = self.extents.lock();
            for extent in &extents {
                shared.add(extent, metadata.blocks() * 512);
            }
            next_offset = extents.last().and_then(Extent::next_offset);
        }
        Ok(())
    }
}

/// A view of the file system that examines the extents of each file that a walk asks about.
struct ExaminingTree {
    tree: MountTree,
    search: Arc<Search>,
}

impl FileTree for ExaminingTree {
    type Dir = OwnedFd;

    fn open(&self, base: Option<&OwnedFd>, path: &[u8]) -> io::Result<OwnedFd> {
        self.tree.open(base, path)
    }

    fn read(
        &self,
        dir: &OwnedFd,
        start: &StartDir,
        listing: &mut DirListing,
    ) -> io::Result<ReadDirStatus> {
        self.tree.read(dir, start, listing)
    }

    fn stat(
        &self,
        base: Option<&OwnedFd>,
        name: &CStr,
        fields: AttributeMask,
    ) -> io::Result<(EntryKind, InodeAttributes)> {
        let (kind, attributes) = self.tree.stat(base, name, fields)?;
        if kind != EntryKind::File || attributes.allocated_bytes == 0 {
            return Ok((kind, attributes));
        }
        let name = name.to_bytes();
        match base {
            Some(dir) => self.search.examine(dir.as_fd(), name, OFlags::NOFOLLOW),
            None => {
                let dir = self.tree.open(None, path::ancestor(name, 1))?;
                let file_name = &name[path::file_name_offset(name)..];
                self.search.examine(dir.as_fd(), file_name, OFlags::NOFOLLOW);
            }
        }
        Ok((kind, attributes))
    }

    fn is_read_only_subvolume(&self, parent: &OwnedFd, name: &[u8]) -> bool {
        self.tree.is_read_only_subvolume(parent, name)
    }
}
