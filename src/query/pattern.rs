//! The glob patterns of `find` and `--exclude`. They are compiled to regular expressions, which
//! match in linear time, and are matched against normalized names: see [`canonical_spelling`].

use std::sync::Arc;

use memchr::memmem;
use regex::bytes::{Regex, RegexBuilder};

use super::case_folding::{case_folded_if_different, matches_any_spelling};
use super::folding::{Folding, canonical_spelling};
use super::outline::WILDCARD_BYTE;
use super::{OutlineStep, PathOutline};
use crate::base::path;

/// The longest pattern, in bytes.
pub(super) const MAX_PATTERN_BYTES: usize = 4096;
/// The most path components in a pattern. Matching tracks each component, and the end of the
/// pattern, in one bit of a `u64`.
const MAX_COMPONENTS: usize = 60;
/// The most memory that the compiled regular expression of one pattern may use.
const MAX_REGEX_BYTES: usize = 1 << 19;
/// The most memory that one pattern may use to cache the states of its automaton.
const MAX_DFA_CACHE_BYTES: usize = 1 << 18;

/// The reason that a glob or a `LIKE` pattern is invalid.
#[derive(Debug, thiserror::Error, PartialEq)]
pub enum PatternError {
    #[error(
        "the pattern is longer than {MAX_PATTERN_BYTES} bytes or {MAX_COMPONENTS} components; shorten it"
    )]
    TooLong,
    #[error("the pattern has a range that runs backwards, such as [z-a]; swap its ends")]
    BackwardRange,
    #[error("named classes such as [[:digit:]] are not supported; write a range, like [0-9]")]
    NamedClass,
    #[error("the pattern ends with its escape character; double it to match it")]
    TrailingEscape,
    #[error("the pattern is too intricate; use fewer wildcards")]
    TooComplex,
}

pub(super) fn normalized_chars(text: &[u8], folding: Folding) -> Vec<char> {
    String::from_utf8_lossy(&canonical_spelling(text, folding)).chars().collect()
}

pub(super) fn escape_for_regex(character: char) -> String {
    regex::escape(character.encode_utf8(&mut [0; 4]))
}

/// Compiles the concatenation of `parts` to a regular expression that must match a whole text. A
/// leading or trailing `.*` is dropped together with its anchor, so that the search can start from
/// whichever end is fixed.
pub(super) fn compile_anchored_regex(parts: &[String]) -> Result<Regex, PatternError> {
    let is_fixed = |part: &String| part != ".*";
    let first_fixed = parts.iter().position(is_fixed);
    let last_fixed = parts.iter().rposition(is_fixed);
    let (Some(first), Some(last)) = (first_fixed, last_fixed) else {
        let regex = if parts.is_empty() { "^$" } else { "" };
        return Regex::new(regex).map_err(|_| PatternError::TooComplex);
    };
    let start = if first == 0 { "^" } else { "" };
    let end = if last + 1 == parts.len() { "$" } else { "" };
    RegexBuilder::new(&format!("{start}{}{end}", parts[first..=last].concat()))
        .dot_matches_new_line(true)
        .size_limit(MAX_REGEX_BYTES)
        .dfa_size_limit(MAX_DFA_CACHE_BYTES)
        .build()
        .map_err(|_| PatternError::TooComplex)
}

/// A compiled glob, which is matched against the components of a path.
#[derive(Clone, Debug)]
pub struct Pattern {
    glob_text: Vec<u8>,
    folding: Folding,
    /// Whether the pattern is also tried on case-folded names. It is not if the pattern has a
    /// letter that folding changes, because `[!ß]` would then match the `s` that `ß` folds to.
    tries_case_folded_names: bool,
    matcher: Arc<Matcher>,
}

#[derive(Debug)]
enum Matcher {
    /// A word with no wildcards, which may appear anywhere in the file name.
    NameSubstring(Box<memmem::Finder<'static>>),
    /// Components that are matched from the root down. A pattern that may start at any depth begins
    /// with `AnyLevels`.
    Components(Vec<Component>),
}

#[derive(Debug)]
enum Component {
    AnyLevels,
    /// A glob for one name: its regular expression, and its text with each wildcard replaced by
    /// [`WILDCARD_BYTE`].
    Name(Regex, String),
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        (&self.glob_text, self.folding) == (&other.glob_text, other.folding)
    }
}

