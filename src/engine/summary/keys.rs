//! The filters of a summary, and the keys that an entry puts into them. These are part of the
//! wire format: nodes that differed here would rule each other out.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::base::path;
use crate::query::{EntryKind, fold_case, strip_case_and_accents};

pub const FILTER_COUNT: usize = 2 * FILTERS_PER_TREE_KIND as usize + 2;
/// Levels that are this far apart share a filter.
pub const LEVEL_FILTER_COUNT: usize = 12;
/// The length of a part of a name, in bytes. A slash marks each end of the name.
pub const NGRAM_BYTES: usize = 4;
const FILTERS_PER_TREE_KIND: u8 = 3 + LEVEL_FILTER_COUNT as u8;

/// Each kind of tree has filters of its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TreeKind {
    Files,
    Elements,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FilterRole {
    /// The paper's first Breadth filter, which is also its first Depth filter.
    Names,
    Pairs,
    Triples,
    Level,
    Ngrams,
    Tags,
}

impl FilterRole {
    pub fn of_filter(filter: usize) -> Self {
        match (
            filter / usize::from(FILTERS_PER_TREE_KIND),
            filter % usize::from(FILTERS_PER_TREE_KIND),
        ) {
            (2, 0) => Self::Ngrams,
            (2, _) => Self::Tags,
            (_, 0) => Self::Names,
            (_, 1) => Self::Pairs,
            (_, 2) => Self::Triples,
            _ => Self::Level,
        }
    }
}

