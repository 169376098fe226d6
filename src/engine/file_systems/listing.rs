//! Finds each of this machine's file systems once, and measures it.
//!
//! All are measured at the same time, so any number of mounts that hang delay the answer no longer
//! than one does.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use indexmap::IndexMap;
use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};

use super::identity::{FileSystemIdentity, group_by_file_system, have_same_figures};
use super::kind::{FileSystemKind, is_image_by_its_figures, is_overlay};
use super::mount_calls::call_on_mount;
use super::path_lookup::{MountAccessError, PathLookup};
use super::persistent_id::{id_from_mount_table, read_id_on_disk};
use super::usage::FileSystemUsage;
use crate::base::path;
use crate::base::timed_calls::{ProvisionalResult, run_concurrently};
use crate::engine::walk::{
    HANG_TIMEOUT, Mount, MountTable, QueryingUser, Root, Volume, describe_io_error, is_excluded,
};
use crate::query::{NodeReport, PartialResult, PathProblem, Pattern, QueryError};

/// Says which file systems to list, and for whom.
#[derive(Clone, Default)]
pub struct FileSystemRequest {
    /// Absolute paths, each of which selects the file system that holds it, of whatever kind. If
    /// there are none, every real file system is listed.
    pub paths: Vec<Vec<u8>>,
    /// Whether to list file systems in memory, read-only images and overlays too.
    pub includes_all: bool,
    /// Without paths, the mount points that match one of these, or lie beneath a match, are skipped.
    pub excluded_globs: Vec<Pattern>,
    /// The user whose permissions limit the listing, or `None` for one who may see everything.
    pub viewer: Option<Arc<QueryingUser>>,
    /// When to give up on a mount, if that is sooner than the limit for one call.
    pub deadline: Option<Instant>,
}

/// One file system, with its figures.
#[derive(Clone, Debug)]
pub struct MountedFileSystem {
    /// The mount that was measured, and that answers name. The viewer may reach it.
    pub mount: Mount,
    /// Every mount of the file system that no other mount hides. The viewer may not be allowed to
    /// know of all of them.
    pub mounts: Vec<Mount>,
    pub usage: FileSystemUsage,
    /// A name that stays the same after a reboot. A copy of a whole disk has the same one.
    pub persistent_id: String,
}

impl MountedFileSystem {
    /// Returns what other nodes need in order to recognise this file system.
    pub fn identity(&self, roots: &[Root], mount_table: &MountTable) -> FileSystemIdentity {
        let mut identity = FileSystemIdentity::new(&self.mounts, self.usage);
        for root in roots {
            let Some(root_mount) = mount_table.visible_mount_at(&root.real_path) else { continue };
            if !self.mounts.iter().any(|mount| mount.id == root_mount.id) {
                continue;
            }
            identity.holds_root = true;
            // A root has another name than its mount if the configuration gives it `shared-as`.
            let undeclared = Volume::from_mount(Some(root_mount), &root.real_path, 0);
            if let Some(volume) = &root.volume
                && !volume.is_named_by_device()
                && *volume != undeclared
            {
                identity.add_shared_name(volume.clone());
            }
        }
        identity
    }

    /// Returns a disk with one mount, and with these many bytes used and available.
    #[cfg(any(test, feature = "lab"))]
    pub fn for_tests(persistent_id: &str, mount_point: &str, used: u64) -> Self {
        let line = format!("2 1 8:1 / {mount_point} rw - ext4 /dev/sda1 rw");
        let mounts = MountTable::parse(line.as_bytes()).all_mounts().to_vec();
        let usage = FileSystemUsage { size: 2 * used, used, available: used, ..Default::default() };
        Self { mount: mounts[0].clone(), mounts, usage, persistent_id: persistent_id.into() }
    }

    /// Takes in the mounts of `other`, which has proved to be the same file system.
    fn absorb(&mut self, other: Self) {
        self.mounts.extend(other.mounts);
    }
}

/// The file systems that a request selects, and those that could not be measured.
#[derive(Default)]
pub struct FileSystemListing {
    pub file_systems: Vec<MountedFileSystem>,
    /// The mounts and paths that hang or fail.
    pub problems: Vec<PathProblem>,
    /// The mount points that this process may not reach. GNU `df` passes over those too.
    pub forbidden_mount_points: Vec<Vec<u8>>,
    /// Sentences about the listing that do not make it incomplete.
    pub warnings: Vec<String>,
    /// The indexes of those of the request's paths that exist, or may exist.
    pub found_path_indexes: BTreeSet<u32>,
    pub mount_table: Arc<MountTable>,
}

