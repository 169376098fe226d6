//! Compiles calls of the SQL functions on text: `substr`, `split_part`, `replace`, `starts_with`,
//! `regexp_like` and `label`.

use sqlparser::ast::{self, Spanned};

use super::error::{CompileError, Result};
use super::scalar::ExprCompiler;
use super::typing::TypedExpr;
use super::{hints, postgres_regex};
use crate::query::{CaseSensitivity, Expr, LikePattern, Op, Value, ValueType};

const SUBSTR_USAGE: &str =
    "substr takes a text, a position from 1, and optionally a length, as in substr(name, 1, 3)";
const SPLIT_PART_USAGE: &str =
    "split_part takes a text, a delimiter and a position, as in split_part(path, '/', 2)";
const REPLACE_USAGE: &str = "replace takes three texts, as in replace(name, 'old', 'new')";
const STARTS_WITH_USAGE: &str = "starts_with takes two texts, as in starts_with(path, '/srv/')";
const REGEXP_LIKE_USAGE: &str = "regexp_like takes a text, a pattern in single quotes, and \
                                 optionally flags, as in regexp_like(name, '^img_[0-9]+', 'i')";
const LABEL_USAGE: &str = "label takes one key in single quotes, as in label('rack')";

impl ExprCompiler<'_> {
    /// Compiles `substr(text, start, length)` or `SUBSTRING(text FROM start FOR length)`.
    pub fn compile_substr(
        &mut self,
        text: &ast::Expr,
        start: Option<&ast::Expr>,
        length: Option<&ast::Expr>,
    ) -> Result<TypedExpr> {
        let mut arguments = vec![self.compile_text_argument(text, SUBSTR_USAGE)?];
        arguments.push(match (start, length) {
            (Some(start), _) => self.compile_number_argument(start, SUBSTR_USAGE)?,
            (None, Some(_)) => TypedExpr::literal(Value::Int(1), ValueType::Number),
            (None, None) => return Err(CompileError::without_position(SUBSTR_USAGE)),
        });
        if let Some(written_length) = length {
            let length = self.compile_number_argument(written_length, SUBSTR_USAGE)?;
            if constant_whole_number(&length).is_some_and(|length| length < 0) {
                let message = "the length in substr cannot be negative; to drop the last \
                               character, write substr(name, 1, length(name) - 1)";
                return Err(CompileError::at_span(written_length.span(), message));
            }
            arguments.push(length);
        } else {
            self.add_hints(constant_whole_number(&arguments[1]).and_then(hints::for_substr_start));
        }
        Ok(TypedExpr::call(Op::Substr, arguments, ValueType::Text))
    }

    pub fn compile_split_part(&mut self, written: &[&ast::Expr]) -> Result<TypedExpr> {
        let [text, delimiter, written_position] = written else {
            return Err(CompileError::without_position(SPLIT_PART_USAGE));
        };
        let text = self.compile_text_argument(text, SPLIT_PART_USAGE)?;
        let delimiter = self.compile_text_argument(delimiter, SPLIT_PART_USAGE)?;
        let position = self.compile_number_argument(written_position, SPLIT_PART_USAGE)?;
        if constant_whole_number(&position) == Some(0) {
            let message = "the position in split_part cannot be 0; the first field is 1, and the \
                           last is -1";
            return Err(CompileError::at_span(written_position.span(), message));
        }
        Ok(TypedExpr::call(Op::SplitPart, [text, delimiter, position], ValueType::Text))
    }

    pub fn compile_replace(&mut self, written: &[&ast::Expr]) -> Result<TypedExpr> {
        if written.len() != 3 {
            return Err(CompileError::without_position(REPLACE_USAGE));
        }
        let mut texts = Vec::new();
        for argument in written {
            texts.push(self.compile_text_argument(argument, REPLACE_USAGE)?);
        }
        Ok(TypedExpr::call(Op::Replace, texts, ValueType::Text))
    }

    pub fn compile_starts_with(&mut self, written: &[&ast::Expr]) -> Result<TypedExpr> {
        let [text, prefix] = written else {
            return Err(CompileError::without_position(STARTS_WITH_USAGE));
        };
        let text = self.compile_text_argument(text, STARTS_WITH_USAGE)?;
        let prefix = self.compile_text_argument(prefix, STARTS_WITH_USAGE)?;
        // As a `LIKE`, the condition can rule out whole directories, catalog blocks and nodes.
        if matches!(text.expr, Expr::Column(_))
            && let Some(like) = prefix.as_string_literal().and_then(like_pattern_for_prefix)
        {
            self.count_like_pattern()?;
            return Ok(TypedExpr::boolean(Expr::Like(Box::new(text.expr), like)));
        }
        Ok(TypedExpr::call(Op::StartsWith, [text, prefix], ValueType::Bool))
    }

    pub fn compile_regexp_like(&mut self, written: &[&ast::Expr]) -> Result<TypedExpr> {
        let (text, written_pattern, written_flags) = match *written {
            [text, pattern] => (text, pattern, None),
            [text, pattern, flags] => (text, pattern, Some(flags)),
            _ => return Err(CompileError::without_position(REGEXP_LIKE_USAGE)),
        };
        let text = self.compile_text_argument(text, REGEXP_LIKE_USAGE)?;
        let pattern = self.compile_constant_text(written_pattern, REGEXP_LIKE_USAGE)?;
        let flags = match written_flags {
            Some(flags) => self.compile_constant_text(flags, REGEXP_LIKE_USAGE)?,
            None => Some(String::new()),
        };
        let (Some(pattern), Some(flags)) = (pattern, flags) else {
            return Ok(TypedExpr::literal(Value::Null, ValueType::Bool));
        };
        self.costly_exprs.count_regex().map_err(CompileError::without_position)?;
        let regex = postgres_regex::compile(&pattern, &flags)
            .map_err(|error| CompileError::at_span(written_pattern.span(), error))?;
        self.add_hints(hints::for_translated_regex(regex.text()));
        Ok(TypedExpr::boolean(match text.expr {
            Expr::Literal(constant) => {
                Expr::Literal(constant.as_text().map(|text| regex.matches(text)).into())
            }
            varying => Expr::MatchesRegex(Box::new(varying), regex),
        }))
    }

    pub fn compile_label(&mut self, written: &[&ast::Expr]) -> Result<TypedExpr> {
        let [key] = written else { return Err(CompileError::without_position(LABEL_USAGE)) };
        // The call is not folded to a constant, because each node has its own labels.
        let expr = match self.compile_constant_text(key, LABEL_USAGE)? {
            Some(key) => Expr::call(Op::Label, [Expr::text(&key)]),
            None => Expr::Literal(Value::Null),
        };
        Ok(TypedExpr { expr, value_type: ValueType::Text })
    }

    /// Compiles an argument that must be the same text for every row. Returns `None` if it is NULL.
    pub fn compile_constant_text(
        &mut self,
        written: &ast::Expr,
        usage: &str,
    ) -> Result<Option<String>> {
        let argument = self.compile_expr(written)?;
        match argument.as_string_literal() {
            Some(text) => Ok(Some(text.into())),
            None if argument.expr == Expr::Literal(Value::Null) => Ok(None),
            None => Err(CompileError::at_span(written.span(), usage)),
        }
    }

    fn compile_text_argument(&mut self, written: &ast::Expr, usage: &str) -> Result<TypedExpr> {
        let argument = self.compile_expr(written)?;
        match argument.value_type {
            ValueType::Text | ValueType::Null => Ok(argument),
            found => Err(wrong_type_error(written, found, usage)),
        }
    }

    fn compile_number_argument(&mut self, written: &ast::Expr, usage: &str) -> Result<TypedExpr> {
        let argument = self.compile_expr(written)?;
        if argument.value_type.is_numeric() {
            return Ok(argument);
        }
        Err(wrong_type_error(written, argument.value_type, usage))
    }
}

fn wrong_type_error(written: &ast::Expr, found: ValueType, usage: &str) -> CompileError {
    let message = format!("this is {}, but {usage}", found.name_in_error_messages());
    CompileError::at_span(written.span(), message)
}

fn constant_whole_number(argument: &TypedExpr) -> Option<i128> {
    match &argument.expr {
        Expr::Literal(value) => value.as_whole_number(),
        _ => None,
    }
}

/// Returns the `LIKE` pattern for the texts that start with `prefix`, unless it would be too long.
fn like_pattern_for_prefix(prefix: &str) -> Option<LikePattern> {
    // A catalog searches for the literal parts of a pattern only if it has no escape character.
    let escape = prefix.contains(['%', '_']).then_some('\\');
    let mut pattern = String::new();
    for character in prefix.chars() {
        if matches!(character, '%' | '_' | '\\') {
            pattern.extend(escape);
        }
        pattern.push(character);
    }
    pattern.push('%');
    LikePattern::new(pattern.as_bytes(), escape, CaseSensitivity::Sensitive).ok()
}
