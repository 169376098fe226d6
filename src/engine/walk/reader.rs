//! Reads one directory for a plan, fetching no more than the plan needs.

use std::ffi::{CStr, CString};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::listing::Item;
use super::thread_pool::DESCRIPTORS;
use super::watchdog::Watch;
use super::{Boundary, Listing, Place, Progress, Start, Survey, Tree, boundary_at};
use crate::base::path;
use crate::query::{Attributes, Entry, Fields, Kind};

/// How many names are read before they are dealt with, and the rest offered to other threads.
const STRETCH: usize = 4096;

/// The directories that all walks in the process hold open.
static OPEN: AtomicUsize = AtomicUsize::new(0);

/// Whether another directory may be kept open for later. If not, it is found again by its path.
pub fn may_keep_open() -> bool {
    OPEN.load(Relaxed) < (*DESCRIPTORS / 4).min(256)
}

pub struct Handle<T: Tree>(T::Dir);

impl<T: Tree> Handle<T> {
    fn new(dir: T::Dir) -> Self {
        OPEN.fetch_add(1, Relaxed);
        Self(dir)
    }
}

impl<T: Tree> Drop for Handle<T> {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Relaxed);
    }
}

/// A directory that is being read.
pub struct Visit<T: Tree> {
    pub place: Arc<Place>,
    pub handle: Arc<Handle<T>>,
    /// The directory's own row, while it waits to learn what `EXISTS` finds in it.
    held_row: Option<Box<Attributes>>,
    witnessed: u64,
    /// A directory is named once, however many of its entries fail.
    has_failed: Arc<AtomicBool>,
}

impl<T: Tree> Visit<T> {
    /// A second visit to read on from here, unless this one must see every entry itself.
    pub fn fork(&self) -> Option<Self> {
        let (place, handle, has_failed) =
            (self.place.clone(), self.handle.clone(), self.has_failed.clone());
        self.held_row.is_none().then_some(Self {
            place,
            handle,
            held_row: None,
            witnessed: 0,
            has_failed,
        })
    }

    /// The attributes that are needed of this directory's entries.
    fn fields(&self, survey: &Survey<T>) -> Fields {
        if self.held_row.is_some() {
            survey.selector.probe_fields()
        } else {
            survey.selector.fields()
        }
    }

    fn stat(
        &self,
        survey: &Survey<T>,
        watch: &Watch,
        name: &CStr,
        dir: &[u8],
    ) -> Option<(Kind, Attributes)> {
        let found =
            watch.call(|| survey.tree.stat(Some(&self.handle.0), name, self.fields(survey)));
        found.inspect_err(|error| self.fail(survey, dir, error)).ok()
    }

    fn fail(&self, survey: &Survey<T>, dir: &[u8], error: &io::Error) {
        if error.kind() != io::ErrorKind::NotFound && !self.has_failed.swap(true, Relaxed) {
            survey.fail(dir, error);
        }
    }
}

