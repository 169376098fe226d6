//! Hints for SQL that is probably mistaken, such as `ext = '.jar'`.
//!
//! A valid condition keeps its meaning, and only gets a hint. Syntax from another database is
//! rejected, with advice on what to write instead.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::error::CompileError;
use super::typing::TypedExpr;
use crate::query::hints::glob_to_like;
use crate::query::{
    CaseSensitivity, Column, ConfusableChar, EntryKind, Expr, Op, Table, Value, ValueType,
};

/// File modes and masks that people do write in decimal on purpose, such as 420 for 0644. They get
/// no hint.
const MODES_OFTEN_WRITTEN_IN_DECIMAL: [i128; 15] = [
    0o111, 0o222, 0o444, 0o555, 0o600, 0o640, 0o644, 0o660, 0o664, 0o666, 0o700, 0o750, 0o755,
    0o775, 0o777,
];
const PERMISSION_BITS: i128 = 0o7777;
const UNSUPPORTED_PATTERN_OPERATORS: [&str; 7] =
    ["GLOB", "REGEXP", "REGEX", "RLIKE", "MATCH", "MATCHES", "CONTAINS"];
const UNSUPPORTED_PATTERN_FUNCTIONS: [&str; 8] =
    ["glob", "match", "contains", "instr", "strpos", "ends_with", "endswith", "fnmatch"];
const USE_REGEXP_LIKE_ADVICE: &str = "use regexp_like, as in regexp_like(name, '^img_[0-9]+')";
const USE_LIKE_ADVICE: &str = "use LIKE, or ILIKE to ignore case, with % for any text and _ for one \
                               character";

/// Returns hints on a comparison or a bitwise operation. The operands may be in any order, and must
/// not have been coerced to one type yet.
pub fn for_comparison_or_bitwise_op(op: Op, operands: &[TypedExpr], table: Table) -> Vec<String> {
    let is_equality = matches!(op, Op::Eq | Op::Ne | Op::In);
    let mut hints = Vec::new();
    let Some((first, others)) = operands.split_first() else { return hints };
    for operand in others {
        for (subject, other) in [(first, operand), (operand, first)] {
            let hint = match (&other.expr, other.as_string_literal()) {
                (Expr::Literal(Value::Null), _) => Some(
                    "a comparison with NULL never holds; write IS NULL or IS NOT NULL".to_owned(),
                ),
                (&Expr::Literal(Value::Int(number)), _)
                    if subject.value_type == ValueType::Mode
                        && other.value_type == ValueType::Number =>
                {
                    decimal_mode_hint(number)
                }
                (&Expr::Literal(Value::Float(fraction @ 0.0..1.0)), _)
                    if subject.is_percentage() =>
                {
                    let meant = (fraction * 1e4).round() / 100.0;
                    Some(format!("a percentage goes up to 100; for {meant}%, write {meant}"))
                }
                (_, Some(text)) if is_equality => text_equality_hint(subject, text, table),
                _ => None,
            };
            hints.extend(hint);
        }
    }
    hints
}

/// Returns a hint if a number that is compared with a file mode was probably meant to be octal.
fn decimal_mode_hint(number: i128) -> Option<String> {
    let as_octal = i128::from_str_radix(&number.to_string(), 8).ok()?;
    let is_meant =
        number < 8 || number.count_ones() == 1 || MODES_OFTEN_WRITTEN_IN_DECIMAL.contains(&number);
    (!is_meant).then(|| {
        format!(
            "{number} is read as a decimal number, which is the mode 0{number:o}; for the octal \
             mode, write 0{:03o}",
            as_octal & PERMISSION_BITS
        )
    })
}

