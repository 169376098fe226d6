//! The keys of one root, as its entries come and go.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use foldhash::HashMap;

use crate::base::path;
use crate::engine::catalog::CatalogEntry;
use crate::engine::summary::{
    CountChange, CountingSummary, SummaryKey, SummaryTag, TreeKind, for_each_entry_key,
    for_each_path_key, for_each_unreadable_dir_key,
};
use crate::engine::walk::StartDir;
use crate::engine::xml::{self, XmlReadError};
use crate::query::{EntryKind, PathProblem};

#[derive(Default)]
pub struct Draft {
    pub counters: CountingSummary,
    reads_xml: bool,
    /// A document that has changed cannot be read again for its old keys. Many have the same.
    documents: HashMap<Box<[u8]>, Arc<[SummaryKey]>>,
    shapes: HashSet<Arc<[SummaryKey]>>,
    skipped: BTreeMap<Box<[u8]>, String>,
    /// The keys that belong to no entry.
    others: Vec<SummaryKey>,
    /// What is not entered: the directories that were met, and the mounts in the table.
    boundaries: BTreeSet<PathProblem>,
    mounts: Vec<PathProblem>,
}

impl Draft {
    pub fn new(reads_xml: bool) -> Self {
        Self { reads_xml, ..Self::default() }
    }

    pub fn count(&mut self, seen: CatalogEntry<'_>, sign: CountChange) {
        if let Some(boundary) = seen.boundary {
            return self.count_not_entered(boundary.to_problem(seen.path), sign);
        }
        let count = &mut |key| self.counters.update_count(key, sign);
        match seen.is_unread {
            true => for_each_unreadable_dir_key(seen.path, count),
            false => for_each_entry_key(seen.path, seen.kind, count),
        }
    }

    /// It counts as a symbolic link does, since a query's path may lead through it to anything.
    pub fn count_not_entered(&mut self, place: PathProblem, sign: CountChange) {
        for_each_entry_key(&place.path, EntryKind::Symlink, &mut |key| {
            self.counters.update_count(key, sign)
        });
        match sign {
            CountChange::Add => self.boundaries.insert(place),
            CountChange::Remove => self.boundaries.remove(&place),
        };
    }

    pub fn not_entered(&self) -> Vec<PathProblem> {
        self.boundaries.iter().chain(&self.mounts).cloned().collect()
    }

    /// Reads the entry, if it is a document, and forgets what was there before.
    pub fn read(&mut self, at: &[u8], kind: Option<EntryKind>) {
        if !self.reads_xml || !xml::has_xml_extension(at) {
            return;
        }
        if let Some(keys) = self.documents.remove(at) {
            keys.iter().for_each(|&key| self.counters.update_count(key, CountChange::Remove));
            if Arc::strong_count(&keys) == 2 {
                self.shapes.remove(&keys);
            }
        }
        self.skipped.remove(at);
        if kind != Some(EntryKind::File) {
            return;
        }
        let mut keys = foldhash::HashSet::default();
        let each = |element: &[u8]| {
            for_each_path_key(TreeKind::Elements, element, &mut |key| _ = keys.insert(key))
        };
        let mut keys = match xml::read_element_paths(at, None, each) {
            Ok(()) => Vec::from_iter(keys),
            Err(XmlReadError::Gone) => return,
            Err(XmlReadError::Malformed(reason)) => {
                return drop(self.skipped.insert(at.into(), reason));
            }
            Err(XmlReadError::Unreadable(reason)) => {
                self.skipped.insert(at.into(), reason);
                vec![SummaryKey::tag(SummaryTag::UnreadableXml)]
            }
        };
        keys.sort_unstable();
        keys.iter().for_each(|&key| self.counters.update_count(key, CountChange::Add));
        let keys = self.shapes.get(&keys[..]).cloned().unwrap_or_else(|| keys.into());
        self.shapes.insert(keys.clone());
        self.documents.insert(at.into(), keys);
    }

    /// Replaces the keys that belong to no entry with `others`, and those of the root's place.
    pub fn set_others(&mut self, start: &StartDir, mut others: Vec<SummaryKey>) {
        self.mounts.clone_from(&start.not_entered);
        let mut push = |key| others.push(key);
        for levels in 1..path::components(&start.path).count() as u32 {
            for_each_entry_key(path::ancestor(&start.path, levels), EntryKind::Dir, &mut push);
        }
        // A path through a mount point, like one through a link, may come back into the root.
        for (dir, names) in &start.skipped_names {
            names.iter().for_each(|name| {
                for_each_entry_key(&path::join(dir, name), EntryKind::Symlink, &mut push)
            });
        }
        others.iter().for_each(|&key| self.counters.update_count(key, CountChange::Add));
        let old = std::mem::replace(&mut self.others, others);
        old.into_iter().for_each(|key| self.counters.update_count(key, CountChange::Remove));
    }

    pub fn trouble(&self) -> Option<String> {
        let (first, reason) = self.skipped.first_key_value()?;
        let (count, first) = (self.skipped.len(), path::as_std_path(first));
        Some(format!("XML documents that are skipped: {count}, among them {first:?}: {reason}"))
    }
}
