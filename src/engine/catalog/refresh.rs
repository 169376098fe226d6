//! Brings doubted entries up to date, by looking at them again.
//!
//! An event only says where to look. So its order, its age and being told twice do not matter.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashSet;

use super::block::CatalogDamaged;
use super::crawl::Crawl;
use super::decoded_block::Page;
use super::edit::Editor;
use super::root_dir::{Dir, Ground};
use super::row::{self, Key, OwnedKey, Row, Span, borrowed};
use super::snapshot::Snapshot;
use crate::query::EntryKind;

/// Past this many entries, a whole scan is the cheaper way, and takes less memory.
const MAX_DOUBTS: usize = 300_000;

/// What may have changed.
#[derive(Default)]
pub struct Doubts {
    /// For each entry, whether it may be a new one, so that a directory's content is in doubt too.
    entries: BTreeMap<OwnedKey, bool>,
    /// Files whose every name is in doubt.
    pub inodes: HashSet<u64>,
    /// Whether there was too much to keep track of.
    pub is_lost: bool,
    /// Whether something has come under a name that another has taken since.
    has_come_twice: bool,
}

impl Doubts {
    pub fn add(&mut self, key: Key<'_>, may_be_new: bool) {
        if self.entries.len() < MAX_DOUBTS {
            let held = self.entries.entry(row::owned(key)).or_default();
            self.has_come_twice |= *held && may_be_new;
            *held |= may_be_new;
        } else {
            self.is_lost = true;
        }
    }

    /// Doubts the row of each directory above those entries that are in doubt already.
    pub fn add_ancestors(&mut self) {
        let dirs = self.entries.keys().flat_map(|(dir, _)| row::ancestors(dir));
        let dirs: HashSet<Vec<u8>> = dirs.map(<[u8]>::to_vec).collect();
        for dir in dirs {
            self.add(row::own_row(&dir), false);
        }
    }

    pub fn merge(&mut self, other: Self) {
        other.entries.iter().for_each(|(key, may_be_new)| self.add(borrowed(key), *may_be_new));
        self.inodes.extend(other.inodes);
        self.is_lost |= other.is_lost;
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.inodes.is_empty()
    }
}

enum Edit {
    Row(Option<Row>),
    /// Everything beneath a directory: read afresh, or gone.
    Subtree {
        is_there: bool,
    },
}

/// What looking again has found.
#[derive(Default)]
pub struct Findings {
    edits: BTreeMap<OwnedKey, Edit>,
    subtrees: HashSet<Vec<u8>>,
    /// Whether something came and went unseen. It may have been a hard link that a file was changed through.
    pub missed_something: bool,
    /// The hard-linked files that were doubted by name. That name may be up to date already, from a
    /// look that came after the last one at the others.
    pub linked: HashSet<u64>,
}

impl Findings {
    pub fn new(
        doubts: Doubts,
        snapshot: &Snapshot,
        ground: &Ground,
    ) -> Result<Self, CatalogDamaged> {
        let Doubts { mut entries, inodes, has_come_twice, .. } = doubts;
        let mut by_inode =
            if inodes.is_empty() { Vec::new() } else { snapshot.names_of(&inodes)? };
        by_inode.retain(|key| !entries.contains_key(key));
        entries.extend(by_inode.iter().map(|key| (key.clone(), false)));
        let (mut found, mut page) =
            (Self { missed_something: has_come_twice, ..Self::default() }, Page::default());
        let mut last: Option<(&[u8], Option<Dir>)> = None;
        for (key, &may_be_new) in &entries {
            if last.as_ref().is_none_or(|(dir, _)| *dir != key.0) {
                // Where the directory is unknown or gone, its own entry is in doubt, which covers this.
                let is_covered = row::ancestors(&key.0).any(|dir| found.subtrees.contains(dir));
                let own = snapshot.find(row::own_row(&key.0), &mut page)?;
                let is_known = own.is_some_and(|own| own.kind == EntryKind::Dir);
                let dir = (is_known && !is_covered).then(|| ground.open(&key.0).ok());
                found.missed_something |= may_be_new && dir.as_ref().is_none_or(Option::is_none);
                last = Some((&key.0, dir.flatten()));
            }
            if let Some((_, Some(dir))) = &last {
                let old = snapshot.find(borrowed(key), &mut page)?;
                let new = ground.look(dir, &key.1);
                let linked = new
                    .as_ref()
                    .filter(|new| new.has_other_names() && by_inode.binary_search(key).is_err());
                found.linked.extend(linked.map(|new| new.attributes.inode));
                found.compare(borrowed(key), old, new, may_be_new);
            }
        }
        Ok(found)
    }

