//! Compiles SQL text to query plans.
//!
//! Every struct in `sqlparser`'s syntax tree is destructured without `..`. A clause that a later
//! version of that crate adds then fails the build, instead of being silently ignored.

mod clauses;
mod concatenation;
mod date_trunc;
mod error;
mod functions;
mod hints;
mod names;
pub mod postgres_regex;
mod scalar;
mod select;
#[cfg(test)]
mod tests;
mod text_functions;
mod typing;

use jiff::ZonedDateTime;
use sqlparser::dialect::GenericDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

pub use error::SqlError;
use error::{CompileError, Result};
use scalar::ExprCompiler;

use super::hints::QueryHint;
use super::{Expr, Op, Plan};
use crate::base::units;

/// The longest query, in bytes.
pub const MAX_QUERY_BYTES: usize = 64 << 10;
/// The most tokens in a query. The parser nests a chain of operators as deep as the chain is long,
/// so this limit bounds its use of the stack.
const MAX_TOKENS: usize = 8192;
/// The stack size of the parser's thread. It is enough for the deepest tree that [`MAX_TOKENS`]
/// allows, even in a debug build.
const PARSER_STACK_BYTES: usize = 256 << 20;
/// A query with at most this many tokens is parsed on the calling thread, since any stack is large
/// enough for it.
const MAX_TOKENS_ON_CALLER_STACK: usize = 48;

#[cfg(any(test, feature = "lab"))]
pub fn compile(sql: &str, now: &ZonedDateTime) -> std::result::Result<Plan, SqlError> {
    compile_with_hints(sql, now).map(|(plan, _)| plan)
}

/// Compiles a `SELECT`, and returns hints on likely mistakes in it. `now` gives the value of
/// `now()`, and the time zone for times that name none.
pub fn compile_with_hints(
    sql: &str,
    now: &ZonedDateTime,
) -> std::result::Result<(Plan, Vec<QueryHint>), SqlError> {
    tokenize_and_run_parser(sql, |parser| {
        if !parser.peek_keyword(Keyword::SELECT) && !parser.peek_keyword(Keyword::WITH) {
            return Err(CompileError::at_span(
                parser.peek_token().span,
                "a query starts with SELECT",
            ));
        }
        let query = parse_to_end(parser, Parser::parse_query)?;
        select::compile(&query, now)
    })
}

/// Adds a condition, written as it would be after `WHERE`, to a plan's filter. Returns hints on
/// likely mistakes in the condition.
pub fn add_where_condition(
    plan: &mut Plan,
    condition: &str,
    now: &ZonedDateTime,
) -> std::result::Result<Vec<QueryHint>, SqlError> {
    let (added, hints) = tokenize_and_run_parser(condition, |parser| {
        let condition = parse_to_end(parser, Parser::parse_expr)?;
        let mut compiler = ExprCompiler::new(plan.source.table(), None, now).without_subqueries();
        Ok((compiler.compile_condition(&condition)?, compiler.hints))
    })?;
    let mut conditions = Vec::from_iter(plan.filter.take());
    conditions.push(added);
    plan.filter = Some(Expr::Call(Op::And, conditions));
    Ok(hints)
}

fn parse_to_end<'a, T>(
    parser: &mut Parser<'a>,
    parse: impl FnOnce(&mut Parser<'a>) -> std::result::Result<T, ParserError>,
) -> Result<T> {
    let parsed = parse(parser).map_err(|error| CompileError::from_parser(&error))?;
    while parser.consume_token(&Token::SemiColon) {}
    match parser.peek_token() {
        TokenWithSpan { token: Token::EOF, .. } => Ok(parsed),
        TokenWithSpan { token, span } => Err(CompileError::at_span(
            span,
            format!("expected the query to end, but found {token}"),
        )),
    }
}