impl Pattern {
    /// Compiles a pattern for `find`. A word with no wildcards matches anywhere in a name, and a
    /// pattern with no capitals ignores case.
    pub fn for_find(source: &[u8]) -> Result<Self, PatternError> {
        let folding = smart_case_folding(source);
        let has_class = (0..source.len()).any(|start| {
            source[start] == b'[' && source[start..].iter().skip(2).any(|&byte| byte == b']')
        });
        let has_glob_syntax = has_class || source.iter().any(|byte| b"/*?".contains(byte));
        if has_glob_syntax || source.len() > MAX_PATTERN_BYTES {
            return Self::from_components(source, folding);
        }
        let finder = memmem::Finder::new(&canonical_spelling(source, folding)).into_owned();
        Ok(Self::new(source, folding, Matcher::NameSubstring(Box::new(finder))))
    }

    fn new(source: &[u8], folding: Folding, matcher: Matcher) -> Self {
        let tries_folded =
            folding == Folding::AccentFormAndCase && case_folded_if_different(source).is_none();
        Self {
            glob_text: source.to_vec(),
            folding,
            tries_case_folded_names: tries_folded,
            matcher: Arc::new(matcher),
        }
    }

    /// Returns the case-folded form of a `find` pattern. Returns `None` if the pattern is
    /// case-sensitive, if folding changes nothing, or if the result would exceed the size limits.
    pub fn case_folded(&self) -> Option<Self> {
        if self.folding != Folding::AccentFormAndCase {
            return None;
        }
        let folded = fold_case_outside_char_classes(&self.glob_text);
        if folded == self.glob_text { None } else { Self::for_find(&folded).ok() }
    }

    /// Compiles a pattern for `--exclude`, which is case-sensitive and always matches whole
    /// components.
    pub fn for_exclude(source: &[u8]) -> Result<Self, PatternError> {
        Self::from_components(source, Folding::AccentForm)
    }

    /// Compiles a pattern for paths of XML elements. It always matches whole element names, and
    /// ignores namespace prefixes.
    pub fn for_xml_elements(source: &[u8]) -> Result<Self, PatternError> {
        let steps: Vec<&[u8]> = source.split(|&byte| byte == b'/').collect();
        let local_names = steps.iter().enumerate().map(|(index, step)| match step {
            // As in XPath, `a//b` allows any number of levels between the two.
            [] if index > 0 && index + 1 < steps.len() => b"**",
            _ => step.rsplit(|&byte| byte == b':').next().unwrap_or(step),
        });
        let source = local_names.collect::<Vec<_>>().join(&b'/');
        Self::from_components(&source, smart_case_folding(&source))
    }

    fn from_components(source: &[u8], folding: Folding) -> Result<Self, PatternError> {
        let mut parts: Vec<&[u8]> = path::components(source).filter(|part| part != b".").collect();
        if source.len() > MAX_PATTERN_BYTES || parts.len() > MAX_COMPONENTS {
            return Err(PatternError::TooLong);
        }
        if parts.last().is_some_and(|last| last == b"**") {
            parts.push(b"*");
        }
        if !source.starts_with(b"/") {
            parts.insert(0, b"**");
        }
        parts.dedup_by(|a, b| a == b"**" && b == b"**");
        let compile = |part: &[u8]| match part {
            b"**" => Ok(Component::AnyLevels),
            _ => compile_component(&normalized_chars(part, folding)),
        };
        let components = parts.into_iter().map(compile).collect::<Result<_, _>>()?;
        Ok(Self::new(source, folding, Matcher::Components(components)))
    }

    pub fn glob_text(&self) -> &[u8] {
        &self.glob_text
    }

    /// Returns whether two globs differ only in extra slashes and `.` components.
    pub fn is_same_glob(&self, other: &Self) -> bool {
        let is_step = |part: &&[u8]| *part != b".";
        let steps = path::components(&self.glob_text).filter(is_step);
        self.is_anchored_at_root() == other.is_anchored_at_root()
            && steps.eq(path::components(&other.glob_text).filter(is_step))
    }

    pub fn literal_outline(&self) -> PathOutline {
        let step = |component: &Component| match component {
            Component::AnyLevels => OutlineStep::AnyLevels,
            Component::Name(_, outline) => OutlineStep::from_name(outline.as_bytes()),
        };
        match &*self.matcher {
            Matcher::NameSubstring(_) => PathOutline::from_name(
                &[&[WILDCARD_BYTE], &*self.glob_text, &[WILDCARD_BYTE]].concat(),
            ),
            Matcher::Components(components) => PathOutline(components.iter().map(step).collect()),
        }
    }

    /// Returns the last component of the pattern, up to its first character class.
    pub fn last_component_before_character_class(&self) -> &[u8] {
        if matches!(*self.matcher, Matcher::NameSubstring(_)) {
            return &self.glob_text;
        }
        let last = path::components(&self.glob_text).rfind(|part| part != b".").unwrap_or_default();
        last.split(|&byte| byte == b'[').next().unwrap_or_default()
    }

