//! Reads one directory for a plan, making no more system calls than the plan needs.
//!
//! A thread reads a directory with its [`DirReader`] in these steps:
//!
//! 1. [`DirReader::emit_own_row_and_open`] emits the directory's own row, and opens it.
//! 2. [`DirReader::read_batch`] lists the next few thousand names.
//! 3. [`DirReader::classify_batch`] picks out the subdirectories and the entries that may be rows.
//! 4. [`DirReader::fetch_attributes`] calls `stat` on those entries.
//! 5. [`DirReader::emit_rows`] passes on the entries that match. Steps 2 to 5 repeat.
//! 6. [`DirReader::emit_deferred_dir_row`] emits the directory's own row if it had to wait for an `EXISTS`.

use std::ffi::{CStr, CString};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::file_tree::listing::DirListingItem;
use super::thread_pool::OPEN_FILE_LIMIT;
use super::watchdog::ThreadHeartbeat;
use super::{
    DirListing, DirLocation, FileTree, ReadDirStatus, StartDir, WalkBoundary, WalkContext,
    boundary_at, has_vanished,
};
use crate::base::path;
use crate::query::{AttributeMask, Entry, EntryKind, InodeAttributes};

/// How many names a thread lists before it processes them, and offers the rest of the directory to
/// other threads.
const NAMES_PER_BATCH: usize = 4096;

/// The number of directories that all walks in this process hold open.
static OPEN_DIR_COUNT: AtomicUsize = AtomicUsize::new(0);

/// Returns whether another directory may be kept open for later use. If not, it has to be reopened
/// by its path.
pub fn may_keep_dir_open() -> bool {
    OPEN_DIR_COUNT.load(Relaxed) < (*OPEN_FILE_LIMIT / 4).min(256)
}

/// An open directory, which counts against the process-wide limit of [`may_keep_dir_open`].
pub struct DirHandle<T: FileTree>(T::Dir);

impl<T: FileTree> DirHandle<T> {
    fn new(dir: T::Dir) -> Self {
        OPEN_DIR_COUNT.fetch_add(1, Relaxed);
        Self(dir)
    }
}

impl<T: FileTree> Drop for DirHandle<T> {
    fn drop(&mut self) {
        OPEN_DIR_COUNT.fetch_sub(1, Relaxed);
    }
}

/// An open directory that is being read, with the state of its `EXISTS` conditions.
pub struct DirVisit<T: FileTree> {
    pub location: Arc<DirLocation>,
    pub handle: Arc<DirHandle<T>>,
    /// The directory's own attributes, while its row waits for the result of the plan's `EXISTS`
    /// conditions.
    deferred_row_attributes: Option<Box<InodeAttributes>>,
    /// A bit for each `EXISTS` condition that some entry of the directory has satisfied.
    satisfied_exists_mask: u64,
    /// Whether an error has been reported. A directory is reported once, however many of its
    /// entries fail.
    has_reported_error: Arc<AtomicBool>,
}

impl<T: FileTree> DirVisit<T> {
    fn new(location: Arc<DirLocation>, handle: DirHandle<T>) -> Self {
        Self {
            location,
            handle: Arc::new(handle),
            deferred_row_attributes: None,
            satisfied_exists_mask: 0,
            has_reported_error: Arc::default(),
        }
    }

    /// Returns a second visit with which another thread can read the rest of the directory. Returns
    /// `None` if this visit must see every entry itself, to evaluate `EXISTS`.
    pub fn fork_for_another_thread(&self) -> Option<Self> {
        if self.deferred_row_attributes.is_some() {
            return None;
        }
        Some(Self {
            location: self.location.clone(),
            handle: self.handle.clone(),
            deferred_row_attributes: None,
            satisfied_exists_mask: 0,
            has_reported_error: self.has_reported_error.clone(),
        })
    }

    /// Returns the attributes that must be fetched for this directory's entries.
    fn required_attributes(&self, context: &WalkContext<T>) -> AttributeMask {
        if self.deferred_row_attributes.is_some() {
            context.selector.required_subquery_attributes()
        } else {
            context.selector.required_attributes()
        }
    }

    fn stat(
        &self,
        context: &WalkContext<T>,
        heartbeat: &ThreadHeartbeat,
        name: &CStr,
        dir: &[u8],
    ) -> Option<(EntryKind, InodeAttributes)> {
        let found = heartbeat.run_monitored_syscall(|| {
            context.tree.stat(Some(&self.handle.0), name, self.required_attributes(context))
        });
        found.inspect_err(|error| self.report_error(context, dir, error)).ok()
    }

