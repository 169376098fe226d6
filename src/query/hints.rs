//! Hints for `find` patterns that are valid but probably mistaken, such as a regular expression
//! where a glob is expected.

use itertools::Itertools;

use super::ConfusableChar;

/// The most alternatives that a pattern such as `{a,b}{c,d}` is expanded into.
const MAX_ALTERNATIVES: usize = 128;

/// Advice that is shown to the user beside the answer. It never changes what the query means.
#[derive(Clone, Debug, PartialEq)]
pub struct QueryHint {
    pub text: String,
    /// Whether to show the hint only if the answer is empty. This is set when the query is often
    /// intended as written.
    pub is_shown_only_if_no_rows: bool,
}

impl QueryHint {
    pub fn always_shown(text: String) -> Self {
        Self { text, is_shown_only_if_no_rows: false }
    }

    pub fn shown_only_if_no_rows(text: String) -> Self {
        Self { text, is_shown_only_if_no_rows: true }
    }
}

/// Returns a hint if a `find` pattern looks mistaken. `is_xml` says that the pattern is for XML
/// elements rather than paths.
pub fn for_find_pattern(pattern: &[u8], is_xml: bool) -> Option<QueryHint> {
    let text = &*String::from_utf8_lossy(pattern);
    if let Some(alternatives) = expand_alternatives(text) {
        let syntax = if text.contains('|') { "| is" } else { "braces are" };
        let conditions: Option<Vec<String>> =
            alternatives.iter().map(|glob| to_sql_condition(glob)).collect();
        let advice = match conditions {
            Some(conditions) if !is_xml => {
                format!("type find '*' --where \"{}\"", conditions.join(" OR "))
            }
            _ => format!("search once for each of '{}'", alternatives.join("', '")),
        };
        return Some(QueryHint::always_shown(format!(
            "{syntax} not special in a pattern, so '{text}' is matched as it stands; to find any \
             of them, {advice}"
        )));
    }
    let advice = if let Some(glob) = regex_to_glob(text) {
        format!(
            "a pattern is a glob, not a regular expression, unless you add --regex; try '{glob}'"
        )
    } else if text.starts_with('%') || text.ends_with('%') {
        format!("the wildcard in a pattern is *, not %; try '{}'", text.replace('%', "*"))
    } else if text.starts_with("~/") {
        "~ is not expanded in a pattern; write the home directory out, or give it as a PATH".into()
    } else if text.split('/').any(|part| part == "..") {
        "no path has .. in it; give the directory as a PATH, after the pattern".into()
    } else if text == "." || text == "./" {
        "the pattern comes first and the PATH after it, as in find '*.c' .".into()
    } else if has_bracketed_word(text) {
        let escaped = text.replace('[', "\\[");
        format!("[…] in a pattern stands for one character; to find the brackets, type '{escaped}'")
    } else {
        format!("the pattern holds {}", ConfusableChar::first_in(text)?)
    };
    Some(QueryHint::shown_only_if_no_rows(advice))
}

/// Returns a hint if the regular expression of `find --regex` seems to be meant for a whole path.
pub fn for_find_regex(regex: &[u8]) -> Option<QueryHint> {
    let advice = "--regex is matched against the name alone; for the whole path, use \
                  --where \"regexp_like(path, '…')\"";
    regex.contains(&b'/').then(|| QueryHint::shown_only_if_no_rows(advice.into()))
}

/// Returns whether a pattern has brackets that look like part of a name, as in `Movie [2020].mkv`.
fn has_bracketed_word(pattern: &str) -> bool {
    let bracketed = pattern.split_once('[').and_then(|(_, rest)| rest.split_once(']'));
    let Some((word, _)) = bracketed else { return false };
    let is_range = word.len() == 3 && word.contains('-');
    word.len() > 2 && !is_range && !pattern.contains('\\')
}

/// Returns what `a|b`, `*.(a|b)` or `*.{a,b}` would stand for in a shell or a regular expression.
pub fn expand_alternatives(pattern: &str) -> Option<Vec<String>> {
    let mut pending = vec![pattern.replace("\\|", "|")];
    let mut expanded = Vec::new();
    while let Some(text) = pending.pop() {
        let room = MAX_ALTERNATIVES - pending.len() - expanded.len();
        match expand_first_alternation(&text).filter(|parts| parts.len() <= room) {
            Some(parts) => pending.extend(parts.into_iter().rev()),
            None => expanded.push(text),
        }
    }
    (expanded.len() > 1).then_some(expanded)
}

