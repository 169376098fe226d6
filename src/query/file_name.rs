//! Splits a file name into its words, its extension and the markers that people add to a copy, such
//! as "Copy of", "(1)", "v2" or a date. Similarity search gives the markers little weight.

use super::strip_case_and_accents;

/// Words that people add to a file name to mark a copy or a version.
const VERSION_MARKERS: [&[u8]; 9] =
    [b"copy", b"final", b"draft", b"old", b"new", b"backup", b"bak", b"orig", b"edited"];
/// The endings that editors and other tools append to the name of a backup file.
const BACKUP_SUFFIXES: [&[u8]; 4] = [b"~", b".bak", b".old", b".orig"];

/// A file name split into the parts that similarity search compares separately.
#[derive(PartialEq)]
pub struct ParsedFileName {
    /// The words of the name, with a space before and after each. Words that mark a copy or a
    /// version are left out.
    pub words_without_version_markers: Vec<u8>,
    /// The words that mark a copy or a version, such as "copy", "v2" or a date, joined together.
    pub version_markers: Vec<u8>,
    pub ext: Vec<u8>,
}

impl ParsedFileName {
    pub fn parse(name: &[u8]) -> Self {
        let name = strip_case_and_accents(name);
        let mut version_markers = Vec::new();
        let unmarked = strip_outer_version_markers(&name, &mut version_markers);
        let (stem, ext) = split_extension(unmarked);

        let mut words = split_words(stem);
        loop {
            let marker = match trailing_version_marker_word_count(&words) {
                0 => 0..leading_date_word_count(&words),
                count => words.len() - count..words.len(),
            };
            // A name that is nothing but a marker, such as "final", is left as it is.
            if marker.is_empty() || marker.len() == words.len() {
                break;
            }
            version_markers.extend(words.drain(marker).flatten());
        }

        let mut base_words = Vec::with_capacity(stem.len() + 2);
        for word in &words {
            base_words.push(b' ');
            base_words.extend_from_slice(word);
        }
        // A name with no words still needs three bytes, so that it has one trigram.
        let padding: &[u8] = if words.is_empty() { b"   " } else { b" " };
        base_words.extend_from_slice(padding);
        Self { words_without_version_markers: base_words, version_markers, ext: ext.into() }
    }
}

/// Removes the signs of a copy or a version that surround a whole name, such as `copy of ` and
/// `.bak`, and appends them to `markers`.
fn strip_outer_version_markers<'a>(mut name: &'a [u8], markers: &mut Vec<u8>) -> &'a [u8] {
    if let Some(rest) = BACKUP_SUFFIXES.iter().find_map(|suffix| name.strip_suffix(*suffix))
        && !rest.is_empty()
    {
        markers.extend_from_slice(&name[rest.len()..]);
        name = rest;
    }
    if let Some(rest) = name.strip_prefix(b"copy of ")
        && !rest.is_empty()
    {
        markers.extend_from_slice(b"copy");
        name = rest;
    }
    if let Some(length) = length_without_trailing_version_markers(name) {
        markers.extend(split_words(&name[length..]).concat());
        name = &name[..length];
    }
    name
}

/// Splits a name into its stem and its extension. A double extension such as `tar.gz` stays whole.
fn split_extension(name: &[u8]) -> (&[u8], &[u8]) {
    const TAR: &[u8] = b".tar";
    let dot = match memchr::memrchr(b'.', name) {
        None | Some(0) => return (name, &[]),
        Some(dot) if dot > TAR.len() && name[..dot].ends_with(TAR) => dot - TAR.len(),
        Some(dot) => dot,
    };
    (&name[..dot], &name[dot + 1..])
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
fn length_without_trailing_version_markers(name: &[u8]) -> Option<usize> {
    // This is a fast path: most names end in an ordinary extension, which is not a version marker.
    let last = name.rsplit(is_word_separator).next()?;
    if last.iter().all(u8::is_ascii_alphabetic) && !VERSION_MARKERS.contains(&last) {
        return None;
    }
    let words = split_words(name);
    let marker_word_count = trailing_version_marker_word_count(&words);
    if marker_word_count == 0 {
        return None;
    }
    let [_, .., ext] = words[..words.len() - marker_word_count] else { return None };
    let ext_offset = ext.as_ptr().addr() - name.as_ptr().addr();
    let is_extension = name[ext_offset - 1] == b'.' && !is_number(ext);
    is_extension.then_some(ext_offset + ext.len())
}

fn is_number(word: &[u8]) -> bool {
    !word.is_empty() && word.iter().all(u8::is_ascii_digit)
}

/// Returns how many words at the start of `words` form a date: 3, 1 or 0.
fn leading_date_word_count(words: &[&[u8]]) -> usize {
    let starts_with_year =
        |word: &[u8]| is_number(word) && (word.starts_with(b"19") || word.starts_with(b"20"));
    let is_year = |word: &[u8]| word.len() == 4 && starts_with_year(word);
    let is_two_digits = |word: &[u8]| word.len() == 2 && is_number(word);
    match words {
        [year, month, day, ..] | [day, month, year, ..]
            if is_year(year) && is_two_digits(month) && is_two_digits(day) =>
        {
            3
        }
        [date, ..] if date.len() == 8 && starts_with_year(date) => 1,
        _ => 0,
    }
}

/// Returns how many words at the end of `words` form one version marker, such as `(1)`, `v2` or a
/// date.
fn trailing_version_marker_word_count(words: &[&[u8]]) -> usize {
    match words {
        [.., [b'(', inside @ .., b')']]
            if is_number(inside) || VERSION_MARKERS.contains(&inside) =>
        {
            1
        }
        [.., [b'v', number @ ..]] if is_number(number) => 1,
        [.., last] if VERSION_MARKERS.contains(last) => 1,
        [.., b"copy", number] if is_number(number) => 2,
        _ if ends_with_date(words, 3) => 3,
        _ if ends_with_date(words, 1) => 1,
        _ => 0,
    }
}

/// Returns whether the last `word_count` words form one date.
fn ends_with_date(words: &[&[u8]], word_count: usize) -> bool {
    let Some(start) = words.len().checked_sub(word_count) else { return false };
    leading_date_word_count(&words[start..]) == word_count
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
            let parsed = ParsedFileName::parse(copy.as_bytes());
            assert_eq!(
                (&parsed.words_without_version_markers, &parsed.ext),
                (&original.words_without_version_markers, &original.ext),
                "{copy}"
            );
        }
        for (copy, original) in [("data (1).tar.gz", "data.tar.gz"), ("Copy of .bashrc", ".bashrc")]
        {
            let [copy, original] =
                [copy, original].map(|name| ParsedFileName::parse(name.as_bytes()));
            assert_eq!(
                (copy.words_without_version_markers, copy.ext),
                (original.words_without_version_markers, original.ext)
            );
        }
        for kept in ["final", "v2", "2026-03-01", "chapter 2"] {
            assert_eq!(ParsedFileName::parse(kept.as_bytes()).version_markers, b"", "{kept}");
        }
    }
}
