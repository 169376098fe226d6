//! Turns the rows of one block into entries for a plan, unpacking no more than the plan needs.

use std::ops::Range;
use std::sync::Arc;

use memchr::memmem::Finder;
use parking_lot::Mutex;

use super::sums::Sums;
use super::{Task, Witnesses};
use crate::base::path;
use crate::engine::catalog::block::{Block, CatalogDamaged, Column as Stored};
use crate::engine::catalog::decoded_block::Page;
use crate::engine::catalog::ngram_filter::Grams;
use crate::engine::catalog::row::{self, borrowed};
use crate::engine::catalog::snapshot::rows_in;
use crate::engine::catalog::view::CatalogView;
use crate::query::shorthand::{self, SizeMeasure};
use crate::query::{
    Collector, Column, Entry, EntryKind, EntrySelector, Expr, GroupKeys, InodeAttributes, Plan,
};

/// What a plan asks of a catalog.
pub struct Terms<'a> {
    pub plan: &'a Arc<Plan>,
    pub node: &'a str,
    pub selector: EntrySelector,
    /// The bits of the words that every name must have, and the longest of those words.
    grams: Vec<usize>,
    word: Option<Finder<'static>>,
    needs_names: bool,
    needs_places: bool,
    /// Whether an entry's kind and extension decide its group.
    groups_by_type: bool,
    sums: Option<Sums>,
    /// For a `du` by directory: the depth of its rows, and what it adds up.
    usage: Option<(u32, SizeMeasure)>,
}

impl<'a> Terms<'a> {
    pub fn new(plan: &'a Arc<Plan>, node: &'a str) -> Self {
        let reads = |columns: &[Column]| {
            plan.exprs().any(|expr| {
                expr.any_subexpr(&|part| match part {
                    Expr::Column(column) => columns.contains(column),
                    other => {
                        matches!(other, Expr::Matches(_) | Expr::Exists(_) | Expr::Distance(_))
                    }
                })
            })
        };
        let keys = plan.grouping.as_ref().map(|grouping| &grouping.keys);
        let depth = plan.directory_depth();
        let needs_places =
            depth.is_some() || reads(&[Column::Name, Column::Path, Column::Dir, Column::Depth]);
        let is_by_name = matches!(keys, Some(GroupKeys::Values(keys)) if keys.iter().all(|key| key.required_attributes().is_empty()));
        let words = plan.required_name_substrings();
        let longest = words.iter().max_by_key(|word| word.len());
        let (selector, groups_by_type) =
            (EntrySelector::new(plan, node), is_by_name && !needs_places);
        Self {
            sums: Sums::of(plan, &selector).filter(|_| groups_by_type),
            selector,
            grams: Grams::bits(&words),
            word: longest.map(|word| Finder::new(&word.to_ascii_lowercase()).into_owned()),
            needs_names: reads(&[Column::Name, Column::Path]),
            groups_by_type,
            usage: depth.zip(shorthand::measure_of(plan)),
            needs_places,
            plan,
            node,
        }
    }

    pub fn may_match(&self, block: &Block) -> bool {
        block.summary.grams.has_all(&self.grams)
    }

    /// About how many of the blocks will have to be unpacked.
    pub fn work(&self, tasks: &[Task<'_>]) -> usize {
        let is_summed = |task: &&Task<'_>| {
            self.usage.is_some_and(|(depth, _)| depth <= 1) && task.block.summary.usage.is_some()
        };
        tasks.len() - tasks.iter().filter(is_summed).count()
    }
}

pub struct Reader<'a> {
    views: &'a [CatalogView],
    terms: &'a Terms<'a>,
    page: Page,
    path: Vec<u8>,
    lowered: Vec<u8>,
    /// For each kind and extension in the block.
    types: Vec<Type>,
}

struct Type {
    kind: EntryKind,
    /// A path with that extension, for plans that look at no more of it.
    path: Vec<u8>,
    /// Whether it may be a row, and its group's position, for plans where the type decides those.
    is_wanted: bool,
    group: Option<usize>,
}

impl<'a> Reader<'a> {
    pub fn new(views: &'a [CatalogView], terms: &'a Terms<'a>) -> Self {
        let (page, path, lowered, types) = Default::default();
        Self { views, terms, page, path, lowered, types }
    }

    pub fn read_start(&mut self, at: usize, witnesses: &Witnesses, collector: &mut Collector) {
        let view = &self.views[at];
        let witnessed = witnesses.get(&(at, view.top.clone())).copied().unwrap_or(0);
        let attributes = &InodeAttributes { device: view.start.device, ..view.own.attributes };
        let entry = self.terms.entry(&view.start.path, view.start.depth, view.own.kind, attributes);
        let entry = Entry { exists_matches: witnessed, ..entry };
        if self.terms.selector.may_select(&entry) && self.terms.selector.selects(&entry) {
            collector.add(&entry);
        }
    }

