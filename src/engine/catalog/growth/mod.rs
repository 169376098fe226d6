//! Runs a plan of `growth` over the histories of views.

mod sources;

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use foldhash::HashSet;

use super::block::CatalogDamaged;
use super::history::{Epoch, What};
use super::row;
use super::view::CatalogView;
use crate::base::path;
use crate::engine::walk::Viewer;
use crate::query::shorthand::{self, SizeMeasure};
use crate::query::{
    Collector, Entry, EntryKind, HardLinkCharging, InodeAttributes, NodeReport, Partial, Plan,
};
use sources::Source;

/// The plan, the name of this node, and whom the answer is for.
type Terms<'a> = (&'a Arc<Plan>, &'a str, Option<&'a Viewer>);

/// What changed over the last `period`. An epoch that straddles its start counts whole.
pub fn query_growth(
    views: &[CatalogView],
    period: Duration,
    terms: Terms<'_>,
) -> Result<Partial, CatalogDamaged> {
    let mut count = Count::new(period, terms);
    for view in views {
        let extent =
            view.extent(count.viewer).inspect_err(|CatalogDamaged| view.report_damage())?;
        for (place, _) in extent.not_entered {
            count.report.add_not_entered(place);
        }
        for (problem, _) in extent.problems {
            count.report.add_problem(problem);
        }
        count.add_directory(&Directory {
            view,
            key: view.top.clone(),
            path: view.start.path.clone(),
            real: view.start.real_path.clone(),
            depth: view.start.depth,
            hidden: extent.closed.into_iter().chain(view.fenced()).collect(),
        })?;
    }
    Ok(count.finish())
}

impl CatalogView {
    /// Returns the growth of a directory that used to lie at `relative` beneath this view, or `None`
    /// if the history of the period has no trace of it that the viewer may see.
    pub fn growth_of_deleted(
        &self,
        relative: &[u8],
        period: Duration,
        terms: Terms<'_>,
    ) -> Result<Option<Partial>, CatalogDamaged> {
        let mut count = Count::new(period, terms);
        let extent =
            self.extent(count.viewer).inspect_err(|CatalogDamaged| self.report_damage())?;
        let path = path::join(&self.start.path, relative);
        let below = row::key_of(&path, &self.start.path).unwrap_or_default();
        count.add_directory(&Directory {
            view: self,
            key: [&self.top[..], &below].concat(),
            path,
            real: path::join(&self.start.real_path, relative),
            depth: 0,
            hidden: extent.closed.into_iter().chain(self.fenced()).collect(),
        })?;
        Ok(count.has_changes.then(|| count.finish()))
    }
}

/// A directory whose growth is wanted. It is the start of its view, or a deleted one beneath that.
struct Directory<'a> {
    view: &'a CatalogView,
    /// Its key in the view's catalog.
    key: Vec<u8>,
    /// The path that answers show, and the same with its symbolic links resolved.
    path: Vec<u8>,
    real: Vec<u8>,
    /// Levels below the path that the query named.
    depth: u32,
    /// The keys of the directories that are now closed to the viewer, or that another start reads.
    hidden: HashSet<Vec<u8>>,
}

impl Directory<'_> {
    /// Whether the directory with the key `below`, relative to this one, must be left out.
    fn hides(&self, below: &[u8]) -> bool {
        let key = [&self.key[..], below].concat();
        row::ancestors(&key).any(|dir| self.hidden.contains(dir))
    }
}

/// The changes that one node has added up so far.
struct Count<'a> {
    plan: &'a Plan,
    node: &'a str,
    viewer: Option<&'a Viewer>,
    period: Duration,
    collector: Collector,
    report: NodeReport,
    has_changes: bool,
}

impl<'a> Count<'a> {
    fn new(period: Duration, (plan, node, viewer): Terms<'a>) -> Self {
        let collector = Collector::new(plan.clone(), None);
        let report = NodeReport::answered(node);
        Self { plan, node, viewer, period, collector, report, has_changes: false }
    }