/// Takes each row that a reader finds.
pub type Sink<'a> = &'a mut dyn FnMut(&Entry<'_>);

/// One thread's buffers.
#[derive(Default)]
pub struct Reader {
    path: Vec<u8>,
    child: Child,
    listing: Listing,
    /// Entries that await their attributes.
    wanted: Vec<Item>,
    fetched: Vec<(Item, Kind, Attributes)>,
    /// The subdirectories found by [`Self::sift`], for the caller to take.
    pub subdirs: Vec<Arc<Place>>,
}

impl Reader {
    /// Deals with the place itself, and opens it if there may be rows beneath it. Without a `sink`,
    /// its row and its file system are taken to have been dealt with.
    pub fn enter<T: Tree>(
        &mut self,
        survey: &Survey<T>,
        watch: &Watch,
        place: Arc<Place>,
        parent: Option<Arc<Handle<T>>>,
        sink: Option<Sink<'_>>,
    ) -> Option<Visit<T>> {
        self.go_to(&place, watch);
        let (start, selector) = (&place.start, &survey.selector);
        let kind = if place.parent().is_some() { Kind::Dir } else { start.kind };
        let unknown = Attributes::default();
        let name_offset = path::name_offset(&self.path);
        let row = Entry {
            node: &survey.node,
            path: &self.path,
            name_offset,
            depth: place.depth,
            kind,
            attributes: &unknown,
            witnessed: 0,
        };
        let is_row = sink.is_some() && selector.may_select(&row);
        let holds_row = is_row && selector.probes() != 0;
        let is_entered =
            kind == Kind::Dir && (holds_row || selector.may_select_below(&self.path, place.depth));
        if !is_row && !is_entered {
            return None;
        }

        let fail = |error: io::Error| survey.fail(&self.path, &error);
        let (parent, name) = match (parent, place.parent()) {
            (Some(parent), _) => (Some(parent), place.name()),
            (None, Some(above)) => {
                let reopened =
                    watch.call(|| survey.tree.open(None, &above.real_path())).map_err(fail).ok()?;
                (Some(Arc::new(Handle::new(reopened))), place.name())
            }
            (None, None) => (None, &start.real[..]),
        };
        let base = parent.as_ref().map(|parent| &parent.0);
        let fields = if is_row { selector.fields() } else { Fields::NONE };
        let mut attributes = unknown;
        if !fields.is_empty() || sink.is_some() && !start.has_plain_boundaries {
            if !survey.may_stat() {
                return None;
            }
            survey.entries_statted.fetch_add(1, Relaxed);
            let found = watch
                .call(|| survey.tree.stat(base, &CString::new(name)?, fields))
                .map_err(fail)
                .ok()?;
            attributes = found.1;
            let row = Entry { attributes: &attributes, ..row };
            if found.0 != kind || is_boundary(survey, watch, start, base, &row) {
                return None;
            }
        }
        let dir =
            match is_entered.then(|| watch.call(|| survey.tree.open(base, name)).map_err(fail)) {
                Some(Err(false)) => return None,
                other => other.and_then(Result::ok),
            };
        let row = Entry { attributes: &attributes, ..row };
        if let Some(sink) = sink.filter(|_| is_row && !(holds_row && dir.is_some()))
            && selector.selects(&row)
        {
            sink(&row);
        }
        let handle = Arc::new(Handle::new(dir?));
        survey.dirs_read.fetch_add(1, Relaxed);
        let held_row = holds_row.then(|| Box::new(attributes));
        Some(Visit { place, handle, held_row, witnessed: 0, has_failed: Arc::default() })
    }

    /// Opens a directory again, to look at its entries. Its names are not read again.
    pub fn revisit<T: Tree>(
        &mut self,
        survey: &Survey<T>,
        watch: &Watch,
        place: Arc<Place>,
    ) -> io::Result<Visit<T>> {
        self.go_to(&place, watch);
        let dir = watch.call(|| survey.tree.open(None, &place.real_path()))?;
        let handle = Arc::new(Handle::new(dir));
        Ok(Visit { place, handle, held_row: None, witnessed: 0, has_failed: Arc::default() })
    }

    /// The attributes of one entry, unless it has gone, changed its kind, or is another file system.
    pub fn look_at<T: Tree>(
        &mut self,
        survey: &Survey<T>,
        watch: &Watch,
        visit: &Visit<T>,
        (name, kind): (&[u8], Kind),
        fields: Fields,
    ) -> Option<Attributes> {
        self.child.rename(name);
        self.child.path.push(0);
        let name = CStr::from_bytes_with_nul(&self.child.path[self.child.name_offset..]).ok()?;
        survey.may_stat().then(|| survey.entries_statted.fetch_add(1, Relaxed))?;
        let found = watch.call(|| survey.tree.stat(Some(&visit.handle.0), name, fields));
        let (found, attributes) =
            found.inspect_err(|error| survey.fail_once(&visit.place, error)).ok()?;
        self.child.path.pop();
        let row = self.child.entry(&survey.node, kind, &attributes);
        let is_left_out = found != kind
            || is_boundary(survey, watch, &visit.place.start, Some(&visit.handle.0), &row);
        (!is_left_out).then_some(attributes)
    }

    /// An entry of the directory at hand.
    pub fn entry<'a, T: Tree>(
        &'a mut self,
        survey: &'a Survey<T>,
        (name, kind): (&[u8], Kind),
        attributes: &'a Attributes,
    ) -> Entry<'a> {
        self.child.rename(name);
        self.child.entry(&survey.node, kind, attributes)
    }

    /// How many names the last stretch had.
    pub fn listed(&self) -> usize {
        self.listing.items().len()
    }

    /// How many of them await their attributes.
    pub fn unfetched(&self) -> usize {
        self.wanted.len()
    }

    /// Passes those on without their attributes, instead of fetching them.
    pub fn postpone<T: Tree>(&mut self, survey: &Survey<T>, sink: Sink<'_>) {
        let unknown = Attributes::default();
        for item in self.wanted.drain(..) {
            self.child.rename(self.listing.name(&item));
            sink(&self.child.entry(&survey.node, item.kind.unwrap_or(Kind::File), &unknown));
        }
    }

    /// Turns to a directory that another thread may have opened.
    pub fn go_to(&mut self, place: &Place, watch: &Watch) {
        place.write_path(&mut self.path);
        self.child.move_into(&self.path, place.depth);
        watch.go_to(&place.start.area, &self.path);
    }

    /// Reads the next stretch of names.
    pub fn read<T: Tree>(
        &mut self,
        survey: &Survey<T>,
        watch: &Watch,
        visit: &Visit<T>,
    ) -> Progress {
        self.listing.clear();
        while self.listing.items().len() < STRETCH {
            match watch
                .call(|| survey.tree.read(&visit.handle.0, &visit.place.start, &mut self.listing))
            {
                Ok(Progress::More) => {}
                Ok(Progress::Done) => return Progress::Done,
                Err(error) => {
                    visit.fail(survey, &self.path, &error);
                    return Progress::Done;
                }
            }
        }
        Progress::More
    }

    /// Sorts the names just read into subdirectories, entries that may be rows, and the rest.
    pub fn sift<T: Tree>(&mut self, survey: &Survey<T>, watch: &Watch, visit: &Visit<T>) {
        let selector = &survey.selector;
        let needs_attributes = !visit.fields(survey).is_empty();
        if needs_attributes {
            self.listing.sort_by_inode();
        }
        let fences = visit.place.start.fences.get(&self.path);
        let unknown = Attributes::default();
        self.wanted.clear();
        self.fetched.clear();
        for item in self.listing.items() {
            let name = self.listing.name(item);
            self.child.rename(name);
            let is_fenced = fences.is_some_and(|fences| fences.iter().any(|fence| fence == name));
            if is_fenced
                || survey.excludes.iter().any(|pattern| pattern.matches(&self.child.path, name))
            {
                continue;
            }
            let (kind, attributes) = match item.kind {
                Some(kind) => (kind, (!needs_attributes).then_some(unknown)),
                None if !survey.may_stat() => continue,
                None => {
                    survey.entries_statted.fetch_add(1, Relaxed);
                    let Some(found) =
                        visit.stat(survey, watch, self.listing.c_name(item), &self.path)
                    else {
                        continue;
                    };
                    (found.0, Some(found.1))
                }
            };
            if kind == Kind::Dir {
                if let Some(boundary) = visit.place.start.boundary_by_name(&self.child.path) {
                    survey.leave_out(boundary.at(&self.child.path), self.child.depth);
                    continue;
                }
                self.subdirs.push(visit.place.child(name));
            }
            let entry = self.child.entry(&survey.node, kind, &unknown);
            let is_wanted = match visit.held_row {
                Some(_) => selector.may_witness(&entry, !visit.witnessed) != 0,
                None => kind != Kind::Dir && selector.may_select(&entry),
            };
            match attributes {
                Some(attributes) if is_wanted => self.fetched.push((*item, kind, attributes)),
                None if is_wanted => self.wanted.push(*item),
                _ => {}
            }
        }
    }

    /// Fetches the attributes of the entries that may be rows, or that may satisfy an `EXISTS`.
    pub fn fetch<T: Tree>(&mut self, survey: &Survey<T>, watch: &Watch, visit: &mut Visit<T>) {
        let mut statted = 0;
        while statted < self.wanted.len()
            && !self.settles_probes(survey, visit)
            && survey.may_stat()
        {
            let item = self.wanted[statted];
            statted += 1;
            match visit.stat(survey, watch, self.listing.c_name(&item), &self.path) {
                // What has been replaced by another kind of thing is no longer what was listed.
                Some((kind, attributes)) if Some(kind) == item.kind => {
                    self.fetched.push((item, kind, attributes))
                }
                _ => {}
            }
        }
        self.settles_probes(survey, visit);
        survey.entries_statted.fetch_add(statted as u64, Relaxed);
    }

    /// For a directory whose own row waits on `EXISTS`: tries the entries fetched so far, and
    /// says whether every probe has now found a match.
    fn settles_probes<T: Tree>(&mut self, survey: &Survey<T>, visit: &mut Visit<T>) -> bool {
        if visit.held_row.is_none() {
            return false;
        }
        for (item, kind, attributes) in self.fetched.drain(..) {
            self.child.rename(self.listing.name(&item));
            let entry = self.child.entry(&survey.node, kind, &attributes);
            visit.witnessed |= survey
                .selector
                .witnesses(&entry, survey.selector.may_witness(&entry, !visit.witnessed));
        }
        visit.witnessed == survey.selector.probes()
    }

    /// Passes on the fetched entries that are rows. It makes no call that could hang.
    pub fn deliver<T: Tree>(&mut self, survey: &Survey<T>, sink: Sink<'_>) {
        for (item, kind, attributes) in &self.fetched {
            self.child.rename(self.listing.name(item));
            let entry = self.child.entry(&survey.node, *kind, attributes);
            if survey.selector.selects(&entry) {
                sink(&entry);
            }
        }
    }

    /// Ends a visit that has read the whole directory.
    pub fn leave<T: Tree>(&mut self, survey: &Survey<T>, visit: &Visit<T>, sink: Sink<'_>) {
        // An `EXISTS` that was not tried on every entry has no answer.
        let Some(attributes) = visit.held_row.as_ref().filter(|_| !survey.is_starved()) else {
            return;
        };
        let (path, name_offset) = (&self.path, path::name_offset(&self.path));
        let (depth, witnessed) = (visit.place.depth, visit.witnessed);
        let row = Entry {
            node: &survey.node,
            path,
            name_offset,
            depth,
            kind: Kind::Dir,
            attributes,
            witnessed,
        };
        if survey.selector.selects(&row) {
            sink(&row);
        }
    }
}