fn text_equality_hint(subject: &TypedExpr, text: &str, table: Table) -> Option<String> {
    let Expr::Column(column) = subject.expr else {
        return wrong_case_hint(&subject.expr, text);
    };
    let name = column.name();
    match column {
        Column::Ext => extension_hint(text),
        Column::Name | Column::Path | Column::Dir | Column::Node
            if text.contains('*') || text.starts_with('%') || text.ends_with('%') =>
        {
            Some(format!("= knows no wildcards; write {name} LIKE '{}'", glob_to_like(text)))
        }
        Column::Path | Column::Dir if text.len() > 1 && text.ends_with('/') => {
            // The key of an object, unlike a path, may end with a slash.
            let trimmed = text.trim_end_matches('/');
            (table != Table::Objects)
                .then(|| format!("{name} never ends with a slash; write '{trimmed}'"))
        }
        Column::Name | Column::Path | Column::Dir => misplaced_slash_hint(column, text, table),
        Column::Kind => {
            let kind = EntryKind::ALL.into_iter().find(|kind| kind.name() == text)?;
            (!table.entry_kinds().includes(kind))
                .then(|| format!("this table has no rows of the kind '{text}'; use FROM entries"))
        }
        Column::Owner | Column::Group if text.parse::<u32>().is_ok() => {
            let id = if column == Column::Owner { Column::Uid } else { Column::Gid }.name();
            Some(format!("{name} is a number only if it has no name; write {id} = {text}"))
        }
        Column::Mtime | Column::Ctime | Column::Atime if !text.contains([':', '@']) => {
            Some(format!(
                "'{text}' is one instant, not a whole day; write {name} >= '{text}' AND \
                 {name} < '{text}' + interval '1 day'"
            ))
        }
        _ => None,
    }
}

fn extension_hint(text: &str) -> Option<String> {
    let bare = text.trim_start_matches(['*', '%', '.']).to_lowercase();
    if bare.contains('.') {
        return Some(format!("ext is only what follows the last dot; write name ILIKE '%.{bare}'"));
    }
    (bare != text).then(|| {
        format!("ext is in lower case and has no dot, so it is never '{text}'; write '{bare}'")
    })
}

/// Returns a hint if `text` can never equal the result of the `lower` or `upper` call that it is
/// compared with.
fn wrong_case_hint(subject: &Expr, text: &str) -> Option<String> {
    let (function, meant) = match subject {
        Expr::Call(Op::Lower, _) => ("lower", text.to_lowercase()),
        Expr::Call(Op::Upper, _) => ("upper", text.to_uppercase()),
        _ => return None,
    };
    if *subject.arguments() == [Expr::Column(Column::Ext)] && text.starts_with('.') {
        return Some(format!("ext has no dot; write '{}'", meant.trim_start_matches('.')));
    }
    (meant != text).then(|| format!("{function}() never gives '{text}'; write '{meant}'"))
}

fn misplaced_slash_hint(column: Column, text: &str, table: Table) -> Option<String> {
    let name = column.name();
    match column {
        Column::Name if text.len() > 1 && text.contains('/') => {
            Some("name is only the last part of a path; compare path or dir instead".into())
        }
        Column::Path | Column::Dir
            if table != Table::Objects
                && !text.is_empty()
                && !text.starts_with(['/', '%', '_']) =>
        {
            let rest = text.trim_start_matches("~/").trim_start_matches("./");
            Some(format!("{name} is absolute; start it with /, or write {name} LIKE '%/{rest}'"))
        }
        _ => None,
    }
}

/// Returns a hint on `subject LIKE 'pattern'`.
pub fn for_like(
    subject: &Expr,
    pattern: &str,
    case: CaseSensitivity,
    table: Table,
) -> Option<String> {
    let has_wildcard = pattern.contains('%');
    if pattern.contains('*') || pattern.contains('?') && !has_wildcard {
        let like = glob_to_like(pattern);
        return Some(format!("the wildcards of LIKE are % and _, not * and ?; write '{like}'"));
    }
    match (subject, case) {
        (Expr::Column(Column::Ext), _) if pattern.contains('.') => extension_hint(pattern),
        (Expr::Column(Column::Ext), CaseSensitivity::Sensitive)
            if pattern != pattern.to_lowercase() =>
        {
            Some(format!("ext is in lower case; write '{}'", pattern.to_lowercase()))
        }
        (&Expr::Column(column), _) => misplaced_slash_hint(column, pattern, table),
        (_, CaseSensitivity::Sensitive) => wrong_case_hint(subject, pattern),
        (_, CaseSensitivity::Insensitive) => None,
    }
}

/// Returns a hint on `subject IS NULL`.
pub fn for_null_test(subject: &Expr) -> Option<String> {
    let is_extension = *subject == Expr::Column(Column::Ext);
    is_extension.then(|| "ext is never NULL; for names with no extension, write ext = ''".into())
}

