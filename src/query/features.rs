//! Turns a file's metadata into a feature vector, so that similar files are a short distance apart.
//!
//! Every node computes the same vector for a file, so distances are comparable across the cluster.
//! The name has the most weight, after markers such as "copy" or "v2" are removed from it. A
//! difference in date can never outweigh a difference in name.

use std::f64::consts::TAU;
use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64;

use super::{Column, Entry, Expr, InodeAttributes, Op, Value, accounts, strip_case_and_accents};
use crate::base::path;

pub const FEATURE_DIMENSIONS: usize = 48;
/// The position of a file in the space that similarity search measures distances in.
pub type FeatureVector = [i8; FEATURE_DIMENSIONS];

const NAME_DIMENSIONS: Range<usize> = 0..36;
const EXTENSION_DIMENSIONS: Range<usize> = 36..40;
const SIZE_DIMENSIONS: Range<usize> = 40..42;
const TIME_DIMENSIONS: Range<usize> = 42..46;
const OWNER_DIMENSIONS: Range<usize> = 46..48;
/// The Euclidean length of the name's part of a feature vector. Distances are reported in this
/// unit.
const NAME_VECTOR_LENGTH: f32 = 100.0;
/// Words that people add to a file name to mark a copy or a version.
const VERSION_MARKERS: [&[u8]; 9] =
    [b"copy", b"final", b"draft", b"old", b"new", b"backup", b"bak", b"orig", b"edited"];

/// The metadata that a similarity search looks for. A field that is `None` does not affect the
/// distance.
#[derive(Clone, Default)]
pub struct KnownMetadata {
    pub name: Option<Vec<u8>>,
    pub ext: Option<Vec<u8>>,
    pub size: Option<u64>,
    /// The modification time, in nanoseconds since 1970.
    pub mtime: Option<i128>,
    pub owner: Option<Vec<u8>>,
}

/// The target of a similarity search: a feature vector, and a mask of the dimensions that count
/// towards the distance.
#[derive(Clone, Debug, PartialEq)]
pub struct MaskedFeatures {
    pub point: FeatureVector,
    /// All bits are set in each dimension that counts, and none in the others.
    pub mask: FeatureVector,
}

/// A file name split into the parts that similarity search compares separately.
#[derive(PartialEq)]
pub struct ParsedFileName {
    /// The words of the name, with a space before and after each. Words that mark a copy or a
    /// version are left out.
    pub base_words: Vec<u8>,
    /// The words that mark a copy or a version, such as "copy", "v2" or a date, joined together.
    pub version_markers: Vec<u8>,
    pub ext: Vec<u8>,
}

impl ParsedFileName {
    pub fn parse(name: &[u8]) -> Self {
        let name = strip_case_and_accents(name);
        let endings: [&[u8]; 4] = [b"~", b".bak", b".old", b".orig"];
        let cut =
            endings.iter().find_map(|it| name.strip_suffix(*it)).filter(|rest| !rest.is_empty());
        let (mut whole, mut marks) =
            cut.map_or((&name[..], Vec::new()), |rest| (rest, name[rest.len()..].to_vec()));
        if let Some(rest) = whole.strip_prefix(b"copy of ").filter(|rest| !rest.is_empty()) {
            marks.extend(b"copy");
            whole = rest;
        }
        if let Some(length) = length_without_trailing_markers(whole) {
            marks.extend(split_words(&whole[length..]).concat());
            whole = &whole[..length];
        }
        let dot = memchr::memrchr(b'.', whole).filter(|&dot| dot > 0);
        let dot =
            dot.map(|dot| if dot > 4 && whole[..dot].ends_with(b".tar") { dot - 4 } else { dot });
        let (stem, ext) = dot.map_or((whole, &[][..]), |dot| (&whole[..dot], &whole[dot + 1..]));
        let mut words = split_words(stem);
        loop {
            let (at, count) = (words.len(), trailing_marker_word_count(&words));
            let range = if count > 0 { at - count..at } else { 0..leading_date_word_count(&words) };
            if range.is_empty() || range.len() == words.len() {
                break;
            }
            marks.extend(words.drain(range).flatten());
        }
        let mut core = Vec::with_capacity(stem.len() + 2);
        words.iter().for_each(|word| core.extend([&b" "[..], word].into_iter().flatten()));
        core.extend(if words.is_empty() { b"   ".as_slice() } else { b" " });
        Self { base_words: core, version_markers: marks, ext: ext.into() }
    }
}