    fn report_error(&self, context: &WalkContext<T>, dir: &[u8], error: &io::Error) {
        if error.kind() != io::ErrorKind::NotFound && !self.has_reported_error.swap(true, Relaxed) {
            context.report_error(dir, error);
        }
    }
}

/// A callback that receives each row that a [`DirReader`] finds.
pub type RowSink<'a> = &'a mut dyn FnMut(&Entry<'_>);

/// An entry of the current batch whose kind and attributes are known.
struct FetchedEntry {
    item: DirListingItem,
    kind: EntryKind,
    attributes: InodeAttributes,
}

/// Reads directories one batch at a time. Each thread has one, and reuses its buffers.
#[derive(Default)]
pub struct DirReader {
    current_dir_path: Vec<u8>,
    child_path_buffer: ChildPath,
    listing: DirListing,
    /// The entries of the current batch whose attributes have yet to be fetched.
    entries_to_stat: Vec<DirListingItem>,
    fetched_entries: Vec<FetchedEntry>,
    /// The subdirectories that [`Self::classify_batch`] has found. The caller takes them from here.
    pub subdirs: Vec<Arc<DirLocation>>,
}

impl DirReader {
    /// Emits the row of the entry at `location` itself, and opens it if it is a directory that may
    /// hold rows. Pass no `sink` if its row was already emitted and its file system checked.
    pub fn emit_own_row_and_open<T: FileTree>(
        &mut self,
        context: &WalkContext<T>,
        heartbeat: &ThreadHeartbeat,
        location: Arc<DirLocation>,
        parent: Option<Arc<DirHandle<T>>>,
        sink: Option<RowSink<'_>>,
    ) -> Option<DirVisit<T>> {
        self.set_current_dir(&location, heartbeat);
        let start = &location.start_dir;
        let selector = &context.selector;
        let kind = if location.parent().is_some() { EntryKind::Dir } else { start.kind };
        let no_attributes = InodeAttributes::default();
        let name_offset = path::file_name_offset(&self.current_dir_path);
        let row = Entry {
            node: &context.node_name,
            path: &self.current_dir_path,
            name_offset,
            depth_below_query_root: location.depth,
            kind,
            attributes: &no_attributes,
            matched_subqueries_mask: 0,
        };
        let is_row = sink.is_some() && selector.passes_name_conditions(&row);
        let row_waits_for_exists = is_row && selector.all_subqueries_mask() != 0;
        let is_entered = kind == EntryKind::Dir
            && (row_waits_for_exists
                || selector.may_select_below(&self.current_dir_path, location.depth));
        if !is_row && !is_entered {
            return None;
        }

        let report_error = |error: &io::Error| context.report_error(&self.current_dir_path, error);
        let (parent, name) = match (parent, location.parent()) {
            (Some(parent), _) => (Some(parent), location.name()),
            (None, Some(parent_location)) => {
                let reopened = heartbeat.run_monitored_syscall(|| {
                    context.tree.open(None, &parent_location.real_path())
                });
                let reopened = reopened.inspect_err(report_error).ok()?;
                (Some(Arc::new(DirHandle::new(reopened))), location.name())
            }
            (None, None) => (None, &start.real_path[..]),
        };
        let base = parent.as_ref().map(|parent| &parent.0);

        let fields = if is_row { selector.required_attributes() } else { AttributeMask::NONE };
        let must_check_device = sink.is_some() && !start.are_all_boundaries_mounts;
        let mut attributes = no_attributes;
        if !fields.is_empty() || must_check_device {
            if !context.try_reserve_stat() {
                return None;
            }
            context.entries_statted.fetch_add(1, Relaxed);
            let found = heartbeat
                .run_monitored_syscall(|| context.tree.stat(base, &CString::new(name)?, fields));
            let (found_kind, found_attributes) = found.inspect_err(report_error).ok()?;
            attributes = found_attributes;
            let row = Entry { attributes: &attributes, ..row };
            if found_kind != kind
                || detect_and_report_boundary(context, heartbeat, start, base, &row)
            {
                return None;
            }
        }

        let mut dir = None;
        if is_entered {
            match heartbeat.run_monitored_syscall(|| context.tree.open(base, name)) {
                Ok(opened) => dir = Some(opened),
                Err(error) if has_vanished(&error) => return None,
                // A directory that cannot be read still has its own row.
                Err(error) => report_error(&error),
            }
        }
        let row = Entry { attributes: &attributes, ..row };
        let is_row_deferred = row_waits_for_exists && dir.is_some();
        if let Some(sink) = sink
            && is_row
            && !is_row_deferred
            && selector.passes_attribute_conditions(&row)
        {
            sink(&row);
        }
        let mut visit = DirVisit::new(location, DirHandle::new(dir?));
        visit.deferred_row_attributes = row_waits_for_exists.then(|| Box::new(attributes));
        context.dirs_read.fetch_add(1, Relaxed);
        Some(visit)
    }

    /// Opens a directory again, to fetch the attributes of entries that were listed earlier.
    pub fn reopen<T: FileTree>(
        &mut self,
        context: &WalkContext<T>,
        heartbeat: &ThreadHeartbeat,
        location: Arc<DirLocation>,
    ) -> io::Result<DirVisit<T>> {
        self.set_current_dir(&location, heartbeat);
        let dir =
            heartbeat.run_monitored_syscall(|| context.tree.open(None, &location.real_path()))?;
        Ok(DirVisit::new(location, DirHandle::new(dir)))
    }

    /// Fetches the attributes of one entry. Returns `None` if it was deleted, has changed its kind,
    /// or is the top of another file system.
    pub fn stat_entry<T: FileTree>(
        &mut self,
        context: &WalkContext<T>,
        heartbeat: &ThreadHeartbeat,
        visit: &DirVisit<T>,
        name: &[u8],
        kind: EntryKind,
        fields: AttributeMask,
    ) -> Option<InodeAttributes> {
        self.child_path_buffer.set_name(name);
        self.child_path_buffer.path.push(0);
        let name = CStr::from_bytes_with_nul(
            &self.child_path_buffer.path[self.child_path_buffer.name_offset..],
        )
        .ok()?;
        if !context.try_reserve_stat() {
            return None;
        }
        context.entries_statted.fetch_add(1, Relaxed);
        let found = heartbeat
            .run_monitored_syscall(|| context.tree.stat(Some(&visit.handle.0), name, fields));
        let (found_kind, attributes) =
            found.inspect_err(|error| context.report_error_once(&visit.location, error)).ok()?;
        self.child_path_buffer.path.pop();
        let row = self.child_path_buffer.entry(&context.node_name, kind, &attributes);
        let is_left_out = found_kind != kind
            || detect_and_report_boundary(
                context,
                heartbeat,
                &visit.location.start_dir,
                Some(&visit.handle.0),
                &row,
            );
        (!is_left_out).then_some(attributes)
    }

    /// Builds the row for an entry of the current directory.
    pub fn child_row<'a, T: FileTree>(
        &'a mut self,
        context: &'a WalkContext<T>,
        name: &[u8],
        kind: EntryKind,
        attributes: &'a InodeAttributes,
    ) -> Entry<'a> {
        self.child_path_buffer.set_name(name);
        self.child_path_buffer.entry(&context.node_name, kind, attributes)
    }

    /// Returns the number of names in the last batch.
    pub fn batch_name_count(&self) -> usize {
        self.listing.items().len()
    }

    /// Returns the number of entries in the last batch whose attributes have yet to be fetched.
    pub fn unfetched_count(&self) -> usize {
        self.entries_to_stat.len()
    }

    /// Passes the unfetched entries to `sink` without their attributes, so that sampling can choose
    /// later which to fetch.
    pub fn emit_unfetched<T: FileTree>(&mut self, context: &WalkContext<T>, sink: RowSink<'_>) {
        let no_attributes = InodeAttributes::default();
        for item in self.entries_to_stat.drain(..) {
            self.child_path_buffer.set_name(self.listing.name(&item));
            sink(&self.child_path_buffer.entry(
                &context.node_name,
                item.kind.unwrap_or(EntryKind::File),
                &no_attributes,
            ));
        }
    }

    /// Points the reader at a directory, which another thread may have opened.
    pub fn set_current_dir(&mut self, location: &DirLocation, heartbeat: &ThreadHeartbeat) {
        location.write_display_path(&mut self.current_dir_path);
        self.child_path_buffer.set_parent(&self.current_dir_path, location.depth);
        heartbeat.set_location(&location.start_dir.failure_domain, &self.current_dir_path);
    }

    /// Lists the next batch of names, and returns whether the directory has more.
    pub fn read_batch<T: FileTree>(
        &mut self,
        context: &WalkContext<T>,
        heartbeat: &ThreadHeartbeat,
        visit: &DirVisit<T>,
    ) -> ReadDirStatus {
        self.listing.clear();
        while self.listing.items().len() < NAMES_PER_BATCH {
            let status = heartbeat.run_monitored_syscall(|| {
                context.tree.read(&visit.handle.0, &visit.location.start_dir, &mut self.listing)
            });
            match status {
                Ok(ReadDirStatus::More) => {}
                Ok(ReadDirStatus::Done) => return ReadDirStatus::Done,
                Err(error) => {
                    visit.report_error(context, &self.current_dir_path, &error);
                    return ReadDirStatus::Done;
                }
            }
        }
        ReadDirStatus::More
    }

    /// Sorts the names just listed into subdirectories, entries that may be rows, and entries to
    /// ignore.
    pub fn classify_batch<T: FileTree>(
        &mut self,
        context: &WalkContext<T>,
        heartbeat: &ThreadHeartbeat,
        visit: &DirVisit<T>,
    ) {
        let selector = &context.selector;
        let needs_attributes = !visit.required_attributes(context).is_empty();
        if needs_attributes {
            self.listing.sort_by_inode();
        }
        let skipped_names =
            visit.location.start_dir.skipped_names_by_dir.get(&self.current_dir_path);
        let no_attributes = InodeAttributes::default();
        self.entries_to_stat.clear();
        self.fetched_entries.clear();
        for item in self.listing.items() {
            let name = self.listing.name(item);
            self.child_path_buffer.set_name(name);
            let is_skipped =
                skipped_names.is_some_and(|names| names.iter().any(|skipped| skipped == name));
            if is_skipped
                || context
                    .excludes
                    .iter()
                    .any(|pattern| pattern.matches(&self.child_path_buffer.path, name))
            {
                continue;
            }
            let (kind, attributes) = match item.kind {
                Some(kind) => (kind, (!needs_attributes).then_some(no_attributes)),
                None if !context.try_reserve_stat() => continue,
                None => {
                    context.entries_statted.fetch_add(1, Relaxed);
                    let found = visit.stat(
                        context,
                        heartbeat,
                        self.listing.c_name(item),
                        &self.current_dir_path,
                    );
                    let Some((kind, attributes)) = found else { continue };
                    (kind, Some(attributes))
                }
            };
            if kind == EntryKind::Dir {
                if let Some(boundary) = visit
                    .location
                    .start_dir
                    .snapshot_dir_boundary_by_name(&self.child_path_buffer.path)
                {
                    context.report_not_entered(
                        boundary.to_problem(&self.child_path_buffer.path),
                        self.child_path_buffer.depth,
                    );
                    continue;
                }
                self.subdirs.push(visit.location.child(name));
            }
            let entry = self.child_path_buffer.entry(&context.node_name, kind, &no_attributes);
            let is_wanted = match visit.deferred_row_attributes {
                Some(_) => {
                    selector.subqueries_matching_name(&entry, !visit.satisfied_exists_mask) != 0
                }
                None => kind != EntryKind::Dir && selector.passes_name_conditions(&entry),
            };
            if !is_wanted {
                continue;
            }
            match attributes {
                Some(attributes) => {
                    self.fetched_entries.push(FetchedEntry { item: *item, kind, attributes })
                }
                None => self.entries_to_stat.push(*item),
            }
        }
    }

    /// Fetches the attributes of the entries that may be rows, or that may satisfy an `EXISTS`.
    pub fn fetch_attributes<T: FileTree>(
        &mut self,
        context: &WalkContext<T>,
        heartbeat: &ThreadHeartbeat,
        visit: &mut DirVisit<T>,
    ) {
        let mut stat_count = 0;
        while stat_count < self.entries_to_stat.len()
            && !self.evaluate_subqueries(context, visit)
            && context.try_reserve_stat()
        {
            let item = self.entries_to_stat[stat_count];
            stat_count += 1;
            match visit.stat(context, heartbeat, self.listing.c_name(&item), &self.current_dir_path)
            {
                // An entry whose kind has changed is not the entry that was listed, so it is
                // dropped.
                Some((kind, attributes)) if Some(kind) == item.kind => {
                    self.fetched_entries.push(FetchedEntry { item, kind, attributes });
                }
                _ => {}
            }
        }
        self.evaluate_subqueries(context, visit);
        context.entries_statted.fetch_add(stat_count as u64, Relaxed);
    }

    /// Tests the entries fetched so far against the plan's `EXISTS` conditions, and returns whether
    /// every condition has found a match. Returns false if the directory's row is not waiting on
    /// any.
    fn evaluate_subqueries<T: FileTree>(
        &mut self,
        context: &WalkContext<T>,
        visit: &mut DirVisit<T>,
    ) -> bool {
        if visit.deferred_row_attributes.is_none() {
            return false;
        }
        for FetchedEntry { item, kind, attributes } in self.fetched_entries.drain(..) {
            self.child_path_buffer.set_name(self.listing.name(&item));
            let entry = self.child_path_buffer.entry(&context.node_name, kind, &attributes);
            let name_matches =
                context.selector.subqueries_matching_name(&entry, !visit.satisfied_exists_mask);
            visit.satisfied_exists_mask |=
                context.selector.subqueries_matching_attributes(&entry, name_matches);
        }
        visit.satisfied_exists_mask == context.selector.all_subqueries_mask()
    }

    /// Passes the fetched entries that match the plan to `sink`. It makes no system call, so it
    /// cannot hang.
    pub fn emit_rows<T: FileTree>(&mut self, context: &WalkContext<T>, sink: RowSink<'_>) {
        for FetchedEntry { item, kind, attributes } in &self.fetched_entries {
            self.child_path_buffer.set_name(self.listing.name(item));
            let entry = self.child_path_buffer.entry(&context.node_name, *kind, attributes);
            if context.selector.passes_attribute_conditions(&entry) {
                sink(&entry);
            }
        }
    }

    /// Emits the directory's own row if it was waiting on `EXISTS`. Call this once the whole
    /// directory has been read.
    pub fn emit_deferred_dir_row<T: FileTree>(
        &mut self,
        context: &WalkContext<T>,
        visit: &DirVisit<T>,
        sink: RowSink<'_>,
    ) {
        let Some(attributes) = &visit.deferred_row_attributes else { return };
        // If the limit on `stat` calls kept an `EXISTS` from being tested on every entry, its
        // result is unknown.
        if context.has_hit_stat_limit() {
            return;
        }
        let row = Entry {
            node: &context.node_name,
            path: &self.current_dir_path,
            name_offset: path::file_name_offset(&self.current_dir_path),
            depth_below_query_root: visit.location.depth,
            kind: EntryKind::Dir,
            attributes,
            matched_subqueries_mask: visit.satisfied_exists_mask,
        };
        if context.selector.passes_attribute_conditions(&row) {
            sink(&row);
        }
    }
}