/// Returns a hint on `substr(text, start)`, which some databases count from the end.
pub fn for_substr_start(start: i128) -> Option<String> {
    (start < 0).then(|| {
        let count = start.unsigned_abs();
        format!(
            "substr does not count from the end, so this is the whole text; for the last {count} \
             characters of name, write substr(name, length(name) - {})",
            count - 1
        )
    })
}

/// Returns a hint on a pattern of `regexp_like`, given its translation for the `regex` crate.
pub fn for_translated_regex(pattern: &str) -> Option<String> {
    let has_backspace = pattern.contains('\u{8}');
    has_backspace
        .then(|| r"\b is a backspace, as in PostgreSQL; for a word's edge, write \y".into())
}

/// Returns an error message if `name` is a function that other databases have, and that has a
/// counterpart here.
pub fn explain_function_of_other_database(name: &str) -> Option<String> {
    let advice = match name {
        "regexp" | "regexp_match" | "regexp_matches" | "regexp_contains" => {
            USE_REGEXP_LIKE_ADVICE.into()
        }
        "concat" | "concat_ws" => "use ||, as in node || ':' || path".into(),
        "left" | "right" | "mid" => "use substr, as in substr(name, 1, 3)".into(),
        "strftime" | "date" | "year" | "month" | "to_char" | "date_part" => {
            "use date_trunc, as in date_trunc('month', mtime)".into()
        }
        _ if UNSUPPORTED_PATTERN_FUNCTIONS.contains(&name) => {
            format!("{USE_LIKE_ADVICE}, as in name LIKE '%.c'")
        }
        _ => return None,
    };
    Some(format!("there is no function {name}; {advice}"))
}

/// Looks for a common cause of a failure to compile, such as a curly quote, and returns a clearer
/// error than the parser's.
pub fn explain_compile_failure(tokens: &[TokenWithSpan]) -> Option<CompileError> {
    tokens.iter().enumerate().find_map(|(index, TokenWithSpan { token, span })| {
        let next = tokens.get(index + 1).map(|next| &next.token);
        let message = explain_confusable_character(token)
            .or_else(|| explain_percent_sign(&tokens[index..]))
            .or_else(|| explain_unsupported_pattern_operator(token, next?))?;
        Some(CompileError::at_span(*span, message))
    })
}

fn explain_confusable_character(token: &Token) -> Option<String> {
    let Token::Char(character) = token else { return None };
    Some(format!("this is {}", ConfusableChar::from_char(*character)?))
}

/// Explains a number with a percent sign, as in `percent > 90%`, if `tokens` start with one.
fn explain_percent_sign(tokens: &[TokenWithSpan]) -> Option<String> {
    use Keyword::{AND, GROUP, LIMIT, OR, ORDER};
    let [number, sign, rest @ ..] = tokens else { return None };
    let (Token::Number(digits, _), Token::Mod) = (&number.token, &sign.token) else { return None };
    let lacks_divisor = match rest.first().map(|next| &next.token) {
        None | Some(Token::RParen | Token::SemiColon) => true,
        Some(Token::Word(word)) => matches!(word.keyword, AND | OR | GROUP | ORDER | LIMIT),
        Some(_) => false,
    };
    lacks_divisor.then(|| format!("% gives a remainder; for a percentage, write {digits} alone"))
}

fn explain_unsupported_pattern_operator(token: &Token, next: &Token) -> Option<String> {
    let operator = token.to_string().to_uppercase();
    if operator == "SIMILAR" && next.to_string().eq_ignore_ascii_case("TO") {
        return Some(format!("SIMILAR TO is not supported; {USE_LIKE_ADVICE}, as in LIKE '%.c'"));
    }
    let is_tilde = operator.contains('~') && operator.chars().all(|sign| "!~*".contains(sign));
    if !is_tilde && !UNSUPPORTED_PATTERN_OPERATORS.contains(&operator.as_str()) {
        return None;
    }
    let pattern = match next {
        Token::SingleQuotedString(pattern) => pattern,
        Token::Word(word) if word.quote_style == Some('"') => &word.value,
        _ => return None,
    };
    if is_tilde || matches!(operator.as_str(), "REGEXP" | "REGEX" | "RLIKE") {
        return Some(format!(
            "{operator} is not supported; {USE_REGEXP_LIKE_ADVICE}, or use LIKE, as in LIKE '%.c'"
        ));
    }
    let is_simple_glob = operator == "GLOB" && !pattern.contains(['[', '\'']);
    let example = if is_simple_glob { glob_to_like(pattern) } else { "%.c".into() };
    Some(format!("{operator} is not supported; {USE_LIKE_ADVICE}, as in LIKE '{example}'"))
}