/// Expands the first group of alternatives in a pattern, such as `{a,b}`, `(a|b)` or a bare `a|b`.
fn expand_first_alternation(text: &str) -> Option<Vec<String>> {
    let characters = characters_outside_classes(text);
    for (open, separator, close) in [('{', ',', '}'), ('(', '|', ')')] {
        let brackets =
            characters.iter().filter(|&&(_, character)| character == open || character == close);
        for (&(start, first), &(end, second)) in brackets.tuple_windows() {
            let inner = &text[start + 1..end];
            if (first, second) == (open, close) && inner.contains(separator) {
                let before = &text[..start];
                let after = &text[end + 1..];
                let parts = inner.split(separator).map(|part| format!("{before}{part}{after}"));
                return Some(parts.collect());
            }
        }
    }
    let &(bar, _) = characters.iter().find(|&&(_, character)| character == '|')?;
    let sides = [&text[..bar], &text[bar + 1..]].map(|side| side.trim().to_owned());
    sides.iter().all(|side| !side.is_empty()).then(|| sides.into())
}

/// Returns each character with its byte offset, except those that are escaped or inside a class
/// such as `[|]`.
fn characters_outside_classes(text: &str) -> Vec<(usize, char)> {
    let mut unescaped = Vec::new();
    let mut rest = text.char_indices();
    while let Some((offset, character)) = rest.next() {
        match character {
            '\\' => {
                rest.next();
            }
            '[' if text[offset..].contains(']') => {
                rest.find(|&(_, next)| next == ']');
            }
            _ => unescaped.push((offset, character)),
        }
    }
    unescaped
}

/// Returns SQL that matches the same names as a simple pattern.
fn to_sql_condition(pattern: &str) -> Option<String> {
    let glob = regex_to_glob(pattern).unwrap_or_else(|| pattern.into());
    if glob.contains(['/', '[', '\\', '%', '\'', '"', '$', '`']) {
        return None;
    }
    let operator = if glob.chars().any(char::is_uppercase) { "LIKE" } else { "ILIKE" };
    let whole = if glob.contains(['*', '?']) { glob } else { format!("*{glob}*") };
    Some(format!("name {operator} '{}'", glob_to_like(&whole)))
}

/// Rewrites the wildcards of a glob as those of SQL's `LIKE`.
pub fn glob_to_like(glob: &str) -> String {
    glob.replace("**", "*").replace('*', "%").replace('?', "_")
}

/// Returns the equivalent glob if the pattern looks like a regular expression.
fn regex_to_glob(pattern: &str) -> Option<String> {
    let has_regex_syntax =
        [".*", ".+", "\\.", "\\d", "\\w", "]+"].iter().any(|syntax| pattern.contains(syntax));
    if !has_regex_syntax && !pattern.starts_with('^') && !pattern.ends_with('$') {
        return None;
    }
    let start = pattern.strip_prefix('^').map_or_else(|| format!("*{pattern}"), String::from);
    let mut glob = start.strip_suffix('$').map_or_else(|| format!("{start}*"), String::from);
    for (regex, replacement) in
        [("\\d", "[0-9]"), ("\\w", "?"), ("]+", "]*"), (".*", "*"), (".+", "?*"), ("\\.", ".")]
    {
        glob = glob.replace(regex, replacement);
    }
    Some(glob.chars().dedup_by(|&left, &right| (left, right) == ('*', '*')).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn alternatives_are_those_that_a_shell_would_give() {
        for (pattern, expected) in [
            ("a|b", &["a", "b"][..]),
            (r"a\|b", &["a", "b"]),
            ("*.{c,h}", &["*.c", "*.h"]),
            ("{a,b}{1,2}", &["a1", "a2", "b1", "b2"]),
            ("x.(é|png)", &["x.é", "x.png"]),
        ] {
            assert_eq!(expand_alternatives(pattern).unwrap(), expected, "{pattern}");
        }
        assert!(expand_alternatives(&"{a,b}".repeat(800)).unwrap().len() <= MAX_ALTERNATIVES);
    }

    #[test]
    fn ordinary_patterns_get_no_hint() {
        for pattern in ["socket", "*.[ch]", "a[|]b", "{guid}", "a,b", "|", r"\{a,b}", "copy (1)"] {
            assert_eq!(for_find_pattern(pattern.as_bytes(), false), None, "{pattern}");
        }
    }

    #[test]
    fn a_regular_expression_is_shown_as_a_glob() {
        for (pattern, glob) in [(r"\.c$", "'*.c'"), ("^lib", "'lib*'"), (r"^a.*\.log$", "'a*.log'")]
        {
            let hint = for_find_pattern(pattern.as_bytes(), false).unwrap();
            assert!(hint.text.ends_with(glob), "{pattern}: {hint:?}");
        }
    }
}
