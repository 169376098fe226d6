//! The keys of one root, as its entries come and go.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use foldhash::HashMap;

use crate::base::path;
use crate::engine::catalog::Sighting;
use crate::engine::summary::{
    Bank, Counters, Key, Sign, Tag, keys_of_entry, keys_of_path, keys_of_unknown,
};
use crate::engine::walk::Start;
use crate::engine::xml::{self, Unusable};
use crate::query::{Kind, Problem};

#[derive(Default)]
pub struct Draft {
    pub counters: Counters,
    reads_xml: bool,
    /// A document that has changed cannot be read again for its old keys. Many have the same.
    documents: HashMap<Box<[u8]>, Arc<[Key]>>,
    shapes: HashSet<Arc<[Key]>>,
    skipped: BTreeMap<Box<[u8]>, String>,
    /// The keys that belong to no entry.
    others: Vec<Key>,
    /// What is not entered: the directories that were met, and the mounts in the table.
    boundaries: BTreeSet<Problem>,
    mounts: Vec<Problem>,
}

impl Draft {
    pub fn new(reads_xml: bool) -> Self {
        Self { reads_xml, ..Self::default() }
    }

    pub fn count(&mut self, seen: Sighting<'_>, sign: Sign) {
        if let Some(boundary) = seen.boundary {
            return self.count_not_entered(boundary.at(seen.path), sign);
        }
        let count = &mut |key| self.counters.count(key, sign);
        match seen.has_failed {
            true => keys_of_unknown(seen.path, count),
            false => keys_of_entry(seen.path, seen.kind, count),
        }
    }

    /// It counts as a symbolic link does, since a query's path may lead through it to anything.
    pub fn count_not_entered(&mut self, place: Problem, sign: Sign) {
        keys_of_entry(&place.path, Kind::Symlink, &mut |key| self.counters.count(key, sign));
        match sign {
            Sign::Add => self.boundaries.insert(place),
            Sign::Remove => self.boundaries.remove(&place),
        };
    }

    pub fn not_entered(&self) -> Vec<Problem> {
        self.boundaries.iter().chain(&self.mounts).cloned().collect()
    }

    /// Reads the entry, if it is a document, and forgets what was there before.
    pub fn read(&mut self, at: &[u8], kind: Option<Kind>) {
        if !self.reads_xml || !xml::is_named_like_one(at) {
            return;
        }
        if let Some(keys) = self.documents.remove(at) {
            keys.iter().for_each(|&key| self.counters.count(key, Sign::Remove));
            if Arc::strong_count(&keys) == 2 {
                self.shapes.remove(&keys);
            }
        }
        self.skipped.remove(at);
        if kind != Some(Kind::File) {
            return;
        }
        let mut keys = foldhash::HashSet::default();
        let each =
            |element: &[u8]| keys_of_path(Bank::Elements, element, &mut |key| _ = keys.insert(key));
        let mut keys = match xml::read(at, None, each) {
            Ok(()) => Vec::from_iter(keys),
            Err(Unusable::Gone) => return,
            Err(Unusable::Malformed(reason)) => {
                return drop(self.skipped.insert(at.into(), reason));
            }
            Err(Unusable::Unreadable(reason)) => {
                self.skipped.insert(at.into(), reason);
                vec![Key::tag(Tag::UnknownElements)]
            }
        };
        keys.sort_unstable();
        keys.iter().for_each(|&key| self.counters.count(key, Sign::Add));
        let keys = self.shapes.get(&keys[..]).cloned().unwrap_or_else(|| keys.into());
        self.shapes.insert(keys.clone());
        self.documents.insert(at.into(), keys);
    }

    /// Replaces the keys that belong to no entry with `others`, and those of the root's place.
    pub fn set_others(&mut self, start: &Start, mut others: Vec<Key>) {
        self.mounts.clone_from(&start.not_entered);
        let mut push = |key| others.push(key);
        for levels in 1..path::components(&start.path).count() as u32 {
            keys_of_entry(path::ancestor(&start.path, levels), Kind::Dir, &mut push);
        }
        // A path through a mount point, like one through a link, may come back into the root.
        for (dir, names) in &start.fences {
            names
                .iter()
                .for_each(|name| keys_of_entry(&path::join(dir, name), Kind::Symlink, &mut push));
        }
        others.iter().for_each(|&key| self.counters.count(key, Sign::Add));
        let old = std::mem::replace(&mut self.others, others);
        old.into_iter().for_each(|key| self.counters.count(key, Sign::Remove));
    }

    pub fn trouble(&self) -> Option<String> {
        let (first, reason) = self.skipped.first_key_value()?;
        let (count, first) = (self.skipped.len(), path::as_std(first));
        Some(format!("XML documents that are skipped: {count}, among them {first:?}: {reason}"))
    }
}
