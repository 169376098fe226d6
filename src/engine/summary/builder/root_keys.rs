//! Counts the summary keys of one root, as its entries are added and removed.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use foldhash::HashMap;

use crate::base::path;
use crate::engine::catalog::CatalogEntry;
use crate::engine::summary::{
    CountChange, CountingSummary, Summary, SummaryDelta, SummaryKey, SummaryTag, TreeKind,
    for_each_entry_key, for_each_path_key, for_each_unreadable_dir_key,
};
use crate::engine::walk::StartDir;
use crate::engine::xml::{self, XmlReadError};
use crate::query::{EntryKind, PathProblem};

/// The keys of the summary of one root, with what is needed to remove each of them again.
#[derive(Default)]
pub struct RootSummaryKeyTracker {
    counting_summary: CountingSummary,
    indexes_xml_elements: bool,
    /// The keys of each XML document are kept, because once it has changed they cannot be read again.
    keys_by_xml_document: HashMap<Box<[u8]>, Arc<[SummaryKey]>>,
    /// Many documents have the same elements, so each distinct list of keys is stored once.
    interned_key_lists: HashSet<Arc<[SummaryKey]>>,
    /// The XML documents that could not be read or parsed, each with the reason.
    skip_reason_by_xml_document: BTreeMap<Box<[u8]>, String>,
    /// The keys that do not come from any one entry, such as those of owners.
    root_wide_keys: Vec<SummaryKey>,
    /// The directories that were found and not entered, such as read-only snapshots.
    not_entered_dirs: BTreeSet<PathProblem>,
    not_entered_mounts: Vec<PathProblem>,
}

impl RootSummaryKeyTracker {
    pub fn new(reads_xml: bool) -> Self {
        Self { indexes_xml_elements: reads_xml, ..Self::default() }
    }

    /// Returns the current summary, and the bits that may have changed since the last call.
    pub fn commit(&mut self) -> (Summary, SummaryDelta) {
        self.counting_summary.commit()
    }

    pub fn update_key_counts_for_entry(&mut self, entry: CatalogEntry<'_>, change: CountChange) {
        if let Some(boundary) = entry.not_entered_reason {
            return self.update_counts_for_unentered_dir(boundary.to_problem(entry.path), change);
        }
        let count_key = &mut |key| self.counting_summary.update_count(key, change);
        if entry.is_unreadable_or_not_entered {
            for_each_unreadable_dir_key(entry.path, count_key);
        } else {
            for_each_entry_key(entry.path, entry.kind, count_key);
        }
    }

    /// Counts a directory that is not entered. It gets the keys of a symbolic link, because a query's
    /// path may lead through it to anything.
    pub fn update_counts_for_unentered_dir(&mut self, dir: PathProblem, change: CountChange) {
        let count_key = &mut |key| self.counting_summary.update_count(key, change);
        for_each_entry_key(&dir.path, EntryKind::Symlink, count_key);
        match change {
            CountChange::Add => self.not_entered_dirs.insert(dir),
            CountChange::Remove => self.not_entered_dirs.remove(&dir),
        };
    }

    pub fn paths_not_entered(&self) -> Vec<PathProblem> {
        self.not_entered_dirs.iter().chain(&self.not_entered_mounts).cloned().collect()
    }

    fn update_key_counts(&mut self, keys: &[SummaryKey], change: CountChange) {
        for &key in keys {
            self.counting_summary.update_count(key, change);
        }
    }

    /// Replaces the element keys of the XML document at a path, if the root's documents are summarised.
    /// `kind` is the kind of the entry that is at the path, or `None` if it has been removed.
    pub fn refresh_xml_keys(&mut self, document: &[u8], kind: Option<EntryKind>) {
        if !self.indexes_xml_elements || !xml::has_xml_extension(document) {
            return;
        }
        self.remove_xml_document_keys(document);
        if kind == Some(EntryKind::File) {
            self.add_xml_document_keys(document);
        }
    }

    fn remove_xml_document_keys(&mut self, document: &[u8]) {
        self.skip_reason_by_xml_document.remove(document);
        let Some(keys) = self.keys_by_xml_document.remove(document) else { return };
        self.update_key_counts(&keys, CountChange::Remove);
        // If only `keys` and the set refer to the list, no other document uses it.
        if Arc::strong_count(&keys) == 2 {
            self.interned_key_lists.remove(&keys);
        }
    }

    fn add_xml_document_keys(&mut self, document: &[u8]) {
        let mut element_keys = foldhash::HashSet::default();
        let result = xml::read_element_paths(document, None, |element| {
            for_each_path_key(TreeKind::Elements, element, &mut |key| {
                element_keys.insert(key);
            });
        });
        let mut keys = match result {
            Ok(()) => Vec::from_iter(element_keys),
            Err(XmlReadError::Gone) => return,
            Err(XmlReadError::Malformed(reason)) => {
                self.skip_reason_by_xml_document.insert(document.into(), reason);
                return;
            }
            Err(XmlReadError::Unreadable(reason)) => {
                self.skip_reason_by_xml_document.insert(document.into(), reason);
                vec![SummaryKey::tag(SummaryTag::UnreadableXml)]
            }
        };
        keys.sort_unstable();
        self.update_key_counts(&keys, CountChange::Add);
        let keys = self.interned_key_lists.get(&keys[..]).cloned().unwrap_or_else(|| keys.into());
        self.interned_key_lists.insert(keys.clone());
        self.keys_by_xml_document.insert(document.into(), keys);
    }

    /// Replaces the keys that do not come from any one entry. The new ones are `keys`, the keys of the
    /// directories above the root, and the keys of the mount points in it.
    pub fn replace_root_wide_keys(&mut self, start: &StartDir, mut keys: Vec<SummaryKey>) {
        self.not_entered_mounts.clone_from(&start.unentered_mounts);
        let add_key = &mut |key| keys.push(key);
        for levels_up in 1..path::components(&start.display_path).count() as u32 {
            for_each_entry_key(
                path::ancestor(&start.display_path, levels_up),
                EntryKind::Dir,
                add_key,
            );
        }
        // A path through a mount point, like one through a symbolic link, may lead back into the root.
        for (dir, names) in &start.skipped_names_by_dir {
            for name in names {
                for_each_entry_key(&path::join(dir, name), EntryKind::Symlink, add_key);
            }
        }
        self.update_key_counts(&keys, CountChange::Add);
        let old_keys = std::mem::replace(&mut self.root_wide_keys, keys);
        self.update_key_counts(&old_keys, CountChange::Remove);
    }

    pub fn skipped_xml_warning(&self) -> Option<String> {
        let (first, reason) = self.skip_reason_by_xml_document.first_key_value()?;
        let count = self.skip_reason_by_xml_document.len();
        let first = path::as_std_path(first);
        Some(format!("XML documents that are skipped: {count}, among them {first:?}: {reason}"))
    }
}