/// Whether the entry is a directory that must not be entered. The answer then names it.
fn is_boundary<T: Tree>(
    survey: &Survey<T>,
    watch: &Watch,
    start: &Start,
    parent: Option<&T::Dir>,
    entry: &Entry<'_>,
) -> bool {
    if entry.kind != Kind::Dir || entry.attributes.device == start.device {
        return false;
    }
    let boundary = match parent {
        Some(parent) => {
            watch.call(|| boundary_at(&survey.tree, start, parent, entry.path, entry.attributes))
        }
        // Something has been mounted on the start itself since it was located.
        None => Ok(Some(Boundary::OtherFileSystem)),
    };
    match boundary {
        Ok(None) => return false,
        Ok(Some(boundary)) => survey.leave_out(boundary.at(entry.path), entry.depth),
        Err(error) => _ = survey.fail(entry.path, &error),
    }
    true
}

/// Each entry of one directory in turn, spelt out after the directory's path.
#[derive(Default)]
struct Child {
    path: Vec<u8>,
    name_offset: usize,
    depth: u32,
}

impl Child {
    fn move_into(&mut self, dir: &[u8], dir_depth: u32) {
        dir.clone_into(&mut self.path);
        self.name_offset = path::push(&mut self.path, b".");
        self.depth = dir_depth + 1;
    }

    fn rename(&mut self, name: &[u8]) {
        self.path.truncate(self.name_offset);
        self.path.extend_from_slice(name);
    }

    fn entry<'a>(&'a self, node: &'a str, kind: Kind, attributes: &'a Attributes) -> Entry<'a> {
        let Self { name_offset, depth, .. } = *self;
        Entry { node, path: &self.path, name_offset, depth, kind, attributes, witnessed: 0 }
    }
}
