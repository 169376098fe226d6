//! Scans all processes for the files that they hold, and merges the references to each file.
//!
//! The scan has three stages: list the references in `/proc`, measure and locate the file behind
//! each, and describe the processes that hold a selected file. Any of these calls can hang on a
//! dead mount, so all of them run through [`map_with_timeout`].

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::file_status::{FileId, FileStatus, id_at_path, open_handle};
use super::gaps::ScanGaps;
use super::locator::{FileLocation, FileLocator, FileToLocate};
use super::process::{Process, ProcessDir, list_numbered_entries};
use super::references::{
    DELETED_SUFFIX, DescriptorInfo, FileReference, FileSelection, Mapping, ReferenceKind,
    descriptor_references, mapping_references, read_link,
};
use super::timed_steps::map_with_timeout;
use crate::base::path;
use crate::engine::walk::{MountTable, QueryingUser};

/// The most descriptors that one step reads, so that a process with a million does not seem hung.
const DESCRIPTORS_PER_STEP: usize = 1024;
/// What stands for a path that the kernel cannot show.
const TOO_LONG_PATH: &[u8] = b"(a path of over 4096 bytes)";

/// The files that a scan has found, in the order of their identities.
#[derive(Debug, Default)]
pub struct OpenFileScan {
    pub files: Vec<OpenFile>,
    pub gaps: ScanGaps,
}

/// A regular file that at least one process holds.
#[derive(Clone, Debug)]
pub struct OpenFile {
    pub status: FileStatus,
    /// The device, as the mount table gives it, of the file system that stores the file's blocks.
    pub file_system_device: u64,
    /// The path that the file has or last had. It is the first of `local_paths` if there is one,
    /// and otherwise `path_in_process`.
    pub path: Vec<u8>,
    /// The path in the mount namespace of the process that was first found to hold the file.
    pub path_in_process: Vec<u8>,
    /// Every path on this machine that leads or led to the file through some mount.
    pub local_paths: Vec<Vec<u8>>,
    /// The processes that hold the file, each once, in the order of their ids.
    pub holders: Vec<Holder>,
    /// A link in `/proc` through which the file can be opened while its holder keeps it.
    pub proc_link: String,
    /// Whether the file was opened through an overlay, which gives it an identity of its own.
    pub is_on_overlay: bool,
}

/// A process that holds a file.
#[derive(Clone, Debug)]
pub struct Holder {
    pub process: Arc<Process>,
    /// One of its descriptors for the file, or `None` if it has only mapped the file.
    pub descriptor: Option<u32>,
}

/// Returns the selected files that processes hold. With a `viewer`, only the processes that this
/// user could inspect themselves are read, and the gaps say nothing of the others.
pub fn scan_open_files(
    selection: FileSelection,
    viewer: Option<&QueryingUser>,
    must_stop: &dyn Fn() -> bool,
) -> OpenFileScan {
    let only_uid = match viewer {
        Some(QueryingUser { uid: None, .. }) => return OpenFileScan::default(),
        Some(viewer) => viewer.uid,
        None => None,
    };
    let mounts = MountTable::read().unwrap_or_default();
    let gaps = ScanGaps::of_proc_mount(&mounts);
    let locator = Arc::new(FileLocator::new(mounts));
    let mut scanner = Scanner { selection, only_uid, must_stop, locator, gaps };
    let references = scanner.list_references();
    let measured = scanner.measure(references);
    let files = scanner.merge_by_file(measured);
    OpenFileScan { files, gaps: scanner.gaps }
}

struct Scanner<'a> {
    selection: FileSelection,
    /// The user to whose processes the scan is limited.
    only_uid: Option<u32>,
    must_stop: &'a dyn Fn() -> bool,
    locator: Arc<FileLocator>,
    gaps: ScanGaps,
}

/// A part of the references of a process, which one step lists.
enum ReferenceBatch {
    Descriptors(Vec<u32>),
    Mappings,
}

/// A selected file, as one reference shows it.
#[derive(Clone)]
struct MeasuredReference {
    process: ProcessDir,
    descriptor: Option<u32>,
    /// The file, which has no holders yet.
    file: OpenFile,
}

