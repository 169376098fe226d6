//! Measures the used space that a file system keeps for itself, from what it reports.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use super::btrfs::{self, BtrfsSpace};
use super::findings::{Cause, CauseRow, Findings, Remedy};
use super::investigation::Investigation;
use super::time_limit::TimeLimit;
use super::{ext4, xfs};
use crate::base::units::format_size;
use crate::engine::walk::{DiskTree, FileTree};

/// Unwritten data above this percentage of the file system's size is flushed before measuring.
const MAX_UNWRITTEN_PERCENT: f64 = 0.2;
/// Without `--timeout`, the flush is waited for this long.
const DEFAULT_FLUSH_TIME_LIMIT: Duration = Duration::from_secs(3);

const WHAT: &str = "the file system's own overhead (metadata)";

/// How the files of a file system can take less space than `du` counts.
pub enum Sharing {
    None,
    Reflinks,
    /// Reflinks, compression and snapshots. The handle is that of a directory of the file system.
    Btrfs(Arc<OwnedFd>),
}

/// Adds the row `metadata`, and returns what kind of sharing remains to be measured.
///
/// This must come before the files are counted, since it may flush unwritten data and then read
/// the used space again.
pub fn measure(investigation: &Investigation<'_>, findings: &mut Findings) -> Sharing {
    let file_system_type = investigation.mount.file_system_type.as_str();
    let result = match file_system_type {
        "ext2" | "ext3" | "ext4" => measure_ext4(investigation, findings),
        "xfs" => measure_xfs(investigation, findings),
        "btrfs" => measure_btrfs(investigation, findings),
        _ => {
            if let Some(description) = describe_unknown_overhead(file_system_type) {
                findings.add_missed_check(description, Remedy::None);
            }
            Ok(Sharing::None)
        }
    };
    result.unwrap_or_else(|error| {
        findings.add_failed_check(WHAT, "CAP_DAC_READ_SEARCH", &error);
        Sharing::None
    })
}

/// Says what cannot be known about a type of file system that Glance cannot ask, or returns `None`
/// if its used space is all in its files.
fn describe_unknown_overhead(file_system_type: &str) -> Option<String> {
    Some(match file_system_type {
        "tmpfs" | "devtmpfs" | "vfat" => return None,
        "zfs" => "ZFS does not report a dataset's metadata or cloned blocks to Glance; its \
                  snapshots reduce the size instead of counting as used, and `zfs list -o space` \
                  shows them"
            .into(),
        "overlay" => "an overlay reports the used space of the whole file system that holds its \
                      upper layer, so ask about that one"
            .into(),
        other => {
            format!("{other} does not report its metadata, snapshots or compression to Glance")
        }
    })
}

/// Opens a directory of the file system, through which it can be asked about itself.
fn open_dir(investigation: &Investigation<'_>) -> io::Result<Arc<OwnedFd>> {
    let mut mount_points = vec![investigation.mount.mount_point.clone()];
    mount_points
        .extend(investigation.visible_mounts().iter().map(|mount| mount.mount_point.clone()));
    investigation.limit.call(move || {
        let mut result = Err(io::ErrorKind::NotFound.into());
        for mount_point in mount_points {
            result = result.or_else(|_| DiskTree::new().open(None, &mount_point));
        }
        result.map(Arc::new)
    })
}

/// Runs `read` on the open directory, and gives up if it hangs.
fn ask<T: Send + 'static>(
    limit: &TimeLimit,
    dir: &Arc<OwnedFd>,
    read: fn(BorrowedFd<'_>) -> io::Result<T>,
) -> io::Result<T> {
    let dir = dir.clone();
    limit.call(move || read(dir.as_fd()))
}

fn add_row(bytes: u64, detail: String, findings: &mut Findings) {
    let advice = Some("Nothing needs doing.".into());
    findings.add(CauseRow {
        cause: Cause::Metadata,
        bytes: bytes.into(),
        detail: detail.into(),
        advice,
    });
}

