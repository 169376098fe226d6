//! Looks up single entries of a view.

use super::decoded_block::Page;
use super::row::{self, Span, borrowed};
use super::view::CatalogView;
use crate::base::path;
use crate::engine::walk::{Root, Viewer};
use crate::query::{Entry, NodeReport};

pub struct EntryLookup<'a> {
    view: &'a CatalogView,
    /// What the caller may see, in order.
    spans: Vec<Span>,
    page: Page,
}

impl CatalogView {
    pub fn root(&self) -> &Root {
        &self.catalog.root
    }

    /// Notes in `report` how old the view is, and what is closed. `None` if the catalog is damaged.
    pub fn entry_lookup(
        &self,
        viewer: Option<&Viewer>,
        report: &mut NodeReport,
    ) -> Option<EntryLookup<'_>> {
        let extent = self.extent(viewer).ok()?;
        extent.problems.into_iter().for_each(|(problem, _)| report.add_problem(problem));
        for (place, _) in extent.not_entered {
            report.add_not_entered(place);
        }
        report.add_catalog_age(self.recency);
        Some(EntryLookup { view: self, spans: extent.spans, page: Page::default() })
    }
}

impl EntryLookup<'_> {
    /// Takes a path as a follower spells it. Returns what `show` does, or false if it is not in view.
    pub fn visit_entry(
        &mut self,
        at: &[u8],
        node: &str,
        show: impl FnOnce(&Entry<'_>) -> bool,
    ) -> bool {
        let Some(key) = row::key_of(at, &self.view.root().path) else { return false };
        let key = row::own_row(&key);
        let span = self.spans.get(self.spans.partition_point(|span| borrowed(&span.1) <= key));
        let found = span
            .filter(|span| borrowed(&span.0) <= key)
            .map(|_| self.view.snapshot.find(key, &mut self.page));
        let Some(Ok(Some(row))) = found else { return false };
        let mut path = Vec::new();
        let depth = self.view.write_path(&row.dir, &mut path) + 1;
        path::push(&mut path, &row.name);
        let name_offset = path.len() - row.name.len();
        show(&Entry {
            node,
            path: &path,
            name_offset,
            depth,
            kind: row.kind,
            attributes: &row.attributes,
            exists_matches: 0,
        })
    }
}