    pub fn read(
        &mut self,
        task: Task<'_>,
        witnesses: &Witnesses,
        collector: &mut Collector,
    ) -> Result<(), CatalogDamaged> {
        if self.add_summary(task, collector) {
            return Ok(());
        }
        let rows = rows_in(task.block, task.span, &mut self.page)?;
        let named = self.rows_with_the_word()?;
        if named.as_ref().is_some_and(Vec::is_empty) {
            return Ok(());
        }
        self.load(task.view, self.terms.selector.required_attributes())?;
        if let Some(sums) = &self.terms.sums {
            self.add_sums(sums, rows, collector);
            return Ok(());
        } else if !self.terms.needs_places {
            self.read_by_type(rows, collector);
            return Ok(());
        }
        let (selector, is_nested) =
            (&self.terms.selector, self.terms.selector.all_subqueries_mask() != 0);
        self.for_each(task.view, rows, named.as_deref(), |key, entry| {
            if selector.may_select(&entry) {
                let witnessed =
                    is_nested.then(|| witnesses.get(&(task.view, row::inside(key)))).flatten();
                let entry = Entry { exists_matches: witnessed.copied().unwrap_or(0), ..entry };
                if selector.selects(&entry) {
                    collector.add(&entry);
                }
            }
        })
    }

    /// The plain way, for a few rows of some kinds.
    pub fn read_some(
        &mut self,
        task: Task<'_>,
        is_wanted: impl Fn(EntryKind) -> bool,
        collector: &mut Collector,
    ) -> Result<(), CatalogDamaged> {
        let (rows, selector) =
            (rows_in(task.block, task.span, &mut self.page)?, &self.terms.selector);
        self.load(task.view, selector.required_attributes())?;
        self.for_each(task.view, rows, None, |_, entry| {
            if is_wanted(entry.kind) && selector.may_select(&entry) && selector.selects(&entry) {
                collector.add(&entry);
            }
        })
    }

    /// Tries each entry against the plan's `EXISTS`, on behalf of its directory.
    pub fn witness(
        &mut self,
        task: Task<'_>,
        witnesses: &Mutex<Witnesses>,
    ) -> Result<(), CatalogDamaged> {
        let (rows, selector) =
            (rows_in(task.block, task.span, &mut self.page)?, &self.terms.selector);
        self.load(task.view, selector.subquery_attributes())?;
        let mut found: Vec<(Vec<u8>, u64)> = Vec::new();
        self.for_each(task.view, rows, None, |(dir, _), entry| {
            let known = found.last().filter(|(last, _)| last == dir).map_or(0, |(_, bits)| *bits);
            let new = selector.subqueries_matching_attributes(
                &entry,
                selector.subqueries_matching_name(&entry, !known),
            );
            found.extend((new != 0).then(|| (dir.to_vec(), known | new)));
        })?;
        let mut witnesses = witnesses.lock();
        found
            .into_iter()
            .for_each(|(dir, bits)| *witnesses.entry((task.view, dir)).or_default() |= bits);
        Ok(())
    }

    /// A block that lies within one row of `du` is added up already.
    fn add_summary(
        &mut self,
        Task { view, span, block }: Task<'_>,
        collector: &mut Collector,
    ) -> bool {
        let (view, summary) = (&self.views[view], &block.summary);
        let (Some((depth, measure)), Some(usage)) = (self.terms.usage, summary.usage) else {
            return false;
        };
        let levels = row::levels(&view.top).saturating_add(depth.saturating_sub(view.start.depth));
        let first = &summary.first.0[..];
        let holder = row::levels(first)
            .checked_sub(levels)
            .and_then(|up| row::ancestors(first).nth(up as usize));
        let is_within = borrowed(&span.0) <= block.first() && block.last() < borrowed(&span.1);
        if !is_within || !holder.is_some_and(|holder| row::is_within(&summary.last.0, holder)) {
            return false;
        }
        let (depth, none) = (view.write_path(first, &mut self.path), InodeAttributes::default());
        let entry = self.terms.entry(&self.path, depth, EntryKind::Dir, &none);
        collector.add_totals(
            &entry,
            [
                (usage[measure as usize], summary.rows.into()),
                (summary.files.into(), summary.files.into()),
            ],
        );
        true
    }

    /// The rows whose names have the plan's word, if it has one and one search can tell.
    fn rows_with_the_word(&mut self) -> Result<Option<Vec<usize>>, CatalogDamaged> {
        let Some(word) = &self.terms.word else { return Ok(None) };
        let text = self.page.load_text()?;
        if !text.is_ascii() {
            return Ok(None);
        }
        self.lowered.clear();
        self.lowered.extend(text.iter().map(u8::to_ascii_lowercase));
        let mut rows: Vec<usize> = word.find_iter(&self.lowered).collect();
        if !rows.is_empty() {
            self.page.load(Stored::Names)?;
            rows.iter_mut().for_each(|at| *at = self.page.row_at(*at));
        }
        rows.dedup();
        Ok(Some(rows))
    }