fn is_word_separator(byte: &u8) -> bool {
    byte.is_ascii() && !byte.is_ascii_alphanumeric() && !b"()+#".contains(byte)
}

/// Splits a name into words at separators, and before each opening parenthesis.
fn split_words(text: &[u8]) -> Vec<&[u8]> {
    text.split(is_word_separator).flat_map(|word| word.chunk_by(|_, &next| next != b'(')).collect()
}

/// Returns the length of a name without the version markers that follow its extension, as in
/// `notes.txt_v2`. Returns `None` if there are none.
fn length_without_trailing_markers(name: &[u8]) -> Option<usize> {
    // This is a fast path: most names end in an ordinary extension, which is not a version marker.
    let last = name.rsplit(is_word_separator).next()?;
    if last.iter().all(u8::is_ascii_alphabetic) && !VERSION_MARKERS.contains(&last) {
        return None;
    }
    let words = split_words(name);
    let count = Some(trailing_marker_word_count(&words)).filter(|&count| count > 0)?;
    let [_, .., ext] = words[..words.len() - count] else { return None };
    let start = ext.as_ptr().addr() - name.as_ptr().addr();
    (name[start - 1] == b'.' && !is_number(ext)).then_some(start + ext.len())
}

fn is_number(word: &[u8]) -> bool {
    !word.is_empty() && word.iter().all(u8::is_ascii_digit)
}

/// Returns how many words at the start of `words` form a date: 3, 1 or 0.
fn leading_date_word_count(words: &[&[u8]]) -> usize {
    let is_year =
        |word: &[u8]| is_number(word) && (word.starts_with(b"19") || word.starts_with(b"20"));
    let is_pair = |word: &[u8]| word.len() == 2 && is_number(word);
    match words {
        [year, month, day, ..]
            if year.len() == 4 && is_year(year) && is_pair(month) && is_pair(day) =>
        {
            3
        }
        [day, month, year, ..]
            if year.len() == 4 && is_year(year) && is_pair(month) && is_pair(day) =>
        {
            3
        }
        [date, ..] if date.len() == 8 && is_year(date) => 1,
        _ => 0,
    }
}

/// Returns how many words at the end of `words` form one version marker, such as `(1)`, `v2` or a
/// date.
fn trailing_marker_word_count(words: &[&[u8]]) -> usize {
    match words {
        [.., [b'(', inside @ .., b')']]
            if is_number(inside) || VERSION_MARKERS.contains(&inside) =>
        {
            1
        }
        [.., [b'v', number @ ..]] if is_number(number) => 1,
        [.., last] if VERSION_MARKERS.contains(last) => 1,
        [.., b"copy", number] if is_number(number) => 2,
        _ => [3, 1]
            .into_iter()
            .find(|&count| {
                words.len() >= count
                    && leading_date_word_count(&words[words.len() - count..]) == count
            })
            .unwrap_or(0),
    }
}

/// For each byte value, its eight bits, with 1 for a set bit and −1 for a clear one.
static BIT_SIGNS: [[i16; 8]; 256] = {
    let (mut signs, mut at) = ([[0; 8]; 256], 0);
    while at < 256 * 8 {
        signs[at / 8][at % 8] = ((at / 8) >> (at % 8) & 1) as i16 * 2 - 1;
        at += 1;
    }
    signs
};

