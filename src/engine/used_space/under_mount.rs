//! Measures the files that were written to a directory before something was mounted on it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::counted_files::CountedFiles;
use super::findings::{Cause, CauseRow, Findings, Remedy};
use super::investigation::Investigation;
use super::mount_tree::MountTree;
use super::shell;
use super::subtree_walk::{SubtreeWalk, WalkOptions};
use super::subtrees::{Subtree, Visibility};
use super::total::Total;
use super::uncounted_tree::{UncountedTree, UnseenHardLinks};
use crate::base::path;
use crate::base::units::count_of;
use crate::query::QueryError;

/// Without `--timeout`, the walk gives an estimate after this long.
const DEFAULT_TIME_LIMIT: Duration = Duration::from_secs(10);
/// The most mount points that get a row each. The others share one row.
const MAX_ROWS: usize = 50;
/// An empty directory takes at most this much. A larger one is worth a row even without files.
const MAX_EMPTY_DIR_BYTES: u64 = 64 << 10;

/// The hidden subtrees of one mount, with the detached copy of it in which they can be read.
pub struct HiddenSubtrees {
    pub tree: MountTree,
    pub walk: SubtreeWalk,
    parent_mount_point: Vec<u8>,
}

/// What lies under one mount point.
struct HiddenFiles<'a> {
    mount_point: &'a [u8],
    parent_mount_point: &'a [u8],
    total: Total,
}

/// Makes a detached copy of each mount that has hidden subtrees, as far as that is permitted.
pub fn uncover(
    investigation: &Investigation<'_>,
    subtrees: &[Subtree],
    findings: &mut Findings,
) -> Vec<HiddenSubtrees> {
    let mut subtrees_by_mount: BTreeMap<&Vec<u8>, Vec<Subtree>> = BTreeMap::new();
    for subtree in subtrees {
        if let Visibility::Hidden { parent_mount_point } = &subtree.visibility {
            subtrees_by_mount.entry(parent_mount_point).or_default().push(subtree.clone());
        }
    }
    let mut uncovered = Vec::new();
    for (mount_point, subtrees) in subtrees_by_mount {
        match uncover_mount(investigation, mount_point, &subtrees, findings) {
            Ok(hidden) => uncovered.push(hidden),
            Err(error) => report_failure(&error, findings),
        }
    }
    uncovered
}

fn uncover_mount(
    investigation: &Investigation<'_>,
    mount_point: &[u8],
    subtrees: &[Subtree],
    findings: &mut Findings,
) -> io::Result<HiddenSubtrees> {
    let point = mount_point.to_vec();
    let tree = investigation.limit.call(move || MountTree::without_submounts(point))?;
    let walk = SubtreeWalk::prepare(investigation, &tree, subtrees, findings)?;
    Ok(HiddenSubtrees { tree, walk, parent_mount_point: mount_point.to_vec() })
}

fn report_failure(error: &io::Error, findings: &mut Findings) {
    const WHAT: &str = "files hidden under mount points (under-mount)";
    let reason = match error.raw_os_error() {
        Some(libc::ENOSYS) => "that needs Linux 5.2",
        Some(libc::EINVAL) => "the mount is unbindable, or is locked in this user namespace",
        _ => return findings.add_failed_check(WHAT, "CAP_SYS_ADMIN", error),
    };
    findings.add_missed_check(format!("{WHAT} could not be checked ({reason})"), Remedy::None);
}

/// Adds a row `under-mount` for each mount point that hides something.
pub fn measure(
    investigation: &Investigation<'_>,
    counted: &CountedFiles,
    uncovered: &[HiddenSubtrees],
    hard_links: &Arc<UnseenHardLinks>,
    findings: &mut Findings,
) -> Result<(), QueryError> {
    let limit = investigation.limit.fraction_or(0.4, DEFAULT_TIME_LIMIT);
    let options = WalkOptions { depth: 0, limit: &limit, is_good_enough: None };
    let mut found = Vec::new();
    let mut empty_dir_bytes = 0;
    for HiddenSubtrees { tree, walk, parent_mount_point } in uncovered {
        let tree = UncountedTree::new(tree.clone(), &[], &[], hard_links.clone());
        let totals = walk.run(tree, &options, findings)?;
        for (mount_point, &own_bytes) in &walk.own_bytes_by_top {
            let total = totals.of(mount_point);
            if total.file_count > 0 || total.bytes > own_bytes.min(MAX_EMPTY_DIR_BYTES) {
                found.push(HiddenFiles { mount_point, parent_mount_point, total });
            } else if total.is_exact() {
                empty_dir_bytes += total.bytes;
            } else {
                let description = "the time was up before every mount point had been looked under";
                findings.add_missed_check(description, Remedy::MoreTime);
            }
        }
    }

    found.sort_by_key(|hidden| Reverse(hidden.total.bytes));
    let others = found.split_off(found.len().min(MAX_ROWS));
    for hidden in found {
        add_row(counted, &hidden, findings);
    }
    if !others.is_empty() {
        let total: Total = others.iter().map(|hidden| hidden.total).sum();
        let mount_points = count_of(others.len() as u64, "more mount point", "more mount points");
        let detail = format!("{} hidden under {mount_points}", total.describe_file_count());
        let advice = "These are listed once the larger ones have been cleared.".into();
        findings.add_total(Cause::UnderMount, total, detail.into(), advice);
    }
    if empty_dir_bytes > 0 {
        let detail = "the empty directories that serve as mount points".into();
        let bytes = empty_dir_bytes.into();
        findings.add(CauseRow { cause: Cause::Metadata, bytes, detail, advice: None });
    }
    Ok(())
}

fn add_row(counted: &CountedFiles, hidden: &HiddenFiles<'_>, findings: &mut Findings) {
    let mut detail = format!("{} hidden under ", hidden.total.describe_file_count()).into_bytes();
    let mut place = "/mnt".to_string();
    // An excluded mount point may be named, since `df` lists it. One deeper in may not.
    if counted.is_excluded(path::ancestor(hidden.mount_point, 1)) {
        detail.extend(b"a mount point in an excluded directory");
    } else {
        detail.extend(b"the mount at ");
        detail.extend(hidden.mount_point);
        let relative = path::strip_ancestor(hidden.mount_point, hidden.parent_mount_point);
        place = shell::quote(&path::join(b"/mnt", relative.unwrap_or_default()));
    }
    let advice = format!(
        "Move or remove them without unmounting anything: as root, \
         `unshare -m sh -c 'mount --bind \"$0\" /mnt && sh' {}` opens a shell that sees them in {place}.",
        shell::quote(hidden.parent_mount_point)
    );
    findings.add_total(Cause::UnderMount, hidden.total, detail, advice);
}