impl FileSystemListing {
    /// Adds the report of the node, and the paths that it has, to its partial result.
    pub fn add_to_partial(&self, partial: &mut PartialResult, node_name: &str) {
        let mut report = NodeReport::for_answering_node(node_name);
        for problem in &self.problems {
            report.add_unreadable_path(problem.clone());
        }
        // A report lists only so many problems, and every mount that is left out must be named.
        for problem in &self.problems {
            if !report.listed_path_problems.contains(problem) {
                let path = path::as_std_path(&problem.path).display();
                report.add_warning(format!("Cannot read {node_name}:{path}: {}.", problem.reason));
            }
        }
        for warning in &self.warnings {
            report.add_warning(warning.clone());
        }
        partial.add_node_report(report);
        partial.found_path_indexes.extend(&self.found_path_indexes);
    }
}

/// Lists and measures the file systems that the request selects. It returns within
/// [`HANG_TIMEOUT`], and does not wait at all for a mount that is already known to hang.
pub fn list_file_systems(request: &FileSystemRequest) -> Result<FileSystemListing, QueryError> {
    let last_kind = if request.includes_all { FileSystemKind::View } else { FileSystemKind::Real };
    list_wanted(request, &|mount, _| {
        FileSystemKind::of(mount) <= last_kind
            && !is_excluded(&request.excluded_globs, &mount.mount_point, b"/")
    })
}

/// Lists the file systems of the kinds up to `last_kind` for a job that runs again and again. It
/// leaves out automounts that expire, since measuring them would keep them mounted for ever.
pub(super) fn list_unattended(
    last_kind: FileSystemKind,
    deadline: Option<Instant>,
) -> Result<FileSystemListing, QueryError> {
    let request = FileSystemRequest { deadline, ..FileSystemRequest::default() };
    list_wanted(&request, &|mount, mount_table| {
        FileSystemKind::of(mount) <= last_kind && !mount_table.expires_when_idle(mount)
    })
}

/// Decides from the mount table alone whether to measure a mount.
type MountFilter<'a> = &'a dyn Fn(&Mount, &MountTable) -> bool;

/// Lists the file systems that hold the request's paths or, if it has none, those that are wanted.
fn list_wanted(
    request: &FileSystemRequest,
    is_wanted: MountFilter<'_>,
) -> Result<FileSystemListing, QueryError> {
    let mount_table = MountTable::read().map_err(|error| {
        let reason = describe_io_error(&error);
        QueryError::Failed(format!("cannot read the mount table: {reason}; mount /proc"))
    })?;
    let hang_deadline = Instant::now() + HANG_TIMEOUT;
    let lister = Arc::new(FileSystemLister {
        mounts_by_device: mounts_by_device(&mount_table),
        mount_table: Arc::new(mount_table),
        viewer: request.viewer.clone(),
        deadline: request.deadline.map_or(hang_deadline, |deadline| deadline.min(hang_deadline)),
    });
    let mut listing = FileSystemListing {
        mount_table: lister.mount_table.clone(),
        ..FileSystemListing::default()
    };

    let outcomes = if request.paths.is_empty() {
        lister.measure_all_devices(is_wanted)
    } else {
        lister.measure_paths(&request.paths)
    };
    let outcomes = outcomes.map_err(|error| QueryError::CannotStartThread(error.to_string()))?;
    for (index, outcome) in (0..).zip(outcomes) {
        if !request.paths.is_empty() && !matches!(outcome, Measurement::Absent) {
            listing.found_path_indexes.insert(index);
        }
        match outcome {
            Measurement::Measured(file_system) => listing.file_systems.push(*file_system),
            Measurement::Failed(problem) => listing.problems.push(problem),
            Measurement::Forbidden(point) => listing.forbidden_mount_points.push(point),
            Measurement::Absent => {}
        }
    }

    if request.paths.is_empty() {
        listing.file_systems.retain(|MountedFileSystem { mount, usage, .. }| {
            usage.size > 0 && (request.includes_all || !is_image_by_its_figures(mount, usage))
        });
        listing.file_systems.sort_by(|left, right| {
            preference_order(&left.mount).cmp(&preference_order(&right.mount))
        });
        merge_root_overlay_with_its_disk(&mut listing.file_systems);
    }
    listing.file_systems = merge_repeated_file_systems(listing.file_systems);
    Ok(listing)
}