    /// Returns whether the pattern matches `path`, whose last component is `name`.
    pub fn matches(&self, path: &[u8], name: &[u8]) -> bool {
        let name_matches =
            |last: &Regex| self.any_name_spelling_passes(name, |name| last.is_match(name));
        match &*self.matcher {
            Matcher::NameSubstring(finder) => {
                self.any_name_spelling_passes(name, |name| finder.find(name).is_some())
            }
            Matcher::Components(components) => match components.as_slice() {
                [Component::AnyLevels, Component::Name(last, _)] => name_matches(last),
                [.., Component::Name(last, _)] if !name_matches(last) => false,
                _ => self.automaton_states_after_path(components, path) >> components.len() != 0,
            },
        }
    }

    #[inline]
    fn any_name_spelling_passes(&self, name: &[u8], test: impl Fn(&[u8]) -> bool) -> bool {
        if self.tries_case_folded_names {
            matches_any_spelling(name, self.folding, test)
        } else {
            test(&canonical_spelling(name, self.folding))
        }
    }

    /// Returns whether any path beneath the directory `dir` could match.
    pub fn may_match_below(&self, dir: &[u8]) -> bool {
        match &*self.matcher {
            Matcher::Components(components) if self.is_anchored_at_root() => {
                self.automaton_states_after_path(components, dir) & !(1 << components.len()) != 0
            }
            _ => true,
        }
    }

    pub fn is_anchored_at_root(&self) -> bool {
        self.glob_text.starts_with(b"/")
    }

    /// Runs the pattern over `path` as an automaton, and returns its states: bit `i` is set if the
    /// first `i` components of the pattern can match the whole path.
    ///
    /// The path is case-folded as a whole or not at all, because summaries contain no path that
    /// mixes the two spellings.
    fn automaton_states_after_path(&self, components: &[Component], path: &[u8]) -> u64 {
        let folded =
            if self.tries_case_folded_names { case_folded_if_different(path) } else { None };
        let when_folded =
            folded.map_or(0, |path| self.automaton_states_for_one_spelling(components, &path));
        self.automaton_states_for_one_spelling(components, path) | when_folded
    }

    fn automaton_states_for_one_spelling(&self, components: &[Component], path: &[u8]) -> u64 {
        let mut any_levels_states = 0;
        for (index, component) in components.iter().enumerate() {
            any_levels_states |= u64::from(matches!(component, Component::AnyLevels)) << index;
        }
        // `**` may match no levels at all, so the state before it also enables the state after it.
        let skip_any_levels = |states: u64| states | (states & any_levels_states) << 1;

        let mut states = skip_any_levels(1);
        for name in path::components(path) {
            let name = canonical_spelling(name, self.folding);
            let mut next_states = 0;
            for (index, component) in components.iter().enumerate() {
                if states >> index & 1 == 0 {
                    continue;
                }
                next_states |= match component {
                    Component::AnyLevels => 1 << index,
                    Component::Name(regex, _) => u64::from(regex.is_match(&name)) << (index + 1),
                };
            }
            states = skip_any_levels(next_states);
        }
        states
    }
}

/// Chooses to ignore case unless the pattern contains a capital letter.
fn smart_case_folding(source: &[u8]) -> Folding {
    let has_upper = source.utf8_chunks().any(|chunk| chunk.valid().chars().any(char::is_uppercase));
    if has_upper { Folding::AccentForm } else { Folding::AccentFormAndCase }
}

/// Case-folds a pattern except for its character classes. Folding `[ßx]` would give `[ssx]`, which
/// matches different names.
fn fold_case_outside_char_classes(source: &[u8]) -> Vec<u8> {
    let fold = |text: &[u8]| case_folded_if_different(text).unwrap_or_else(|| text.to_vec());
    let mut folded = Vec::new();
    let mut copied_up_to = 0;
    let mut index = 0;
    while index < source.len() {
        let class_end = || (index + 2..source.len()).find(|&end| source[end] == b']');
        if source[index] == b'\\' {
            index += 2;
        } else if source[index] == b'['
            && let Some(end) = class_end()
        {
            folded.extend(fold(&source[copied_up_to..index]));
            folded.extend(&source[index..=end]);
            copied_up_to = end + 1;
            index = copied_up_to;
        } else {
            index += 1;
        }
    }
    folded.extend(fold(&source[copied_up_to..]));
    folded
}

