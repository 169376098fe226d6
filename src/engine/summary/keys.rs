//! The filters of a summary, and the keys that an entry puts into them. These are part of the
//! wire format: nodes that differed here would rule each other out.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::base::path;
use crate::query::{Kind, fold_case, skeleton};

pub const FILTERS: usize = 2 * PER_BANK as usize + 2;
/// Levels that are this far apart share a filter.
pub const LEVELS: usize = 12;
/// The length of a part of a name, in bytes. A slash marks each end of the name.
pub const GRAM: usize = 4;
const PER_BANK: u8 = 3 + LEVELS as u8;

/// Each kind of tree has filters of its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bank {
    Files,
    Elements,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// The paper's first Breadth filter, which is also its first Depth filter.
    Names,
    Pairs,
    Triples,
    Level,
    Grams,
    Tags,
}

impl Role {
    pub fn of(filter: usize) -> Self {
        match (filter / usize::from(PER_BANK), filter % usize::from(PER_BANK)) {
            (2, 0) => Self::Grams,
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
pub enum Tag<'a> {
    /// The skeleton of what follows a name's last dot.
    Suffix(&'a [u8]),
    Owner(&'a [u8]),
    Group(&'a [u8]),
    Uid(u32),
    Gid(u32),
    /// Some entries are known by their names alone, or their owners could not be looked up.
    NoAttributes,
    /// A path through this level and skeleton may lead anywhere.
    Detour(usize, &'a [u8]),
    /// Something at or beneath this level and skeleton could not be read.
    Unknown(usize, &'a [u8]),
    /// Some XML document could not be read.
    UnknownElements,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key {
    pub filter: u8,
    pub hash: u32,
}

/// The hash of a skeleton.
#[derive(Clone, Copy)]
pub struct Name(u64);

impl Name {
    pub fn new(skeleton: &[u8]) -> Self {
        Self(xxh3_64_with_seed(skeleton, 0))
    }
}

impl Key {
    fn new(filter: u8, bytes: &[u8], seed: u64) -> Self {
        Self { filter, hash: (xxh3_64_with_seed(bytes, seed) >> 32) as u32 }
    }

    /// For one to three names, each within the one before.
    pub fn sub_path(bank: Bank, names: &[Name]) -> Self {
        let mut bytes = [[0; 8]; 3];
        bytes.iter_mut().zip(names).for_each(|(into, name)| *into = name.0.to_le_bytes());
        Self::new(bank as u8 * PER_BANK + names.len() as u8 - 1, bytes.as_flattened(), 1)
    }

    /// The key of three names of files lies in the quarter of its filter that the name above them
    /// chooses. Trees often repeat whole branches, and this tells the copies apart at no cost.
    pub fn below(self, above: Name) -> Self {
        self.in_quarter((xxh3_64_with_seed(&self.hash.to_le_bytes(), above.0) >> 62) as u32)
    }

    pub fn in_quarter(self, quarter: u32) -> Self {
        Self { hash: quarter << 30 | self.hash >> 2, ..self }
    }

    /// A name directly in `/`, like a document's outermost element, is at level 1.
    pub fn level(bank: Bank, level: usize, name: Name) -> Self {
        let filter = bank as u8 * PER_BANK + 3 + ((level + LEVELS - 1) % LEVELS) as u8;
        Self::new(filter, &name.0.to_le_bytes(), filter.into())
    }

    pub fn gram(gram: &[u8]) -> Self {
        Self::new(2 * PER_BANK, gram, 0)
    }

    pub fn tag(tag: Tag<'_>) -> Self {
        let (kind, number, bytes): (u64, u64, &[u8]) = match tag {
            Tag::Suffix(suffix) => (0, 0, suffix),
            Tag::Owner(name) => (1, 0, name),
            Tag::Group(name) => (2, 0, name),
            Tag::Uid(uid) => (3, uid.into(), b""),
            Tag::Gid(gid) => (4, gid.into(), b""),
            Tag::NoAttributes => (5, 0, b""),
            Tag::Detour(level, name) => (6, level as u64, name),
            Tag::Unknown(level, name) => (7, level as u64, name),
            Tag::UnknownElements => (8, 0, b""),
        };
        Self::new(2 * PER_BANK + 1, bytes, number << 8 | kind)
    }
}

/// The Breadth and Depth keys of the last name in a path.
pub fn keys_of_path(bank: Bank, path: &[u8], each: &mut impl FnMut(Key)) {
    path_keys(bank, path, each);
    keys_when_folded(path, |path, keys| path_keys(bank, path, &mut |key| keys.push(key)), each);
}

/// All the keys that an entry's path and kind give. Each directory above it must give its own.
pub fn keys_of_entry(path: &[u8], kind: Kind, each: &mut impl FnMut(Key)) {
    entry_keys(path, kind, each);
    keys_when_folded(path, |path, keys| entry_keys(path, kind, &mut |key| keys.push(key)), each);
}

/// Gives the keys that a path has only with its case folded, since patterns are tried on that
/// spelling too. Nodes of the first release look these up like any other.
fn keys_when_folded(
    path: &[u8],
    collect: impl Fn(&[u8], &mut Vec<Key>),
    each: &mut impl FnMut(Key),
) {
    let Some(folded) = fold_case(path) else { return };
    let (mut plain_keys, mut folded_keys) = (Vec::new(), Vec::new());
    collect(path, &mut plain_keys);
    collect(&folded, &mut folded_keys);
    folded_keys.into_iter().filter(|key| !plain_keys.contains(key)).for_each(each);
}

fn path_keys(bank: Bank, path: &[u8], each: &mut impl FnMut(Key)) {
    let (mut names, mut from) = ([Name(0); 3], 3);
    let mut upwards = path::components(path).rev().map(|name| Name::new(&skeleton(name)));
    while from > 0
        && let Some(name) = upwards.next()
    {
        from -= 1;
        names[from] = name;
        let key = Key::sub_path(bank, &names[from..]);
        let is_quartered = from == 0 && bank == Bank::Files;
        each(if is_quartered { key.below(upwards.next().unwrap_or(Name(0))) } else { key });
    }
    if from < 3 {
        each(Key::level(bank, memchr::memchr_iter(b'/', path).count(), names[2]));
    }
}

fn entry_keys(path: &[u8], kind: Kind, each: &mut impl FnMut(Key)) {
    let Some(name) = path::components(path).next_back().map(skeleton) else { return };
    path_keys(Bank::Files, path, each);
    [b"/", &*name, b"/"].concat().windows(GRAM).for_each(|gram| each(Key::gram(gram)));
    if let Some(dot) = memchr::memrchr(b'.', &name) {
        each(Key::tag(Tag::Suffix(&name[dot + 1..])));
    }
    if kind == Kind::Symlink {
        each(Key::tag(Tag::Detour(path::components(path).count(), &name)));
    }
}

/// The keys of a directory that could not be read, and so may hold anything.
pub fn keys_of_unknown(dir: &[u8], each: &mut impl FnMut(Key)) {
    keys_of_entry(dir, Kind::Symlink, each);
    each(Key::tag(Tag::Unknown(0, b"")));
    for (level, name) in (1..).zip(path::components(dir)) {
        each(Key::tag(Tag::Unknown(level, &skeleton(name))));
    }
}