fn measure_ext4(investigation: &Investigation<'_>, findings: &mut Findings) -> io::Result<Sharing> {
    let bytes = ask(&investigation.limit, &open_dir(investigation)?, ext4::resize_inode_bytes)?;
    let detail =
        "the resize inode; the journal and the inode tables count as neither used nor free";
    if bytes > 0 {
        add_row(bytes, detail.into(), findings);
    }
    if investigation.mount.super_options.split(',').any(|option| option == "minixdf") {
        let description =
            "the mount option minixdf counts the journal and the inode tables as used";
        findings.add_missed_check(description, Remedy::None);
    }
    Ok(Sharing::None)
}

fn measure_xfs(investigation: &Investigation<'_>, findings: &mut Findings) -> io::Result<Sharing> {
    let dir = open_dir(investigation)?;
    let overhead = ask(&investigation.limit, &dir, xfs::read_overhead)?;
    if overhead.describes_df {
        flush_if_needed(investigation, &dir, overhead.unwritten_bytes, findings);
        let detail = format!(
            "{} for {} inodes, and {} that XFS reserves for its B-trees and for a full disk",
            format_size(overhead.inode_bytes as f64),
            overhead.inode_count,
            format_size(overhead.reserved_bytes as f64),
        );
        add_row(overhead.inode_bytes + overhead.reserved_bytes, detail, findings);
    } else {
        let description =
            "df reports a project's quota or a realtime device here, and not the disk";
        findings.add_missed_check(description, Remedy::None);
    }
    Ok(if overhead.supports_reflinks { Sharing::Reflinks } else { Sharing::None })
}

fn measure_btrfs(
    investigation: &Investigation<'_>,
    findings: &mut Findings,
) -> io::Result<Sharing> {
    let dir = open_dir(investigation)?;
    // Without `/sys`, no data is known to be unwritten, and any that is shows as unexplained.
    let unwritten_bytes = ask(&investigation.limit, &dir, btrfs::unwritten_bytes).unwrap_or(0);
    flush_if_needed(investigation, &dir, unwritten_bytes, findings);
    let space = ask(&investigation.limit, &dir, BtrfsSpace::read)?;
    if space.is_mixed {
        let description = "metadata and snapshots cannot be told apart in mixed block groups";
        findings.add_missed_check(description, Remedy::None);
    }
    let detail = format!(
        "{} of B-trees and checksums with their copies, and {} that btrfs reserves for a full disk",
        format_size(space.metadata_bytes as f64),
        format_size(space.reserve_bytes as f64),
    );
    add_row(space.metadata_bytes + space.reserve_bytes, detail, findings);
    Ok(Sharing::Btrfs(dir))
}

/// Has the file system write its pending data, as `df --sync` does, and reads the used space again.
///
/// Until then XFS counts several times the size of a small file as used, and btrfs counts nothing.
/// The kernel would write the data within half a minute anyway.
fn flush_if_needed(
    investigation: &Investigation<'_>,
    dir: &Arc<OwnedFd>,
    unwritten_bytes: u64,
    findings: &mut Findings,
) {
    if unwritten_bytes as f64 <= investigation.tolerance_bytes(MAX_UNWRITTEN_PERCENT) {
        return;
    }
    if investigation.viewer.is_none() {
        let dir = dir.clone();
        let limit = investigation.limit.fraction_or(0.3, DEFAULT_FLUSH_TIME_LIMIT);
        let flushed = limit.run_loop(move |_| {
            rustix::fs::syncfs(&dir)?;
            Ok(rustix::fs::fstatvfs(&dir)?)
        });
        if let Ok(usage) = flushed {
            let used_blocks = usage.f_blocks.saturating_sub(usage.f_bfree);
            findings.used_bytes = used_blocks.saturating_mul(usage.f_frsize);
            return;
        }
    }
    let description = format!(
        "{} is set aside for data that is not on the disk yet, and the used space is imprecise \
         until it is",
        format_size(unwritten_bytes as f64)
    );
    findings.add_missed_check(description, Remedy::None);
}
