//! Defines the filters of a summary, and the keys that each entry adds to them.
//!
//! This is part of the wire format. If two nodes computed keys differently, each would wrongly rule out
//! the other. Names are hashed without their case and accents, so that one key serves every spelling.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::base::path;
use crate::query::{EntryKind, case_folded_if_different, strip_case_and_accents};

/// A summary has the filters for files, those for XML elements, the n-gram filter and the tag filter.
pub const FILTER_COUNT: usize = 2 * FILTERS_PER_TREE_KIND as usize + 2;
/// Each level of a tree has its own filter, but levels that are this far apart share one.
pub const PER_DEPTH_FILTER_COUNT: usize = 12;
/// Substrings of names of this length are keys. A slash marks each end of the name.
pub const NGRAM_BYTES: usize = 4;
/// There is one filter for each length of sub-path, from one name up to this many.
const MAX_SUB_PATH_NAMES: usize = 3;
const FILTERS_PER_TREE_KIND: u8 = (MAX_SUB_PATH_NAMES + PER_DEPTH_FILTER_COUNT) as u8;
const NGRAM_FILTER_INDEX: u8 = 2 * FILTERS_PER_TREE_KIND;
const TAG_FILTER_INDEX: u8 = NGRAM_FILTER_INDEX + 1;

/// The kinds of tree that a summary describes. Each has its own filters of names and sub-paths.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TreeKind {
    Files,
    /// The tree is that of the elements in XML documents.
    Elements,
}

/// The kind of key that one filter of a summary holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FilterRole {
    /// The filter holds all names. In Koloniari and Pitoura's multi-level Bloom filters, it is the
    /// first both of the filters by level (Breadth) and of those by length of sub-path (Depth).
    Names,
    /// The filter holds each name together with that of its parent.
    ParentChildNamePairs,
    /// The filter holds each name together with those of its parent and grandparent.
    ThreeNameSubPaths,
    /// The filter holds the names at one level of the tree.
    NamesAtOneDepth,
    Ngrams,
    Tags,
}

impl FilterRole {
    pub fn of_filter(filter: usize) -> Self {
        let tree_kind = filter / usize::from(FILTERS_PER_TREE_KIND);
        let index_in_kind = filter % usize::from(FILTERS_PER_TREE_KIND);
        match (tree_kind, index_in_kind) {
            (2, 0) => Self::Ngrams,
            (2, _) => Self::Tags,
            (_, 0) => Self::Names,
            (_, 1) => Self::ParentChildNamePairs,
            (_, 2) => Self::ThreeNameSubPaths,
            _ => Self::NamesAtOneDepth,
        }
    }
}