/// Compiles the glob for one path component, with `*`, `?`, `[a-z]`, `[!a-z]` and `\` as in the
/// shell.
fn compile_component(mut rest: &[char]) -> Result<Component, PatternError> {
    // Each of these returns a piece of the regular expression, and the character for `outline`,
    // which is the glob's text with each wildcard replaced by `WILDCARD_BYTE`.
    let literal = |character| (escape_for_regex(character), character);
    let wildcard = |regex: String| (regex, char::from(WILDCARD_BYTE));

    let mut parts = Vec::new();
    let mut outline = String::new();
    while let Some(&character) = rest.split_off_first() {
        let (part, outline_character) = match character {
            '*' => wildcard(".*".into()),
            '?' => wildcard(".".into()),
            '\\' => literal(rest.split_off_first().copied().unwrap_or('\\')),
            '[' => match parse_character_class(&mut rest)? {
                Some(class) => wildcard(class),
                None => literal('['),
            },
            other => literal(other),
        };
        parts.push(part);
        outline.push(outline_character);
    }
    Ok(Component::Name(compile_anchored_regex(&parts)?, outline))
}

/// Consumes the character class that follows a `[`, and returns it as a regular expression. Returns
/// `None` and consumes nothing if no `]` closes it.
fn parse_character_class(rest: &mut &[char]) -> Result<Option<String>, PatternError> {
    let negated = matches!(rest.first(), Some('!' | '^'));
    let body = &rest[usize::from(negated)..];
    if body.starts_with(&['[', ':']) && body.windows(2).skip(2).any(|pair| pair == [':', ']']) {
        return Err(PatternError::NamedClass);
    }
    let Some(close) = body.iter().skip(1).position(|&character| character == ']') else {
        return Ok(None);
    };
    let mut members = &body[..=close];
    *rest = &body[close + 2..];
    let mut class = String::from(if negated { "[^" } else { "[" });
    loop {
        members = match *members {
            [low, '-', high, ..] if low > high => return Err(PatternError::BackwardRange),
            [low, '-', high, ref others @ ..] => {
                class += &format!("{}-{}", escape_for_regex(low), escape_for_regex(high));
                others
            }
            [member, ref others @ ..] => {
                class += &escape_for_regex(member);
                others
            }
            [] => return Ok(Some(class + "]")),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::{CaseSensitivity, LikePattern};

    fn finds(pattern: impl AsRef<[u8]>, path: impl AsRef<[u8]>) -> bool {
        let path = path.as_ref();
        Pattern::for_find(pattern.as_ref())
            .unwrap()
            .matches(path, &path[path::file_name_offset(path)..])
    }

    #[test]
    fn patterns_match_as_documented() {
        for (pattern, path, expected) in [
            ("sock", "/net/Socket.c", true),
            ("Sock", "/net/socket.c", false),
            ("net", "/net/socket.c", false),
            ("net/socket.c", "/src/net/socket.c", true),
            ("net/socket.c", "/src/subnet/socket.c", false),
            ("net/socket", "/net/socket.c", false),
            ("/usr/include/*.h", "/usr/include/a.h", true),
            ("/usr/include/*.h", "/usr/include/sys/a.h", false),
            ("/usr/include/*.h", "/opt/usr/include/a.h", false),
            ("linux/**/Kconfig", "/linux/Kconfig", true),
            ("linux/**/Kconfig", "/src/linux/a/b/Kconfig", true),
            ("linux/**/Kconfig", "/linux/Kconfig/x", false),
            ("linux/**", "/linux", false),
            ("linux/**", "/linux/a/b", true),
            ("*rc", "/.bashrc", true),
            ("?.[ch]", "/é.c", true),
            ("??.[ch]", "/é.c", false),
            ("[!a-c]*", "/box", false),
            ("[]x]", "/]", true),
            ("a[", "/xa[y", true),
            (r"*\*", "/a*", true),
            (r"*\*", "/ab", false),
            ("*", "/line\nbreak", true),
            ("", "/anything", true),
        ] {
            assert_eq!(finds(pattern, path), expected, "{pattern} on {path}");
        }
    }

    #[test]
    fn composed_and_decomposed_accents_are_equal() {
        for (typed, saved) in
            [("café", "/cafe\u{301}.txt"), ("cafe\u{301}", "/CAFÉ"), ("Caf?", "/Cafe\u{301}")]
        {
            assert!(finds(typed, saved), "{typed} on {saved}");
        }
    }

    #[test]
    fn a_stray_byte_is_one_character_and_equals_only_itself() {
        assert!(finds(b"caf?", b"/caf\xe9"));
        assert!(finds(b"caf\xe9", b"/caf\xe9"));
        assert!(!finds(b"caf\xe8", b"/caf\xe9"));
    }

    #[test]
    fn bad_patterns_are_refused() {
        assert_eq!(Pattern::for_find(b"[z-a]"), Err(PatternError::BackwardRange));
        assert_eq!(Pattern::for_find(&[b'a'; 5000]), Err(PatternError::TooLong));
        assert_eq!(
            LikePattern::new(b"a!", Some('!'), CaseSensitivity::Sensitive),
            Err(PatternError::TrailingEscape)
        );
    }
}