    fn compare(&mut self, key: Key<'_>, old: Option<Row>, new: Option<Row>, may_be_new: bool) {
        // An empty name stands for the failure to list its directory.
        if key.1.is_empty() {
            return self.replace_subtree(key.0.into(), true);
        }
        self.missed_something |= may_be_new
            && new.as_ref().is_none_or(|new| old.is_some() && new.kind != EntryKind::Dir);
        let identity = |row: &Option<Row>| {
            let dir = row.as_ref().filter(|row| row.kind == EntryKind::Dir)?;
            // What a node that is not root can read depends on the directory's guard.
            let is_root = rustix::process::geteuid().is_root();
            Some((dir.attributes.inode, dir.mark.clone().filter(|_| !is_root)))
        };
        let (before, after) = (identity(&old), identity(&new));
        if before != after || may_be_new && after.is_some() {
            self.replace_subtree(row::inside(key), after.is_some());
        }
        if old != new {
            self.edits.insert(row::owned(key), Edit::Row(new));
        }
    }

    fn replace_subtree(&mut self, dir: Vec<u8>, is_there: bool) {
        self.edits.insert((dir.clone(), Vec::new()), Edit::Subtree { is_there });
        self.subtrees.insert(dir);
    }

    /// Whether this directory, or one above it, has gone or is to be read afresh.
    pub fn replaces(&self, dir: &[u8]) -> bool {
        row::ancestors(dir).any(|dir| self.subtrees.contains(dir))
    }

    pub fn has_new_directories(&self) -> bool {
        !self.subtrees.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.edits.is_empty()
    }

    pub fn apply(
        self,
        editor: &mut Editor<'_>,
        ground: &Arc<Ground>,
        helpers: usize,
    ) -> Result<(), CatalogDamaged> {
        ground.watcher.forget(&self.subtrees);
        let mut done_to = OwnedKey::default();
        for (key, edit) in self.edits {
            match edit {
                _ if key < done_to => {}
                Edit::Row(row) => editor.replace(&Span::only(borrowed(&key)), row.into_iter())?,
                Edit::Subtree { is_there } => {
                    let (span, rows) = (
                        Span::beneath(&key.0),
                        is_there.then(|| Crawl::new(ground, &key.0, helpers)),
                    );
                    editor.replace(&span, rows.into_iter().flatten())?;
                    done_to = span.1;
                }
            }
        }
        Ok(())
    }
}

/// Reads the whole tree, and doubts whatever differs from the snapshot. It changes nothing itself,
/// so events can go on being applied meanwhile.
pub fn rescan(
    mut fresh: impl Iterator<Item = Row>,
    snapshot: &Snapshot,
) -> Result<Doubts, CatalogDamaged> {
    let (mut doubts, mut held) = (Doubts::default(), snapshot.rows());
    // Directories that only one side has, for which their own entry is enough.
    let mut lone: HashSet<Vec<u8>> = HashSet::default();
    let mut doubt = |row: &Row, is_lone: bool| {
        if !row::ancestors(&row.dir).any(|dir| lone.contains(dir)) {
            doubts.add(row.key(), false);
            lone.extend((is_lone && row.kind == EntryKind::Dir).then(|| row::inside(row.key())));
        }
    };
    let (mut old, mut new) = (held.next().transpose()?, fresh.next());
    loop {
        let order = match (&old, &new) {
            (None, None) => return Ok(doubts),
            (Some(old), Some(new)) => old.key().cmp(&new.key()),
            _ => old.is_none().cmp(&new.is_none()),
        };
        if old != new {
            [&old, &new][usize::from(order.is_gt())]
                .iter()
                .for_each(|row| doubt(row, order.is_ne()));
        }
        if order.is_le() {
            old = held.next().transpose()?;
        }
        if order.is_ge() {
            new = fresh.next();
        }
    }
}