#[cfg(test)]
mod tests {
    use crate::query::sql::compile_with_hints;

    fn hints(condition: &str) -> Result<String, String> {
        let query = format!("SELECT path FROM files WHERE {condition}");
        match compile_with_hints(&query, &jiff::ZonedDateTime::now()) {
            Ok((_, hints)) => Ok(hints.into_iter().map(|hint| hint.text + "\n").collect()),
            Err(error) => Err(error.to_string()),
        }
    }

    #[test]
    fn a_likely_mistake_gets_a_hint_that_says_what_to_type() {
        for (condition, advice) in [
            ("ext = '.jar'", "write 'jar'"),
            ("'JAR' <> ext", "write 'jar'"),
            ("ext NOT IN ('c', '*.h')", "write 'h'"),
            ("CASE ext WHEN '.c' THEN 1 END = 1", "write 'c'"),
            ("lower(ext) = '.jar'", "write 'jar'"),
            ("ext LIKE '%.jar'", "write 'jar'"),
            ("ext = 'tar.gz'", "name ILIKE '%.tar.gz'"),
            ("ext IS NULL", "ext = ''"),
            ("mode = 666", "write 0666"),
            ("644 <> mode", "write 0644"),
            ("mode IN (0644, 755)", "write 0755"),
            ("mode BETWEEN 500 AND 0777", "write 0500"),
            ("mode & 4000", "write 04000"),
            ("(22 & mode) > 0", "write 0022"),
            ("mode & 0777 = 600", "write 0600"),
            ("mode = 100644", "write 0644"),
            ("name = '*.c'", "name LIKE '%.c'"),
            ("name LIKE '*.c'", "write '%.c'"),
            ("name = 'src/main.c'", "compare path"),
            ("dir = '/usr/'", "write '/usr'"),
            ("path LIKE 'usr/%'", "path LIKE '%/usr/%'"),
            ("lower(name) = 'README'", "write 'readme'"),
            ("kind = 'dir'", "FROM entries"),
            ("owner = '0'", "uid = 0"),
            ("substr(name, -2) = '.c'", "length(name) - 1"),
            (r"regexp_like(name, '\bcore\b')", r"write \y"),
            ("owner = NULL", "IS NULL"),
            ("mtime = '2026-03-01'", "mtime >= '2026-03-01'"),
        ] {
            let text = hints(condition).unwrap();
            assert!(text.contains(advice), "{condition}: {text}");
        }
    }

    #[test]
    fn correct_conditions_get_no_hint() {
        for condition in [
            "ext IN ('jar', '', 'c++')",
            "ext ILIKE 'JP%G'",
            "mode = 0644 OR mode = '755' OR mode = 420 OR mode = 493",
            "mode & 04000 <> 0 AND mode & 2 = 2 AND mode & 512 = 0",
            "size = 666 AND size & 4000 = 0",
            "path LIKE '%/src/%' AND dir = '/' AND name = '100%.txt'",
            "mtime >= '2026-03-01' AND mtime < '2026-03-01' + interval '1 day'",
        ] {
            assert_eq!(hints(condition).unwrap(), "", "{condition}");
        }
    }

    #[test]
    fn the_patterns_of_other_databases_are_refused_in_favour_of_like() {
        assert!(hints("name GLOB '*.h'").unwrap_err().contains("LIKE '%.h'"));
        for condition in [
            "name NOT glob \"*.c\"",
            "name REGEXP 'a'",
            "name RLIKE 'a'",
            "name SIMILAR TO 'a'",
            "name MATCH 'a'",
            "name ~ 'a'",
            "name !~* 'a'",
            "glob('*.c', name)",
        ] {
            assert!(hints(condition).unwrap_err().contains("use LIKE"), "{condition}");
        }
    }

    #[test]
    fn a_pasted_quote_is_named() {
        assert!(hints("ext = ‘jar’").unwrap_err().contains("a curly quote (U+2018)"));
    }
}