/// Groups the visible mounts by their device, with the best name for each file system first. The
/// mount table gives all subvolumes of a btrfs the same device.
fn mounts_by_device(mount_table: &MountTable) -> IndexMap<String, Vec<Mount>> {
    let mut mounts: Vec<&Mount> = mount_table.visible_mounts().collect();
    mounts.sort_by_key(|mount| preference_order(mount));
    let mut by_device: IndexMap<String, Vec<Mount>> = IndexMap::new();
    for mount in mounts {
        by_device.entry(mount.device.clone()).or_default().push(mount.clone());
    }
    by_device
}

/// Orders mounts by how well they name their file system. The root directory is best, then a mount
/// of the whole file system rather than of a part, and then the shortest path.
fn preference_order(mount: &Mount) -> impl Ord + '_ {
    let is_part = mount.root_in_file_system != b"/" && mount.mount_point != b"/";
    (is_part, mount.mount_point.len(), &mount.mount_point)
}

/// Makes one file system of a container's root and the disk that holds it, which the container also
/// sees at its volumes and at files such as `/etc/hosts`. An overlay reports the figures of that
/// disk, and nothing else that a container can see connects the two.
fn merge_root_overlay_with_its_disk(file_systems: &mut Vec<MountedFileSystem>) {
    let Some((root, others)) = file_systems.split_first() else { return };
    if root.mount.mount_point != b"/" || !is_overlay(&root.mount) {
        return;
    }
    let is_its_disk = |other: &MountedFileSystem| {
        other.mount.is_local_disk() && have_same_figures(&root.usage, &other.usage)
    };
    if let Some(position) = others.iter().position(is_its_disk) {
        let disk = file_systems.remove(position + 1);
        file_systems[0].absorb(disk);
    }
}

/// Keeps the first of the entries that are one file system, such as two mounts of one export.
fn merge_repeated_file_systems(file_systems: Vec<MountedFileSystem>) -> Vec<MountedFileSystem> {
    let identities: Vec<FileSystemIdentity> = file_systems
        .iter()
        .map(|file_system| FileSystemIdentity::new(&file_system.mounts, file_system.usage))
        .collect();
    let groups = group_by_file_system(&identities.iter().collect::<Vec<_>>());
    let mut merged: IndexMap<usize, MountedFileSystem> = IndexMap::new();
    for (group, file_system) in groups.into_iter().zip(file_systems) {
        match merged.get_mut(&group) {
            Some(first) if first.mounts.iter().any(|mount| mount.id == file_system.mount.id) => {}
            Some(first) => first.absorb(file_system),
            None => drop(merged.insert(group, file_system)),
        }
    }
    merged.into_values().collect()
}

/// What came of the attempt to measure one device or one path.
enum Measurement {
    Measured(Box<MountedFileSystem>),
    Failed(PathProblem),
    /// This process may not reach this mount point, nor any other of the same file system.
    Forbidden(Vec<u8>),
    /// It does not exist, or the viewer may not know of it.
    Absent,
}

impl Measurement {
    fn failure(path: &[u8], error: &MountAccessError) -> Self {
        Self::Failed(PathProblem { path: path.to_vec(), reason: error.to_string() })
    }
}

/// What the threads of one listing share.
struct FileSystemLister {
    mount_table: Arc<MountTable>,
    mounts_by_device: IndexMap<String, Vec<Mount>>,
    viewer: Option<Arc<QueryingUser>>,
    deadline: Instant,
}