impl Scanner<'_> {
    fn map_steps<Item: Send + 'static, Output: Send + 'static>(
        &mut self,
        items: Vec<Item>,
        group_of: fn(&Item) -> u64,
        step: impl Fn(Item) -> Output + Send + Sync + 'static,
    ) -> Vec<Output> {
        let steps = map_with_timeout(items, group_of, self.must_stop, step);
        self.gaps.is_cut_short |= steps.skipped_count > 0;
        steps.outputs
    }

    fn list_references(&mut self) -> Vec<FileReference> {
        let pids = list_numbered_entries("/proc").unwrap_or_else(|error| {
            self.gaps.listing_error = Some(error.to_string());
            Vec::new()
        });
        // Any error other than a refusal means that the process has exited.
        let is_refusal = |error: &io::Error| error.kind() == io::ErrorKind::PermissionDenied;
        let mut denied_pids = HashSet::default();

        let only_uid = self.only_uid;
        let list_descriptors = move |pid: u32| {
            let process = ProcessDir::find(pid)?;
            let is_visible = only_uid.is_none_or(|uid| process.is_inspectable_by(uid));
            is_visible.then(|| (process, list_numbered_entries(&format!("{}/fd", process.path()))))
        };
        let listings = self.map_steps(pids, |&pid| pid.into(), list_descriptors);
        let mut batches = Vec::new();
        for (process, listing) in listings.into_iter().flatten() {
            match listing {
                Ok(numbers) => {
                    for chunk in numbers.chunks(DESCRIPTORS_PER_STEP) {
                        batches.push((process, ReferenceBatch::Descriptors(chunk.to_vec())));
                    }
                    batches.push((process, ReferenceBatch::Mappings));
                }
                Err(error) if is_refusal(&error) => _ = denied_pids.insert(process.pid),
                Err(_) => {}
            }
        }

        let selection = self.selection;
        let list_batch = move |(process, batch): (ProcessDir, ReferenceBatch)| {
            let references = match batch {
                ReferenceBatch::Descriptors(numbers) => {
                    descriptor_references(process, &numbers, selection)
                }
                ReferenceBatch::Mappings => mapping_references(process, selection),
            };
            (process.pid, references)
        };
        let mut references = Vec::new();
        for (pid, listed) in self.map_steps(batches, |batch| batch.0.pid.into(), list_batch) {
            match listed {
                Ok(listed) => references.extend(listed),
                Err(error) if is_refusal(&error) => _ = denied_pids.insert(pid),
                Err(_) => {}
            }
        }
        self.gaps.denied_process_count = denied_pids.len();
        references
    }

    fn measure(&mut self, mut references: Vec<FileReference>) -> Vec<MeasuredReference> {
        // The mounts that are most likely to hang come last, so that they cost no other files.
        references.sort_by_key(|reference| self.locator.is_remote_mount(reference.mount_key));
        let locator = self.locator.clone();
        let selection = self.selection;
        let measure_one = move |reference: FileReference| {
            let outcome = measure_reference(&reference, selection, &locator);
            (reference, outcome)
        };
        let outcomes = self.map_steps(references, |reference| reference.mount_key, measure_one);

        let mut measured = Vec::new();
        let mut denied_mappings = Vec::new();
        for (reference, outcome) in outcomes {
            match (outcome, reference.kind) {
                (Ok(found), _) => measured.extend(found),
                (Err(error), ReferenceKind::Mapping(mapping))
                    if error.kind() == io::ErrorKind::PermissionDenied =>
                {
                    denied_mappings.push((reference.process, mapping));
                }
                // The file has been closed, or is on a FUSE mount that only its user may enter.
                (Err(_), _) => {}
            }
        }
        self.add_denied_mappings(denied_mappings, &mut measured);
        measured
    }

    /// Accounts for the mappings that could not be followed. Most are of files that were measured
    /// through a descriptor, and the others are a gap.
    fn add_denied_mappings(
        &mut self,
        mappings: Vec<(ProcessDir, Mapping)>,
        measured: &mut Vec<MeasuredReference>,
    ) {
        let index_by_inode: HashMap<u64, usize> = measured
            .iter()
            .enumerate()
            .map(|(index, reference)| (reference.file.status.id.inode, index))
            .collect();
        let mut unmeasured = HashSet::default();
        for (process, mapping) in mappings {
            let same_inode = index_by_inode.get(&mapping.inode).map(|&index| &measured[index].file);
            match same_inode.filter(|file| is_mapping_of(&mapping, file)).cloned() {
                Some(file) => measured.push(MeasuredReference { process, descriptor: None, file }),
                None if self.is_anonymous_memory(&mapping) => {}
                None => _ = unmeasured.insert((mapping.device, mapping.inode)),
            }
        }
        self.gaps.unmeasured_mapped_file_count = unmeasured.len();
    }

    /// Returns whether a mapping only looks like a file, as `/memfd:x` and `/SYSV00000000` do.
    fn is_anonymous_memory(&self, mapping: &Mapping) -> bool {
        let shown_path = &mapping.shown_path;
        let has_made_up_name = path::components(shown_path).count() == 1
            || shown_path.starts_with(b"/memfd:")
            || shown_path.starts_with(b"/dev/zero");
        has_made_up_name && !self.locator.is_mounted(mapping.device)
    }

    fn merge_by_file(&mut self, measured: Vec<MeasuredReference>) -> Vec<OpenFile> {
        let dirs: HashSet<ProcessDir> =
            measured.iter().map(|reference| reference.process).collect();
        let dirs = dirs.into_iter().collect();
        let described = self.map_steps(dirs, |dir| dir.pid.into(), ProcessDir::describe);
        let mut process_by_pid = HashMap::default();
        for process in described.into_iter().flatten() {
            // The id may have passed to another user's process since the first stage.
            if self.only_uid.is_none_or(|uid| uid == process.uid) {
                process_by_pid.insert(process.pid, Arc::new(process));
            }
        }

        let mut file_by_id: BTreeMap<FileId, OpenFile> = BTreeMap::new();
        for MeasuredReference { process, descriptor, file } in measured {
            let Some(process) = process_by_pid.get(&process.pid) else { continue };
            let file = file_by_id.entry(file.status.id).or_insert(file);
            file.holders.push(Holder { process: process.clone(), descriptor });
        }
        let mut files = merge_overlay_files_into_upper_layers(file_by_id.into_values().collect());
        for file in &mut files {
            file.holders.sort_by_key(|holder| (holder.process.pid, holder.descriptor.is_none()));
            file.holders.dedup_by_key(|holder| holder.process.pid);
        }
        files
    }
}