/// Returns whether the entry is a directory that must not be entered, and if so adds it to the
/// report.
fn detect_and_report_boundary<T: FileTree>(
    context: &WalkContext<T>,
    heartbeat: &ThreadHeartbeat,
    start: &StartDir,
    parent: Option<&T::Dir>,
    entry: &Entry<'_>,
) -> bool {
    if entry.kind != EntryKind::Dir || entry.attributes.device == start.device {
        return false;
    }
    let boundary = match parent {
        Some(parent) => heartbeat.run_monitored_syscall(|| {
            boundary_at(&context.tree, start, parent, entry.path, entry.attributes)
        }),
        // Something has been mounted on the start path itself since it was located.
        None => Ok(Some(WalkBoundary::OtherFileSystem)),
    };
    match boundary {
        Ok(None) => return false,
        Ok(Some(boundary)) => context
            .report_not_entered(boundary.to_problem(entry.path), entry.depth_below_query_root),
        Err(error) => context.report_error(entry.path, &error),
    }
    true
}

/// A buffer with the full path of one entry of the current directory. Only the last name is
/// rewritten from entry to entry.
#[derive(Default)]
struct ChildPath {
    path: Vec<u8>,
    name_offset: usize,
    depth: u32,
}

impl ChildPath {
    fn set_parent(&mut self, dir: &[u8], dir_depth: u32) {
        dir.clone_into(&mut self.path);
        self.name_offset = path::push(&mut self.path, b".");
        self.depth = dir_depth + 1;
    }

    fn set_name(&mut self, name: &[u8]) {
        self.path.truncate(self.name_offset);
        self.path.extend_from_slice(name);
    }

    fn entry<'a>(
        &'a self,
        node: &'a str,
        kind: EntryKind,
        attributes: &'a InodeAttributes,
    ) -> Entry<'a> {
        let Self { name_offset, depth, .. } = *self;
        Entry {
            node,
            path: &self.path,
            name_offset,
            depth_below_query_root: depth,
            kind,
            attributes,
            matched_subqueries_mask: 0,
        }
    }
}