impl FileSystemLister {
    fn measure_all_devices(
        self: &Arc<Self>,
        is_wanted: MountFilter<'_>,
    ) -> io::Result<Vec<Measurement>> {
        let mut calls = Vec::new();
        for mounts in self.mounts_by_device.values() {
            let mut mounts = mounts.clone();
            mounts.retain(|mount| is_wanted(mount, &self.mount_table));
            if mounts.is_empty() {
                continue;
            }
            // A viewer learns of a mount that hangs only once it is known that they may reach it.
            let if_late = match self.viewer {
                Some(_) => Measurement::Absent,
                None => {
                    Measurement::failure(&mounts[0].mount_point, &MountAccessError::NotResponding)
                }
            };
            let lister = self.clone();
            let call = move |if_late: &ProvisionalResult<Measurement>| {
                lister.measure_device(&mounts, if_late)
            };
            calls.push((if_late, call));
        }
        run_concurrently(calls, self.deadline)
    }

    fn measure_paths(self: &Arc<Self>, paths: &[Vec<u8>]) -> io::Result<Vec<Measurement>> {
        let mut calls = Vec::new();
        for path in paths {
            let if_late = Measurement::failure(path, &MountAccessError::NotResponding);
            let path = path.clone();
            let lister = self.clone();
            let call = move |_: &ProvisionalResult<Measurement>| lister.measure_path(&path);
            calls.push((if_late, call));
        }
        run_concurrently(calls, self.deadline)
    }

    fn path_lookup(&self) -> PathLookup<'_> {
        PathLookup {
            mount_table: &self.mount_table,
            viewer: self.viewer.as_deref(),
            deadline: self.deadline,
        }
    }

    /// Measures a file system at the first of its mounts that the viewer may reach.
    fn measure_device(
        &self,
        mounts: &[Mount],
        if_late: &ProvisionalResult<Measurement>,
    ) -> Measurement {
        let mut outcome = Measurement::Absent;
        for mount in mounts {
            if self.path_lookup().check_viewer_may_reach(mount).is_err() {
                continue;
            }
            if_late.set(Measurement::failure(&mount.mount_point, &MountAccessError::NotResponding));
            match self.measure_mount(mount) {
                Ok(file_system) => return Measurement::Measured(Box::new(file_system)),
                Err(error) if error.is_permission_denied() => {
                    outcome = Measurement::Forbidden(mount.mount_point.clone());
                }
                // It has been unmounted or covered since the mount table was read.
                Err(MountAccessError::MountsChanged) => {}
                Err(error) if error.is_not_found() => {}
                Err(error) => return Measurement::failure(&mount.mount_point, &error),
            }
        }
        outcome
    }

    fn measure_path(&self, path: &[u8]) -> Measurement {
        let lookup = self.path_lookup();
        let measured = lookup.mount_holding(path).and_then(|mount| {
            lookup.check_viewer_may_use_fuse(mount)?;
            self.measure_mount(mount)
        });
        match measured {
            Ok(file_system) => Measurement::Measured(Box::new(file_system)),
            Err(error) if error.is_not_found() => Measurement::Absent,
            Err(error) => Measurement::failure(path, &error),
        }
    }

    fn measure_mount(&self, mount: &Mount) -> Result<MountedFileSystem, MountAccessError> {
        let (usage, id_on_disk) = call_on_mount(mount, self.deadline, || read_figures(mount))??;
        let mounts = self.mounts_by_device.get(&mount.device).cloned().unwrap_or_default();
        let best_mount = mounts.first().unwrap_or(mount);
        let persistent_id = id_on_disk.unwrap_or_else(|| id_from_mount_table(best_mount));
        Ok(MountedFileSystem { mount: mount.clone(), mounts, usage, persistent_id })
    }
}

/// Returns the figures of a mount's file system, and the id on its disk if it has one.
fn read_figures(mount: &Mount) -> Result<(FileSystemUsage, Option<String>), MountAccessError> {
    // Opening with `O_PATH` does not trigger an automount, should this one have just expired.
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let opened = rustix::fs::open(mount.mount_point.as_slice(), flags, Mode::empty())?;

    // Kernels before 5.8 do not say which mount a file is on, and then the table must be trusted.
    let cached = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    if let Ok(status) = rustix::fs::statx(&opened, "", cached, StatxFlags::MNT_ID)
        && status.stx_mask & StatxFlags::MNT_ID.bits() != 0
        && status.stx_mnt_id != mount.id
    {
        return Err(MountAccessError::MountsChanged);
    }
    let figures = rustix::fs::fstatvfs(&opened)?;
    Ok((FileSystemUsage::from_statvfs(&figures), read_id_on_disk(mount, &opened, &figures)))
}