    fn load(
        &mut self,
        view: usize,
        fields: crate::query::AttributeMask,
    ) -> Result<(), CatalogDamaged> {
        self.page.load(Stored::Types).and_then(|()| self.page.load_fields(fields))?;
        if self.terms.plan.sum_once_index().is_some() {
            self.page.load_devices(&self.views[view].start)?;
        }
        let (terms, none) = (self.terms, InodeAttributes::default());
        self.types.clear();
        self.types.extend(self.page.types().map(|(kind, ext)| {
            let path = [if ext.is_empty() { &b"/x"[..] } else { b"/x." }, ext].concat();
            let is_wanted = terms.needs_places
                || terms.selector.may_select(&terms.entry(&path, 1, kind, &none));
            Type { kind, path, is_wanted, group: None }
        }));
        Ok(())
    }

    fn add_sums(&self, sums: &Sums, rows: Range<usize>, collector: &mut Collector) {
        let (mut totals, none) = (vec![[0; 3]; self.types.len()], InodeAttributes::default());
        sums.add_up(&self.page, rows, &mut totals);
        for (it, totals) in
            self.types.iter().zip(totals).filter(|(it, totals)| it.is_wanted && totals[0] > 0)
        {
            collector
                .add_totals(&self.terms.entry(&it.path, 1, it.kind, &none), sums.tallies(totals));
        }
    }

    fn read_by_type(&mut self, rows: Range<usize>, collector: &mut Collector) {
        let (terms, page) = (self.terms, &self.page);
        let is_charged_once = terms.plan.sum_once_index().is_some();
        for (attributes, &of_type) in
            page.attributes[rows.clone()].iter().zip(&page.row_types[rows])
        {
            let Type { kind, path, is_wanted: true, group } = &mut self.types[usize::from(of_type)]
            else {
                continue;
            };
            let entry = Entry {
                node: terms.node,
                path,
                name_offset: 1,
                depth: 1,
                kind: *kind,
                attributes,
                exists_matches: 0,
            };
            if !terms.selector.selects(&entry) {
                continue;
            }
            // A file with other names is charged by its group's key, which only a search gives.
            if terms.groups_by_type && (group.is_none() || is_charged_once && attributes.links > 1)
            {
                *group = collector.find_group(&entry);
            }
            match *group {
                Some(position) => collector.add_to_group(position, &entry, |_, _| {}),
                None => collector.add(&entry),
            }
        }
    }

    /// Visits those rows as entries, or `only` some of them. Where no name matters, one stands in.
    fn for_each(
        &mut self,
        view: usize,
        rows: Range<usize>,
        only: Option<&[usize]>,
        mut visit: impl FnMut(row::Key<'_>, Entry<'_>),
    ) -> Result<(), CatalogDamaged> {
        let Self { views, terms, page, path, types, .. } = self;
        page.load(Stored::Runs)?;
        let has_own_rows = |depth: u32| {
            page.runs().any(|(dir, _)| {
                row::levels(dir) < row::levels(&views[view].top).saturating_add(depth)
            })
        };
        let is_named = terms.needs_names || terms.plan.directory_depth().is_some_and(has_own_rows);
        if is_named {
            page.load(Stored::Names)?;
        }
        for (dir, run) in page.runs() {
            let run = run.start.max(rows.start)..run.end.min(rows.end);
            let mut wanted =
                run.filter(|at| only.is_none_or(|only| only.binary_search(at).is_ok())).peekable();
            if wanted.peek().is_none() {
                continue;
            }
            let depth = views[view].write_path(dir, path) + 1;
            let name_offset = path::push(path, b".");
            for at in wanted {
                let of_type = &types[usize::from(page.row_types[at])];
                let name = if is_named { page.name(at) } else { &of_type.path[1..] };
                path.truncate(name_offset);
                path.extend_from_slice(name);
                let (kind, attributes) = (of_type.kind, &page.attributes[at]);
                visit(
                    (dir, name),
                    Entry {
                        node: terms.node,
                        path,
                        name_offset,
                        depth,
                        kind,
                        attributes,
                        exists_matches: 0,
                    },
                );
            }
        }
        Ok(())
    }
}

impl Terms<'_> {
    pub fn entry<'a>(
        &'a self,
        path: &'a [u8],
        depth: u32,
        kind: EntryKind,
        attributes: &'a InodeAttributes,
    ) -> Entry<'a> {
        Entry {
            node: self.node,
            path,
            name_offset: path::name_offset(path),
            depth,
            kind,
            attributes,
            exists_matches: 0,
        }
    }
}