/// Facts other than names. There are few of each, so they share a filter.
#[derive(Clone, Copy)]
pub enum SummaryTag<'a> {
    /// The skeleton of what follows a name's last dot.
    Suffix(&'a [u8]),
    Owner(&'a [u8]),
    Group(&'a [u8]),
    Uid(u32),
    Gid(u32),
    /// Some entries are known by their names alone, or their owners could not be looked up.
    NoAttributes,
    /// A path through this level and skeleton may lead anywhere.
    Symlink(usize, &'a [u8]),
    /// Something at or beneath this level and skeleton could not be read.
    Unreadable(usize, &'a [u8]),
    /// Some XML document could not be read.
    UnreadableXml,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SummaryKey {
    pub filter: u8,
    pub hash: u32,
}

/// The hash of a skeleton.
#[derive(Clone, Copy)]
pub struct NameHash(u64);

impl NameHash {
    pub fn new(skeleton: &[u8]) -> Self {
        Self(xxh3_64_with_seed(skeleton, 0))
    }
}

impl SummaryKey {
    fn new(filter: u8, bytes: &[u8], seed: u64) -> Self {
        Self { filter, hash: (xxh3_64_with_seed(bytes, seed) >> 32) as u32 }
    }

    /// For one to three names, each within the one before.
    pub fn sub_path(bank: TreeKind, names: &[NameHash]) -> Self {
        let mut bytes = [[0; 8]; 3];
        bytes.iter_mut().zip(names).for_each(|(into, name)| *into = name.0.to_le_bytes());
        Self::new(
            bank as u8 * FILTERS_PER_TREE_KIND + names.len() as u8 - 1,
            bytes.as_flattened(),
            1,
        )
    }

    /// The key of three names of files lies in the quarter of its filter that the name above them
    /// chooses. Trees often repeat whole branches, and this tells the copies apart at no cost.
    pub fn under_parent(self, above: NameHash) -> Self {
        self.in_quarter((xxh3_64_with_seed(&self.hash.to_le_bytes(), above.0) >> 62) as u32)
    }

    pub fn in_quarter(self, quarter: u32) -> Self {
        Self { hash: quarter << 30 | self.hash >> 2, ..self }
    }

    /// A name directly in `/`, like a document's outermost element, is at level 1.
    pub fn level(bank: TreeKind, level: usize, name: NameHash) -> Self {
        let filter = bank as u8 * FILTERS_PER_TREE_KIND
            + 3
            + ((level + LEVEL_FILTER_COUNT - 1) % LEVEL_FILTER_COUNT) as u8;
        Self::new(filter, &name.0.to_le_bytes(), filter.into())
    }

    pub fn ngram(gram: &[u8]) -> Self {
        Self::new(2 * FILTERS_PER_TREE_KIND, gram, 0)
    }

    pub fn tag(tag: SummaryTag<'_>) -> Self {
        let (kind, number, bytes): (u64, u64, &[u8]) = match tag {
            SummaryTag::Suffix(suffix) => (0, 0, suffix),
            SummaryTag::Owner(name) => (1, 0, name),
            SummaryTag::Group(name) => (2, 0, name),
            SummaryTag::Uid(uid) => (3, uid.into(), b""),
            SummaryTag::Gid(gid) => (4, gid.into(), b""),
            SummaryTag::NoAttributes => (5, 0, b""),
            SummaryTag::Symlink(level, name) => (6, level as u64, name),
            SummaryTag::Unreadable(level, name) => (7, level as u64, name),
            SummaryTag::UnreadableXml => (8, 0, b""),
        };
        Self::new(2 * FILTERS_PER_TREE_KIND + 1, bytes, number << 8 | kind)
    }
}

/// The Breadth and Depth keys of the last name in a path.
pub fn for_each_path_key(bank: TreeKind, path: &[u8], each: &mut impl FnMut(SummaryKey)) {
    for_each_literal_path_key(bank, path, each);
    for_each_case_folded_key(
        path,
        |path, keys| for_each_literal_path_key(bank, path, &mut |key| keys.push(key)),
        each,
    );
}

/// All the keys that an entry's path and kind give. Each directory above it must give its own.
pub fn for_each_entry_key(path: &[u8], kind: EntryKind, each: &mut impl FnMut(SummaryKey)) {
    for_each_literal_entry_key(path, kind, each);
    for_each_case_folded_key(
        path,
        |path, keys| for_each_literal_entry_key(path, kind, &mut |key| keys.push(key)),
        each,
    );
}

/// Gives the keys that a path has only with its case folded, since patterns are tried on that
/// spelling too. Nodes of the first release look these up like any other.
fn for_each_case_folded_key(
    path: &[u8],
    collect: impl Fn(&[u8], &mut Vec<SummaryKey>),
    each: &mut impl FnMut(SummaryKey),
) {
    let Some(folded) = fold_case(path) else { return };
    let (mut plain_keys, mut folded_keys) = (Vec::new(), Vec::new());
    collect(path, &mut plain_keys);
    collect(&folded, &mut folded_keys);
    folded_keys.into_iter().filter(|key| !plain_keys.contains(key)).for_each(each);
}

fn for_each_literal_path_key(bank: TreeKind, path: &[u8], each: &mut impl FnMut(SummaryKey)) {
    let (mut names, mut from) = ([NameHash(0); 3], 3);
    let mut upwards =
        path::components(path).rev().map(|name| NameHash::new(&strip_case_and_accents(name)));
    while from > 0
        && let Some(name) = upwards.next()
    {
        from -= 1;
        names[from] = name;
        let key = SummaryKey::sub_path(bank, &names[from..]);
        let is_quartered = from == 0 && bank == TreeKind::Files;
        each(if is_quartered {
            key.under_parent(upwards.next().unwrap_or(NameHash(0)))
        } else {
            key
        });
    }
    if from < 3 {
        each(SummaryKey::level(bank, memchr::memchr_iter(b'/', path).count(), names[2]));
    }
}

fn for_each_literal_entry_key(path: &[u8], kind: EntryKind, each: &mut impl FnMut(SummaryKey)) {
    let Some(name) = path::components(path).next_back().map(strip_case_and_accents) else { return };
    for_each_literal_path_key(TreeKind::Files, path, each);
    [b"/", &*name, b"/"]
        .concat()
        .windows(NGRAM_BYTES)
        .for_each(|gram| each(SummaryKey::ngram(gram)));
    if let Some(dot) = memchr::memrchr(b'.', &name) {
        each(SummaryKey::tag(SummaryTag::Suffix(&name[dot + 1..])));
    }
    if kind == EntryKind::Symlink {
        each(SummaryKey::tag(SummaryTag::Symlink(path::components(path).count(), &name)));
    }
}

/// The keys of a directory that could not be read, and so may hold anything.
pub fn for_each_unreadable_dir_key(dir: &[u8], each: &mut impl FnMut(SummaryKey)) {
    for_each_entry_key(dir, EntryKind::Symlink, each);
    each(SummaryKey::tag(SummaryTag::Unreadable(0, b"")));
    for (level, name) in (1..).zip(path::components(dir)) {
        each(SummaryKey::tag(SummaryTag::Unreadable(level, &strip_case_and_accents(name))));
    }
}