/// Hashes each part to a pseudo-random vector, scales the sum of those vectors to `length`, and
/// adds it to `into`.
fn add_random_projection<'a>(parts: impl Iterator<Item = &'a [u8]>, length: f32, into: &mut [f32]) {
    let mut sums = [[0_i16; 8]; 5];
    for part in parts.take(4096) {
        for (sums, byte) in sums.iter_mut().zip(xxh3_64(part).to_le_bytes()) {
            sums.iter_mut().zip(BIT_SIGNS[usize::from(byte)]).for_each(|(sum, sign)| *sum += sign);
        }
    }
    let sums = sums.as_flattened()[..into.len()].iter().map(|&sum| f32::from(sum));
    let scale = length / sums.clone().map(|sum| sum * sum).sum::<f32>().sqrt().max(1.0);
    into.iter_mut().zip(sums).for_each(|(into, sum)| *into += sum * scale);
}

/// Writes a vector of the given length whose direction is chosen by the hash of `text`.
fn write_hashed_direction(text: &[u8], length: f32, into: &mut [f32]) {
    let parts = xxh3_64(text).to_le_bytes().map(|byte| f32::from(byte) - 127.5);
    let scale = length / parts[..into.len()].iter().map(|part| part * part).sum::<f32>().sqrt();
    into.iter_mut().zip(parts).for_each(|(into, part)| *into = part * scale);
}

fn compute_features(name: &ParsedFileName, size: u64, mtime: i128, owner: &[u8]) -> FeatureVector {
    let mut point = [0.0; FEATURE_DIMENSIONS];
    // Versions of a file differ at the end of their names, so the first three trigrams count three
    // times and the next three count twice.
    let first = |count| name.base_words.windows(3).take(count);
    add_random_projection(
        first(usize::MAX).chain(first(6)).chain(first(3)),
        NAME_VECTOR_LENGTH,
        &mut point[NAME_DIMENSIONS],
    );
    add_random_projection(
        [&name.version_markers[..]].into_iter().filter(|marks| !marks.is_empty()),
        12.0,
        &mut point[NAME_DIMENSIONS],
    );
    write_hashed_direction(&name.ext, 50.0, &mut point[EXTENSION_DIMENSIONS]);
    // Doubling the size adds a distance of 0.08. The size goes in two dimensions, half a step
    // apart, which halves the rounding error.
    let size = 5.7 * (size as f32 + 1.0).log2() - 127.0;
    point[SIZE_DIMENSIONS].copy_from_slice(&[size, size + 0.5]);
    // The time is encoded as angles on two circles, with periods of 40 years and 97 days, so that
    // no two dates are more than 0.2 apart.
    for (dial, (days, radius)) in
        point[TIME_DIMENSIONS].chunks_mut(2).zip([(40.0 * 365.0, 9.0), (97.0, 3.0)])
    {
        let (sin, cos) = ((mtime / 1_000_000_000) as f64 / 86_400.0 / days * TAU).sin_cos();
        dial.copy_from_slice(&[(radius * sin) as f32, (radius * cos) as f32]);
    }
    write_hashed_direction(owner, 7.0, &mut point[OWNER_DIMENSIONS]);
    point.map(|it| (it + 0.5_f32.copysign(it)) as i8)
}

pub fn file_features(name: &[u8], file: &InodeAttributes) -> FeatureVector {
    compute_features(
        &ParsedFileName::parse(name),
        file.size,
        file.mtime,
        &accounts::stable_user_name(file.uid),
    )
}

/// Identifies the file that a similarity search starts from, so that it can be left out of its own
/// results.
#[derive(Clone, Debug, PartialEq)]
pub struct ReferenceFile {
    /// Identifies the running kernel that saw the file. Paths and inodes are not enough, since a
    /// cloned machine has the same ones.
    pub machine: String,
    /// A condition that is true only of this file, on that machine.
    pub condition: Expr,
}

impl ReferenceFile {
    /// Identifies a file by its inode and name, together with either its path or its `ctime`.
    ///
    /// Either may match, because a node may spell the path differently, or may not have seen the
    /// file's last change. Pass no `ctime` for a hard-linked file, since its other names share that
    /// too.
    pub fn new(machine: String, at: &[u8], inode: u64, ctime: Option<i128>) -> Self {
        let is = |column, value| Expr::call(Op::Eq, [Expr::Column(column), Expr::Literal(value)]);
        let by_time = ctime.map(|ctime| is(Column::Ctime, Value::Int(ctime)));
        let either = Expr::Call(
            Op::Or,
            by_time.into_iter().chain([is(Column::Path, Value::text(at.to_vec()))]).collect(),
        );
        let name = Value::text(at[path::name_offset(at)..].to_vec());
        Self {
            machine,
            condition: Expr::call(
                Op::And,
                [is(Column::Inode, inode.into()), is(Column::Name, name), either],
            ),
        }
    }
}

