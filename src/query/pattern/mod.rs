//! The patterns of `find` and `--exclude`: a word, a glob, a regular expression, or a list of them.
//! They are matched against normalized names: see [`canonical_spelling`].

mod compile_list;
mod error;
mod list;
mod name_glob;
mod name_regex;
mod ngram_index;

use std::sync::Arc;

use memchr::memmem;

use error::MAX_COMPONENTS;
pub use error::{MAX_PATTERN_BYTES, PatternError};
pub use list::{CaseRule, PatternList, PatternSyntax};
use name_glob::NameGlob;
use name_regex::NameRegex;
use ngram_index::NgramIndex;

use super::case_folding::{case_folded_if_different, matches_any_spelling};
use super::folding::{Folding, canonical_spelling};
use super::outline::WILDCARD_BYTE;
use super::{OutlineStep, PathOutline};
use crate::base::path;

/// A list with more patterns than this is not looked up in summaries, since that would cost more
/// than asking the nodes.
const MAX_OUTLINED_PATTERNS: usize = 1024;

pub(super) fn normalized_chars(text: &[u8], folding: Folding) -> Vec<char> {
    String::from_utf8_lossy(&canonical_spelling(text, folding)).chars().collect()
}

/// A compiled pattern, which is matched against the components of a path.
#[derive(Clone, Debug)]
pub struct Pattern {
    /// The list that the pattern was compiled from, unless it is one plain glob.
    list: Option<Arc<PatternList>>,
    /// The glob as it was typed. It is empty for a regular expression, and for several patterns.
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
    NameRegex(NameRegex),
    /// Several patterns, of which one must match. The index refers to them by position.
    AnyOf {
        members: Vec<Pattern>,
        index: NgramIndex,
    },
}

#[derive(Debug)]
enum Component {
    AnyLevels,
    Name(NameGlob),
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        (&self.glob_text, self.folding, &self.list)
            == (&other.glob_text, other.folding, &other.list)
    }
}

impl Pattern {
    /// Compiles a pattern for `find`. A word with no wildcards matches anywhere in a name, and a
    /// pattern with no capitals ignores case.
    pub fn for_find(source: &[u8]) -> Result<Self, PatternError> {
        Self::for_find_with_folding(source, smart_case_folding(source))
    }

    fn for_find_with_folding(source: &[u8], folding: Folding) -> Result<Self, PatternError> {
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
            list: None,
            glob_text: source.to_vec(),
            folding,
            tries_case_folded_names: tries_folded,
            matcher: Arc::new(matcher),
        }
    }

    /// Returns whether [`Self::for_find`] would compile the same pattern from its text alone.
    pub fn follows_smart_case(&self) -> bool {
        self.folding == smart_case_folding(&self.glob_text)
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
            _ => NameGlob::new(&normalized_chars(part, folding)).map(Component::Name),
        };
        let components = parts.into_iter().map(compile).collect::<Result<_, _>>()?;
        Ok(Self::new(source, folding, Matcher::Components(components)))
    }

    pub fn glob_text(&self) -> &[u8] {
        &self.glob_text
    }

    pub fn list(&self) -> Option<&PatternList> {
        self.list.as_deref()
    }

    /// Returns whether two globs differ only in extra slashes and `.` components.
    pub fn is_same_glob(&self, other: &Self) -> bool {
        let is_step = |part: &&[u8]| *part != b".";
        let steps = path::components(&self.glob_text).filter(is_step);
        self.is_anchored_at_root() == other.is_anchored_at_root()
            && steps.eq(path::components(&other.glob_text).filter(is_step))
    }

    /// Returns an outline that every matching path fits.
    pub fn literal_outline(&self) -> PathOutline {
        let step = |component: &Component| match component {
            Component::AnyLevels => OutlineStep::AnyLevels,
            Component::Name(glob) => OutlineStep::from_name(glob.outline.as_bytes()),
        };
        match &*self.matcher {
            Matcher::NameSubstring(_) => PathOutline::from_name(
                &[&[WILDCARD_BYTE], &*self.glob_text, &[WILDCARD_BYTE]].concat(),
            ),
            Matcher::Components(components) => PathOutline(components.iter().map(step).collect()),
            Matcher::NameRegex(_) | Matcher::AnyOf { .. } => {
                PathOutline::from_name(&[WILDCARD_BYTE])
            }
        }
    }

    /// Returns outlines of which every matching path fits at least one. For a regular expression
    /// or a list, they say more than [`Self::literal_outline`] does.
    pub fn alternative_outlines(&self) -> Vec<PathOutline> {
        match &*self.matcher {
            Matcher::NameRegex(regex) => {
                regex.outlines.iter().map(|outline| PathOutline::from_name(outline)).collect()
            }
            Matcher::AnyOf { members, .. } if members.len() <= MAX_OUTLINED_PATTERNS => {
                members.iter().flat_map(Self::alternative_outlines).collect()
            }
            _ => vec![self.literal_outline()],
        }
    }

    /// Returns the last component of the pattern, up to its first character class. For a regular
    /// expression, it returns the longest text that every matching name contains.
    pub fn last_component_before_character_class(&self) -> &[u8] {
        if matches!(*self.matcher, Matcher::NameSubstring(_)) {
            return &self.glob_text;
        }
        if let Matcher::NameRegex(regex) = &*self.matcher {
            return regex.longest_required_text();
        }
        let last = path::components(&self.glob_text).rfind(|part| part != b".").unwrap_or_default();
        last.split(|&byte| byte == b'[').next().unwrap_or_default()
    }

    /// Returns whether the pattern matches `path`, whose last component is `name`.
    pub fn matches(&self, path: &[u8], name: &[u8]) -> bool {
        let name_matches =
            |last: &NameGlob| self.any_name_spelling_passes(name, |name| last.is_match(name));
        match &*self.matcher {
            Matcher::NameSubstring(finder) => {
                self.any_name_spelling_passes(name, |name| finder.find(name).is_some())
            }
            Matcher::Components(components) => match components.as_slice() {
                [Component::AnyLevels, Component::Name(last)] => name_matches(last),
                [.., Component::Name(last)] if !name_matches(last) => false,
                _ => self.automaton_states_after_path(components, path) >> components.len() != 0,
            },
            Matcher::NameRegex(regex) => regex.is_match(name),
            Matcher::AnyOf { members, index } => {
                index.any_candidate(path, name, |position| members[position].matches(path, name))
            }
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
                    Component::Name(glob) => u64::from(glob.is_match(&name)) << (index + 1),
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