/// Tokenizes `sql`, runs `compile` on a parser of the tokens, and prepares any error for display.
fn tokenize_and_run_parser<T: Send>(
    sql: &str,
    compile: impl FnOnce(&mut Parser<'_>) -> Result<T> + Send,
) -> std::result::Result<T, SqlError> {
    let sql = sql.trim_start_matches('\u{feff}');
    let tokens = tokenize(sql).map_err(|error| error.into_sql_error(sql))?;
    let run = || {
        let mut parser = Parser::new(&GenericDialect).with_tokens_with_locations(tokens.clone());
        compile(&mut parser).map_err(|error| {
            hints::explain_compile_failure(&tokens)
                .unwrap_or_else(|| error.move_position_to_clause_keyword(&tokens))
        })
    };
    let fits_on_caller_stack =
        tokens.len() <= MAX_TOKENS_ON_CALLER_STACK && !cfg!(debug_assertions);
    let compiled = if fits_on_caller_stack { run() } else { run_on_large_stack(run) };
    compiled.map_err(|error| error.into_sql_error(sql))
}

fn run_on_large_stack<T: Send>(run: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        let builder = std::thread::Builder::new().stack_size(PARSER_STACK_BYTES);
        let thread = builder.spawn_scoped(scope, run).map_err(|error| {
            CompileError::without_position(format!("cannot start the parser: {error}"))
        })?;
        thread.join().unwrap_or_else(|_| {
            Err(CompileError::without_position("the parser failed on this query"))
        })
    })
}

fn tokenize(sql: &str) -> Result<Vec<TokenWithSpan>> {
    if sql.len() > MAX_QUERY_BYTES {
        let message = format!(
            "the query is {} bytes long, and the limit is {MAX_QUERY_BYTES}; shorten it",
            sql.len()
        );
        return Err(CompileError::without_position(message));
    }
    let mut tokens = Tokenizer::new(&GenericDialect, sql)
        .tokenize_with_location()
        .map_err(CompileError::from_tokenizer)?;
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    if let Some(excess) = tokens.get(MAX_TOKENS) {
        let message = format!("the query has more than {MAX_TOKENS} words and symbols; shorten it");
        return Err(CompileError::at_span(excess.span, message));
    }
    let mut tokens = quote_sizes_and_modes(tokens)?;
    // `group` is also the name of a column, so it is a keyword only when `BY` follows it.
    // `user` is a column too, which the parser would take for a function without parentheses.
    for index in 0..tokens.len() {
        let precedes_by = tokens.get(index + 1).is_some_and(
            |next| matches!(&next.token, Token::Word(word) if word.keyword == Keyword::BY),
        );
        if let Token::Word(word) = &mut tokens[index].token
            && (word.keyword == Keyword::USER || (word.keyword == Keyword::GROUP && !precedes_by))
        {
            word.keyword = Keyword::NoKeyword;
        }
    }
    Ok(tokens)
}

/// Turns sizes such as `10M` and modes such as `0644` into string literals. SQL would otherwise
/// read the first as a number with an alias, and the second as a decimal number.
fn quote_sizes_and_modes(tokens: Vec<TokenWithSpan>) -> Result<Vec<TokenWithSpan>> {
    let mut tokens = tokens.into_iter().peekable();
    let mut quoted = Vec::new();
    while let Some(TokenWithSpan { mut token, mut span }) = tokens.next() {
        if let Token::Number(digits, _) = &token {
            let is_unit = |next: &TokenWithSpan| {
                next.span.start == span.end
                    && matches!(&next.token, Token::Word(word) if word.quote_style.is_none())
            };
            if let Some(unit) = tokens.next_if(is_unit) {
                let text = format!("{digits}{}", unit.token);
                span = span.union(&unit.span);
                units::parse_size(&text).map_err(|reason| CompileError::at_span(span, reason))?;
                token = Token::SingleQuotedString(text);
            } else if digits.len() > 2
                && digits.starts_with('0')
                && digits.bytes().all(|digit| digit.is_ascii_digit())
            {
                token = Token::SingleQuotedString(digits.clone());
            }
        }
        quoted.push(TokenWithSpan { token, span });
    }
    Ok(quoted)
}