impl MaskedFeatures {
    pub fn from_metadata(KnownMetadata { name, ext, size, mtime, owner }: &KnownMetadata) -> Self {
        let mut reading = ParsedFileName::parse(name.as_deref().unwrap_or_default());
        let has_ext = ext.is_some() || !reading.ext.is_empty();
        if let Some(ext) = ext.as_ref().filter(|_| reading.ext.is_empty()) {
            reading.ext = strip_case_and_accents(ext).into();
        }
        let point = compute_features(
            &reading,
            size.unwrap_or(0),
            mtime.unwrap_or(0),
            owner.as_deref().unwrap_or_default(),
        );
        let (mut mask, known) = (
            [0; FEATURE_DIMENSIONS],
            [name.is_some(), has_ext, size.is_some(), mtime.is_some(), owner.is_some()],
        );
        for (part, is_known) in [
            NAME_DIMENSIONS,
            EXTENSION_DIMENSIONS,
            SIZE_DIMENSIONS,
            TIME_DIMENSIONS,
            OWNER_DIMENSIONS,
        ]
        .into_iter()
        .zip(known)
        {
            mask[part].fill(-i8::from(is_known));
        }
        Self { point, mask }
    }

    pub fn unmasked(point: FeatureVector) -> Self {
        Self { point, mask: [-1; FEATURE_DIMENSIONS] }
    }

    pub fn has_name(&self) -> bool {
        self.mask[NAME_DIMENSIONS.start] != 0
    }

    /// Returns the squared Euclidean distance to `other`, over the dimensions that count.
    pub fn squared_distance(&self, other: &FeatureVector) -> u32 {
        let each = |at: usize| {
            i32::from((i16::from(self.point[at]) - i16::from(other[at])) & i16::from(self.mask[at]))
                .pow(2)
        };
        (0..FEATURE_DIMENSIONS).map(each).sum::<i32>() as u32
    }

    /// Returns the distance to an entry, to four decimals. It is 0 for the same metadata, and about
    /// 1.4 for names that have nothing in common.
    pub fn distance(&self, entry: &Entry<'_>) -> f64 {
        (f64::from(self.squared_distance(&file_features(entry.name(), entry.attributes))).sqrt()
            / f64::from(NAME_VECTOR_LENGTH)
            * 1e4)
            .round()
            / 1e4
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copy_and_version_markers_are_separated_from_the_name() {
        let original = ParsedFileName::parse("Café report.pdf".as_bytes());
        for copy in [
            "café report (1).pdf",
            "Copy of Café report.pdf",
            "CAFE\u{301}_REPORT_v2.PDF",
            "Café report-final.pdf",
            "2026-03-01 Café report.pdf",
            "Café report_20260301.pdf",
            "Café report - Copy (2).pdf",
            "Café report.pdf.bak",
            "Café report.pdf_v2",
            "Café report.pdf.2026-03-01",
            "Café report(1).pdf",
        ] {
            let reading = ParsedFileName::parse(copy.as_bytes());
            assert_eq!(
                (&reading.base_words, &reading.ext),
                (&original.base_words, &original.ext),
                "{copy}"
            );
        }
        for (copy, original) in [("data (1).tar.gz", "data.tar.gz"), ("Copy of .bashrc", ".bashrc")]
        {
            let [copy, original] =
                [copy, original].map(|name| ParsedFileName::parse(name.as_bytes()));
            assert_eq!((copy.base_words, copy.ext), (original.base_words, original.ext));
        }
        for kept in ["final", "v2", "2026-03-01", "chapter 2"] {
            assert_eq!(ParsedFileName::parse(kept.as_bytes()).version_markers, b"", "{kept}");
        }
    }
}