    fn add_directory(&mut self, directory: &Directory<'_>) -> Result<(), CatalogDamaged> {
        self.report.add_catalog_age(directory.view.recency);
        if self.plan.directory_depth().is_some() {
            // The directory has a row even if nothing in it changed.
            self.add_change(directory, b"", b"", &InodeAttributes::default(), [0; 2]);
        }
        let sources = sources::of(directory, self.period)?;
        for (position, source) in sources.iter().enumerate() {
            let period = self.add_history(directory, source, &sources[position + 1..]);
            self.report.add_period(row::path_of(&directory.path, &source.below), period);
        }
        Ok(())
    }

    /// Adds the changes that `source` remembers, except where one of the `inner` sources is used.
    /// Returns how far back they count.
    fn add_history(
        &mut self,
        directory: &Directory<'_>,
        source: &Source,
        inner: &[Source],
    ) -> Duration {
        let viewer = self.viewer;
        let measure = shorthand::measure_of(self.plan).unwrap_or(SizeMeasure::Allocated);
        let mut history = source.catalog.history.lock();
        let now = history.now();
        let since = now.checked_sub(self.period).unwrap_or(UNIX_EPOCH);
        let epochs = || history.journal.epochs.iter().filter(|epoch| epoch.to > since);

        let mut were_closed: HashSet<&[u8]> = HashSet::default();
        for (dir, what, _) in epochs().flat_map(|epoch| epoch.changes.cells()) {
            if let (What::Guard(guard), Some(viewer)) = (what, viewer)
                && !viewer.may_list(guard)
            {
                were_closed.insert(dir);
            }
        }
        let was_reachable = |epoch: &&Epoch| {
            viewer.is_none_or(|viewer| epoch.passages.iter().all(|guard| viewer.may_search(guard)))
        };
        // Changes that the caller may not see must not show in the date either.
        let mut counts_from = since.max(history.journal.begins.unwrap_or(now));
        for epoch in epochs().filter(was_reachable) {
            for (dir, what, amounts) in epoch.changes.cells() {
                let What::Usage { uid, gid, ext } = what else { continue };
                let Some(below) = source.relative_key(dir) else { continue };
                if directory.hides(&below)
                    || row::ancestors(dir).any(|dir| were_closed.contains(dir))
                    || inner.iter().any(|inner| row::is_within(&below, &inner.below))
                {
                    continue;
                }
                let mtime = nanoseconds(epoch.to);
                let attributes =
                    InodeAttributes { uid: *uid, gid: *gid, mtime, ..InodeAttributes::default() };
                let change = [amounts[measure as usize], amounts[2]];
                self.add_change(directory, &below, ext, &attributes, change);
                self.has_changes = true;
                counts_from = counts_from.min(epoch.from);
            }
        }
        now.duration_since(counts_from).unwrap_or_default()
    }

    /// Adds a change as if it were a file with that extension, in the directory at `below`.
    fn add_change(
        &mut self,
        directory: &Directory<'_>,
        below: &[u8],
        ext: &[u8],
        attributes: &InodeAttributes,
        [bytes, files]: [i64; 2],
    ) {
        let mut shown = row::path_of(&directory.path, below);
        let name_offset = path::push(&mut shown, &[b"x.", ext].concat());
        let entry = Entry {
            node: self.node,
            path: &shown,
            name_offset,
            depth: directory.depth + row::levels(below) + 1,
            kind: EntryKind::File,
            attributes,
            exists_matches: 0,
        };
        self.collector.add_totals(&entry, [(bytes.into(), 1), (files.into(), 1)]);
    }

    fn finish(mut self) -> Partial {
        let mut partial = self.collector.take_partial(HardLinkCharging::SplitEvenly);
        partial.add_report(self.report);
        partial
    }
}

fn nanoseconds(time: SystemTime) -> i128 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as i128
}
