//! Measures what only btrfs's own trees reveal: snapshots, subvolumes that are not mounted,
//! reflinks and compression.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use super::extents::{ExtentTally, ExtentTotals};
use super::space::BtrfsSpace;
use super::subvolumes::{self, SubvolumeRole};
use crate::base::units::count_of;
use crate::engine::used_space::findings::{Cause, CauseRow, Findings};
use crate::engine::used_space::investigation::Investigation;
use crate::engine::used_space::reflinks::{INLINE, REFLINKS, add_shared_row};
use crate::engine::used_space::shell;
use crate::engine::used_space::subtrees::{Subtree, Visibility};
use crate::engine::used_space::time_limit::TimeLimit;

/// Without `--timeout`, the trees are read for at most this long.
const DEFAULT_TIME_LIMIT: Duration = Duration::from_secs(10);
/// If there is no snapshot, and less than this percentage of the file system's size is unexplained,
/// the trees are not read.
const MIN_REMAINDER_PERCENT: f64 = 0.05;

/// What the trees of all subvolumes but the snapshots hold.
struct LiveData {
    extents: ExtentTotals,
    not_mounted_bytes: u64,
    /// The totals of the file system, as of just after the trees were read.
    space: BtrfsSpace,
}

/// Adds the rows `snapshots` and `shared`, and those for the other space that `du` cannot see. It
/// adds none if it fails.
pub fn measure_snapshots_and_sharing(
    investigation: &Investigation<'_>,
    dir: &Arc<OwnedFd>,
    subtrees: &[Subtree],
    findings: &mut Findings,
) -> io::Result<()> {
    let limit = investigation.limit.fraction_or(0.8, DEFAULT_TIME_LIMIT);
    let is_visible = |subtree: &&Subtree| !matches!(subtree.visibility, Visibility::Hidden { .. });
    let walked_dirs: Vec<Vec<u8>> =
        subtrees.iter().filter(is_visible).map(|subtree| subtree.real_path.clone()).collect();
    let shared_dir = dir.clone();
    let roles =
        limit.run_loop(move |limit| subvolumes::list(shared_dir.as_fd(), &walked_dirs, limit))?;
    let count_with = |wanted| roles.values().filter(|&&role| role == wanted).count() as u64;
    let snapshot_count = count_with(SubvolumeRole::Snapshot);
    let not_mounted_count = count_with(SubvolumeRole::NotMounted);
    let adds_up =
        findings.remainder().abs() as f64 <= investigation.tolerance_bytes(MIN_REMAINDER_PERCENT);
    if adds_up && snapshot_count == 0 {
        return Ok(());
    }

    let shared_dir = dir.clone();
    let LiveData { extents, not_mounted_bytes, space } =
        limit.run_loop(move |limit| read_live_data(&shared_dir, &roles, limit))?;
    let mount_point = shell::quote(&investigation.mount.mount_point);
    let savings = [
        (extents.saved_by_reflinks, REFLINKS),
        (extents.saved_by_compression, "by compression"),
        (extents.saved_by_inlining, INLINE),
    ];
    add_shared_row(&savings, findings);
    if snapshot_count > 0 && !space.is_mixed {
        let snapshots = count_of(snapshot_count, "read-only snapshot", "read-only snapshots");
        findings.add(CauseRow {
            cause: Cause::Snapshots,
            bytes: space.data_bytes.saturating_sub(extents.disk_bytes).into(),
            detail: format!("data that no live file uses any more, kept by {snapshots}").into(),
            advice: Some(format!(
                "`btrfs subvolume list -r {mount_point}` lists them. Data is freed once every \
                 snapshot that has it is deleted."
            )),
        });
    }
    if not_mounted_bytes > 0 {
        let subvolumes = count_of(not_mounted_count, "subvolume that is", "subvolumes that are");
        findings.add(CauseRow {
            cause: Cause::NotCovered,
            bytes: not_mounted_bytes.into(),
            detail: format!("files in {subvolumes} not mounted").into(),
            advice: Some(format!("`btrfs subvolume list {mount_point}` lists all subvolumes.")),
        });
    }
    if extents.overwritten_bytes > 0 {
        let detail = "overwritten parts of extents, which btrfs frees only as a whole";
        let advice = "Defragmenting the files that are rewritten in place frees this, but also \
                      unshares them from their snapshots.";
        findings.add(CauseRow {
            cause: Cause::Metadata,
            bytes: extents.overwritten_bytes.into(),
            detail: detail.into(),
            advice: Some(advice.into()),
        });
    }
    Ok(())
}

fn read_live_data(
    dir: &OwnedFd,
    roles: &BTreeMap<u64, SubvolumeRole>,
    limit: &TimeLimit,
) -> io::Result<LiveData> {
    let mut tally = ExtentTally::new(rustix::fs::fstatvfs(dir)?.f_frsize);
    let mut not_mounted_bytes = 0;
    for (&id, &role) in roles {
        match role {
            SubvolumeRole::Snapshot => {}
            SubvolumeRole::Walked => _ = tally.add_subvolume(dir.as_fd(), id, limit)?,
            SubvolumeRole::NotMounted => {
                not_mounted_bytes += tally.add_subvolume(dir.as_fd(), id, limit)?
            }
        }
    }
    Ok(LiveData {
        extents: tally.totals(),
        not_mounted_bytes,
        space: BtrfsSpace::read(dir.as_fd())?,
    })
}