/// Measures and locates the file behind a reference. Returns `None` if it is not a selected file.
fn measure_reference(
    reference: &FileReference,
    selection: FileSelection,
    locator: &FileLocator,
) -> io::Result<Option<MeasuredReference>> {
    let proc_link = reference.proc_link();
    let handle = open_handle(&proc_link)?;
    let Some(status) = FileStatus::of_handle(&handle)? else { return Ok(None) };
    if selection == FileSelection::Deleted && !status.is_deleted {
        return Ok(None);
    }
    let Some((path_in_process, location)) = locate(&handle, &status, reference.process, locator)?
    else {
        return Ok(None);
    };
    let file = OpenFile {
        status,
        file_system_device: location.file_system_device,
        path: location.local_paths.first().unwrap_or(&path_in_process).clone(),
        path_in_process,
        local_paths: location.local_paths,
        holders: Vec::new(),
        proc_link,
        is_on_overlay: location.is_on_overlay,
    };
    let descriptor = match reference.kind {
        ReferenceKind::Descriptor(number) => Some(number),
        ReferenceKind::Mapping(_) | ReferenceKind::Program => None,
    };
    Ok(Some(MeasuredReference { process: reference.process, descriptor, file }))
}

/// Returns the path of a file in the namespace of its process, and its place on this machine.
fn locate(
    handle: &OwnedFd,
    status: &FileStatus,
    process: ProcessDir,
    locator: &FileLocator,
) -> io::Result<Option<(Vec<u8>, FileLocation)>> {
    let number = handle.as_raw_fd();
    let mount_id = DescriptorInfo::read(&format!("/proc/self/fdinfo/{number}"))?.mount_id;
    let link = read_link(&format!("/proc/self/fd/{number}")).ok();
    let locate_at = |path: Option<&[u8]>| {
        let file = FileToLocate { handle: handle.as_fd(), id: status.id, mount_id, process, path };
        let location = locator.locate(&file)?;
        Some((path.unwrap_or(TOO_LONG_PATH).to_vec(), location))
    };
    let Some(former_path) = link.as_ref().and_then(|link| link.strip_suffix(DELETED_SUFFIX)) else {
        return Ok(locate_at(link.as_deref()));
    };
    // A file that still has a link may really have such a name, or may have lost one of several.
    if !status.is_deleted
        && let Some((path, location)) = locate_at(link.as_deref())
        && location.local_paths.iter().any(|local| id_at_path(local) == Some(status.id))
    {
        return Ok(Some((path, location)));
    }
    Ok(locate_at(Some(former_path)))
}

/// Returns whether a mapping with the file's inode number is of that file. The number alone does
/// not tell, since it is unique only within a file system or a btrfs subvolume.
fn is_mapping_of(mapping: &Mapping, file: &OpenFile) -> bool {
    let lines: Vec<&[u8]> = file.path_in_process.split(|&byte| byte == b'\n').collect();
    mapping.shown_path.starts_with(&lines.join(&b"\\012"[..]))
}

/// Merges each file that is held both through an overlay and directly in its upper layer. The two
/// have different identities, but the same path in the layer and the same time of birth.
fn merge_overlay_files_into_upper_layers(files: Vec<OpenFile>) -> Vec<OpenFile> {
    let (overlay_files, mut merged): (Vec<_>, Vec<_>) =
        files.into_iter().partition(|file| file.is_on_overlay);
    let mut index_by_path_and_birth = HashMap::default();
    for (index, file) in merged.iter().enumerate() {
        index_by_path_and_birth.insert((file.path.clone(), file.status.birth_time), index);
    }
    for file in overlay_files {
        let find_direct = |path: &Vec<u8>| {
            index_by_path_and_birth.get(&(path.clone(), file.status.birth_time)).copied()
        };
        match file.local_paths.iter().find_map(find_direct) {
            Some(index) => {
                merged[index].holders.extend(file.holders);
                merged[index].local_paths.extend(file.local_paths);
            }
            None => merged.push(file),
        }
    }
    merged.sort_by_key(|file| file.status.id);
    merged
}