/// A fact about a tree other than a name in it. There are few of each kind, so they share one filter.
#[derive(Clone, Copy)]
pub enum SummaryTag<'a> {
    /// Some name ends with a dot and this text, which has no case or accents.
    Suffix(&'a [u8]),
    Owner(&'a [u8]),
    Group(&'a [u8]),
    Uid(u32),
    Gid(u32),
    /// The owners of some entries are unknown, so the summary rules out no owner or group.
    NoAttributes,
    /// A symbolic link at this level has this name, so a path through it may lead anywhere.
    Symlink(usize, &'a [u8]),
    /// Something could not be read at or beneath a directory that is at this level and has this name.
    Unreadable(usize, &'a [u8]),
    /// Some XML document could not be read, so it may have any element.
    UnreadableXml,
}

/// Identifies one bit of a summary, by the index of a filter and a hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SummaryKey {
    pub filter_index: u8,
    pub hash: u32,
}

/// The hash of a name from which case and accents have been removed.
#[derive(Clone, Copy)]
pub struct NameHash(u64);

impl NameHash {
    const NO_NAME: Self = Self(0);

    pub fn new(stripped_name: &[u8]) -> Self {
        Self(xxh3_64_with_seed(stripped_name, 0))
    }
}

impl SummaryKey {
    fn new(filter: u8, bytes: &[u8], seed: u64) -> Self {
        Self { filter_index: filter, hash: (xxh3_64_with_seed(bytes, seed) >> 32) as u32 }
    }

    /// Returns the key for one to three consecutive names of a path, outermost first.
    pub fn sub_path(tree: TreeKind, names: &[NameHash]) -> Self {
        let mut bytes = [[0; 8]; MAX_SUB_PATH_NAMES];
        for (slot, name) in bytes.iter_mut().zip(names) {
            *slot = name.0.to_le_bytes();
        }
        let filter = tree as u8 * FILTERS_PER_TREE_KIND + names.len() as u8 - 1;
        Self::new(filter, bytes.as_flattened(), 1)
    }

    /// Moves the key of three file names into the quarter of its filter that the name above them selects.
    /// Trees often contain copies of whole subtrees, and this tells the copies apart at no cost in space.
    pub fn salted_with_parent_name(self, parent: NameHash) -> Self {
        self.in_quarter_of_hash_range(
            (xxh3_64_with_seed(&self.hash.to_le_bytes(), parent.0) >> 62) as u32,
        )
    }

    pub fn in_quarter_of_hash_range(self, quarter: u32) -> Self {
        Self { hash: quarter << 30 | self.hash >> 2, ..self }
    }

    /// Returns the key for a name at one level of a tree. A name directly in `/`, or the outermost element
    /// of an XML document, is at level 1.
    pub fn for_name_at_depth(tree: TreeKind, level: usize, name: NameHash) -> Self {
        let level_index = (level + PER_DEPTH_FILTER_COUNT - 1) % PER_DEPTH_FILTER_COUNT;
        let filter = tree as u8 * FILTERS_PER_TREE_KIND + (MAX_SUB_PATH_NAMES + level_index) as u8;
        Self::new(filter, &name.0.to_le_bytes(), filter.into())
    }

    pub fn ngram(ngram: &[u8]) -> Self {
        Self::new(NGRAM_FILTER_INDEX, ngram, 0)
    }

    pub fn tag(tag: SummaryTag<'_>) -> Self {
        let key = |kind: u64, number: u64, text: &[u8]| {
            Self::new(TAG_FILTER_INDEX, text, number << 8 | kind)
        };
        match tag {
            SummaryTag::Suffix(suffix) => key(0, 0, suffix),
            SummaryTag::Owner(name) => key(1, 0, name),
            SummaryTag::Group(name) => key(2, 0, name),
            SummaryTag::Uid(uid) => key(3, uid.into(), b""),
            SummaryTag::Gid(gid) => key(4, gid.into(), b""),
            SummaryTag::NoAttributes => key(5, 0, b""),
            SummaryTag::Symlink(level, name) => key(6, level as u64, name),
            SummaryTag::Unreadable(level, name) => key(7, level as u64, name),
            SummaryTag::UnreadableXml => key(8, 0, b""),
        }
    }
}

/// Calls `visit` with the keys for the last name of a path: that of its level, and those of the sub-paths
/// that end with it.
pub fn for_each_path_key(tree: TreeKind, path: &[u8], visit: &mut impl FnMut(SummaryKey)) {
    for_each_path_key_as_spelled(tree, path, visit);
    let collect_keys = |path: &[u8], keys: &mut Vec<SummaryKey>| {
        for_each_path_key_as_spelled(tree, path, &mut |key| keys.push(key));
    };
    for_each_case_folded_key(path, collect_keys, visit);
}

/// Calls `visit` with all the keys for one entry. The directories above it must be added separately.
pub fn for_each_entry_key(path: &[u8], kind: EntryKind, visit: &mut impl FnMut(SummaryKey)) {
    for_each_entry_key_as_spelled(path, kind, visit);
    let collect_keys = |path: &[u8], keys: &mut Vec<SummaryKey>| {
        for_each_entry_key_as_spelled(path, kind, &mut |key| keys.push(key));
    };
    for_each_case_folded_key(path, collect_keys, visit);
}

/// Calls `visit` with the keys that a path has only after Unicode case folding, because patterns are
/// matched against that spelling too. Nodes of the first release look these keys up like any other.
fn for_each_case_folded_key(
    path: &[u8],
    collect_keys: impl Fn(&[u8], &mut Vec<SummaryKey>),
    visit: &mut impl FnMut(SummaryKey),
) {
    let Some(folded_path) = case_folded_if_different(path) else { return };
    let mut literal_keys = Vec::new();
    let mut folded_keys = Vec::new();
    collect_keys(path, &mut literal_keys);
    collect_keys(&folded_path, &mut folded_keys);
    folded_keys.into_iter().filter(|key| !literal_keys.contains(key)).for_each(visit);
}

fn for_each_path_key_as_spelled(tree: TreeKind, path: &[u8], visit: &mut impl FnMut(SummaryKey)) {
    let mut names_upwards =
        path::components(path).rev().map(|name| NameHash::new(&strip_case_and_accents(name)));
    // The array is filled from its end, so that `names[first..]` is a sub-path that ends with the last name.
    let mut names = [NameHash::NO_NAME; MAX_SUB_PATH_NAMES];
    let mut first = MAX_SUB_PATH_NAMES;
    while first > 0
        && let Some(name) = names_upwards.next()
    {
        first -= 1;
        names[first] = name;
        let mut key = SummaryKey::sub_path(tree, &names[first..]);
        if first == 0 && tree == TreeKind::Files {
            key = key.salted_with_parent_name(names_upwards.next().unwrap_or(NameHash::NO_NAME));
        }
        visit(key);
    }
    if let Some(&last_name) = names[first..].last() {
        let level = memchr::memchr_iter(b'/', path).count();
        visit(SummaryKey::for_name_at_depth(tree, level, last_name));
    }
}

fn for_each_entry_key_as_spelled(path: &[u8], kind: EntryKind, visit: &mut impl FnMut(SummaryKey)) {
    let Some(name) = path::components(path).next_back().map(strip_case_and_accents) else { return };
    for_each_path_key_as_spelled(TreeKind::Files, path, visit);
    for ngram in [b"/", &*name, b"/"].concat().windows(NGRAM_BYTES) {
        visit(SummaryKey::ngram(ngram));
    }
    if let Some(dot) = memchr::memrchr(b'.', &name) {
        visit(SummaryKey::tag(SummaryTag::Suffix(&name[dot + 1..])));
    }
    if kind == EntryKind::Symlink {
        visit(SummaryKey::tag(SummaryTag::Symlink(path::components(path).count(), &name)));
    }
}

/// Calls `visit` with the keys for a directory that could not be read, and so may contain anything.
pub fn for_each_unreadable_dir_key(dir: &[u8], visit: &mut impl FnMut(SummaryKey)) {
    for_each_entry_key(dir, EntryKind::Symlink, visit);
    visit(SummaryKey::tag(SummaryTag::Unreadable(0, b"")));
    for (level, name) in (1..).zip(path::components(dir)) {
        visit(SummaryKey::tag(SummaryTag::Unreadable(level, &strip_case_and_accents(name))));
    }
}
