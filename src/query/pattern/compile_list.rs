//! Compiles a list of globs or regular expressions to one [`Pattern`], which matches a path if any
//! of them does.

use std::sync::Arc;

use super::error::{MAX_PATTERN_BYTES, PatternError};
use super::list::{CaseRule, PatternList, PatternSyntax};
use super::name_regex::{NameRegex, has_literal_capital};
use super::ngram_index::NgramIndex;
use super::{Matcher, Pattern};
use crate::query::entry::lower_case;
use crate::query::folding::Folding;

/// The most memory for the automaton of one regular expression, and for those of a whole list.
const MAX_REGEX_BYTES: usize = 4 << 20;
const MAX_REGEX_BYTES_IN_LIST: usize = 256 << 20;

impl Pattern {
    /// Compiles a list. The result includes the case-folded form of each glob.
    pub fn for_list(list: PatternList) -> Result<Self, PatternError> {
        list.check_limits()?;
        let mut members = Vec::new();
        for text in &list.texts {
            let compiled = match list.syntax {
                PatternSyntax::Glob => Self::for_find_with_case_rule(text, list.case_rule),
                PatternSyntax::Regex => Self::for_listed_regex(text, &list),
            };
            let member = compiled.map_err(|reason| list.error_in(text, reason))?;
            members.extend(member.case_folded());
            members.push(member);
        }
        let mut pattern = match <[Self; 1]>::try_from(members) {
            Ok([only]) => only,
            Err(members) => Self::for_any_of(members),
        };
        pattern.list = Some(Arc::new(list));
        Ok(pattern)
    }

    /// Compiles one glob for `find`. If it is to ignore case, its text is put in lower case.
    pub fn for_find_with_case_rule(text: &[u8], rule: CaseRule) -> Result<Self, PatternError> {
        match rule {
            CaseRule::Smart => Self::for_find(text),
            CaseRule::Sensitive => Self::for_find_with_folding(text, Folding::AccentForm),
            CaseRule::Insensitive => {
                Self::for_find_with_folding(&lower_case(text), Folding::AccentFormAndCase)
            }
        }
    }

    fn for_listed_regex(text: &[u8], list: &PatternList) -> Result<Self, PatternError> {
        if text.len() > MAX_PATTERN_BYTES {
            return Err(PatternError::TooLong);
        }
        let ignores_case = match list.case_rule {
            CaseRule::Smart => !has_literal_capital(text),
            CaseRule::Sensitive => false,
            CaseRule::Insensitive => true,
        };
        let max_bytes = MAX_REGEX_BYTES.min(MAX_REGEX_BYTES_IN_LIST / list.texts.len());
        let regex = NameRegex::new(text, ignores_case, max_bytes)?;
        Ok(Self::new(b"", Folding::AccentForm, Matcher::NameRegex(regex)))
    }

    fn for_any_of(members: Vec<Self>) -> Self {
        let mut outlines = Vec::new();
        for (position, member) in members.iter().enumerate() {
            let alternatives = member.alternative_outlines();
            outlines.extend(alternatives.into_iter().map(|outline| (position, outline)));
        }
        let index = NgramIndex::new(&outlines);
        Self::new(b"", Folding::AccentForm, Matcher::AnyOf { members, index })
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::base::path;

    const LETTERS: &[&str] = &["a", "A", "ss", "ß", "é", "e\u{301}", "İ", "i", ".", "longword"];
    const GLOB_SYNTAX: &[&str] = &["*", "?", "/", "**/", "[ab]"];
    const REGEX_SYNTAX: &[&str] = &["^", "$", "|", ".*", "(a|b)", "a?"];

    fn texts(syntax: &[&'static str]) -> impl Strategy<Value = Vec<Vec<u8>>> + use<> {
        let text = vec(select([LETTERS, syntax].concat()), 1..5);
        vec(text.prop_map(|parts| parts.concat().into_bytes()), 2..5)
    }

    fn lists() -> impl Strategy<Value = PatternList> {
        let texts_and_syntax = prop_oneof![
            3 => (texts(GLOB_SYNTAX), Just(PatternSyntax::Glob)),
            1 => (texts(REGEX_SYNTAX), Just(PatternSyntax::Regex)),
        ];
        let rules = select(&[CaseRule::Smart, CaseRule::Sensitive, CaseRule::Insensitive][..]);
        (texts_and_syntax, rules).prop_map(|((texts, syntax), case_rule)| PatternList {
            texts,
            syntax,
            case_rule,
        })
    }

    proptest! {
        #![proptest_config(crate::testing::seeded_proptest_config(300))]

        #[test]
        fn the_index_finds_what_trying_every_pattern_finds(
            list in lists(),
            paths in vec(vec(select([LETTERS, &["/a", "/ſ"]].concat()), 1..5), 30),
        ) {
            let pattern = Pattern::for_list(list).unwrap();
            let Matcher::AnyOf { members, .. } = &*pattern.matcher else { unreachable!() };

            for parts in paths {
                let path = path::normalize(format!("/{}", parts.concat()).as_bytes());
                let name = &path[path::file_name_offset(&path)..];
                let expected = members.iter().any(|member| member.matches(&path, name));
                prop_assert_eq!(pattern.matches(&path, name), expected, "{:?}", parts);
            }
        }
    }
}
