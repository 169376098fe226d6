//! Extracts the supported clauses from a parsed SQL query, and returns an error for any other
//! clause.

use sqlparser::ast::{self, Spanned};
use sqlparser::tokenizer::Span;

use super::error::{CompileError, Result};
use crate::query::{Table, spelling};

/// The clauses of a `SELECT` statement that Glance supports.
pub struct SelectClauses<'a> {
    /// The position of the `SELECT` keyword.
    pub select_keyword_span: Span,
    pub distinct: bool,
    pub projection: &'a [ast::SelectItem],
    pub table: Table,
    /// The name that qualifies columns, as `f` does in `f.size`: the table's alias, or else its
    /// name.
    pub table_qualifier: &'a str,
    pub where_condition: Option<&'a ast::Expr>,
    pub group_by: &'a [ast::Expr],
    pub having: Option<&'a ast::Expr>,
    pub order_by: &'a [ast::OrderByExpr],
    pub limit: Option<&'a ast::Expr>,
    pub offset: Option<&'a ast::Expr>,
}

/// Returns an error for the first unsupported feature that the query uses. Each pair says whether a
/// feature is used, and gives its name.
pub fn refuse_unsupported(span: Span, features: &[(bool, &str)]) -> Result<()> {
    match features.iter().find(|(present, _)| *present) {
        Some((_, name)) => Err(CompileError::unsupported(span, name)),
        None => Ok(()),
    }
}

impl<'a> SelectClauses<'a> {
    pub fn from_query(query: &'a ast::Query) -> Result<Self> {
        let ast::Query {
            with,
            body,
            order_by,
            limit_clause,
            fetch,
            locks,
            for_clause,
            settings,
            format_clause,
            pipe_operators,
        } = query;
        if let Some(with) = with {
            return Err(CompileError::unsupported(with.span(), "WITH"));
        }
        let mut clauses = match &**body {
            ast::SetExpr::Select(select) => Self::from_select(select)?,
            ast::SetExpr::SetOperation { op, right, .. } => {
                return Err(CompileError::unsupported(right.span(), op));
            }
            other => return Err(CompileError::unsupported(other.span(), other)),
        };
        refuse_unsupported(
            clauses.select_keyword_span,
            &[
                (fetch.is_some(), "FETCH"),
                (!locks.is_empty() || for_clause.is_some(), "FOR"),
                (settings.is_some(), "SETTINGS"),
                (format_clause.is_some(), "FORMAT"),
                (!pipe_operators.is_empty(), "the pipe operator"),
            ],
        )?;
        clauses.order_by = match order_by {
            None => &[],
            Some(ast::OrderBy { kind: ast::OrderByKind::Expressions(keys), interpolate: None }) => {
                keys
            }
            Some(other) => {
                return Err(CompileError::unsupported(other.span(), other)
                    .with_fallback_position(clauses.select_keyword_span));
            }
        };
        (clauses.limit, clauses.offset) = match limit_clause {
            None => (None, None),
            Some(ast::LimitClause::OffsetCommaLimit { offset, limit }) => {
                (Some(limit), Some(offset))
            }
            Some(ast::LimitClause::LimitOffset { limit, offset, limit_by }) => {
                refuse_unsupported(
                    clauses.select_keyword_span,
                    &[(!limit_by.is_empty(), "LIMIT BY")],
                )?;
                (limit.as_ref(), offset.as_ref().map(|offset| &offset.value))
            }
        };
        Ok(clauses)
    }

    fn from_select(select: &'a ast::Select) -> Result<Self> {
        let ast::Select {
            select_token,
            optimizer_hints,
            distinct,
            select_modifiers,
            top,
            top_before_distinct: _,
            projection,
            exclude,
            into,
            from,
            lateral_views,
            prewhere,
            selection,
            connect_by,
            group_by,
            cluster_by,
            distribute_by,
            sort_by,
            having,
            named_window,
            qualify,
            window_before_qualify: _,
            value_table_mode,
            flavor,
        } = select;
        let span = select_token.0.span;
        refuse_unsupported(
            span,
            &[
                (!optimizer_hints.is_empty(), "an optimizer hint"),
                (matches!(distinct, Some(ast::Distinct::On(_))), "DISTINCT ON"),
                (select_modifiers.is_some(), "a SELECT modifier"),
                (top.is_some(), "TOP (use LIMIT)"),
                (exclude.is_some(), "EXCLUDE"),
                (into.is_some(), "INTO"),
                (!lateral_views.is_empty(), "LATERAL VIEW"),
                (prewhere.is_some(), "PREWHERE"),
                (!connect_by.is_empty(), "CONNECT BY"),
                (!cluster_by.is_empty(), "CLUSTER BY"),
                (!distribute_by.is_empty(), "DISTRIBUTE BY"),
                (!sort_by.is_empty(), "SORT BY"),
                (!named_window.is_empty(), "WINDOW"),
                (qualify.is_some(), "QUALIFY"),
                (value_table_mode.is_some(), "SELECT AS"),
                (*flavor != ast::SelectFlavor::Standard, "FROM before SELECT"),
                (projection.is_empty(), "a SELECT of no columns"),
            ],
        )?;
        let group_by = match group_by {
            ast::GroupByExpr::Expressions(keys, modifiers) if modifiers.is_empty() => keys,
            other => {
                return Err(
                    CompileError::unsupported(other.span(), other).with_fallback_position(span)
                );
            }
        };
        let (table, qualifier) = match from.as_slice() {
            [] => {
                return Err(CompileError::at_span(
                    span,
                    "the query has no FROM; add FROM files, dirs or entries",
                ));
            }
            [ast::TableWithJoins { relation, joins }] => match joins.first() {
                Some(join) => return Err(CompileError::unsupported(join.span(), "JOIN")),
                None => {
                    resolve_table(relation).map_err(|error| error.with_fallback_position(span))?
                }
            },
            [_, second, ..] => {
                return Err(CompileError::unsupported(second.span(), "a second table"));
            }
        };
        Ok(Self {
            select_keyword_span: span,
            distinct: *distinct == Some(ast::Distinct::Distinct),
            projection,
            table,
            table_qualifier: qualifier,
            where_condition: selection.as_ref(),
            group_by,
            having: having.as_ref(),
            order_by: &[],
            limit: None,
            offset: None,
        })
    }
}

fn resolve_table(relation: &ast::TableFactor) -> Result<(Table, &str)> {
    let unsupported = || CompileError::unsupported(relation.span(), format!("FROM {relation}"));
    let ast::TableFactor::Table {
        name,
        alias,
        args: None,
        with_hints,
        version: None,
        with_ordinality: false,
        partitions,
        json_path: None,
        sample: None,
        index_directives,
        inheritance: None,
    } = relation
    else {
        return Err(unsupported());
    };
    let name = unqualified_name(name).ok_or_else(unsupported)?;
    if !(with_hints.is_empty() && partitions.is_empty() && index_directives.is_empty()) {
        return Err(unsupported());
    }
    let Some(&(table, _)) =
        Table::NAMES.iter().find(|(_, known)| known.eq_ignore_ascii_case(&name.value))
    else {
        let nearest = spelling::closest_match(&name.value, Table::NAMES.map(|(_, known)| known))
            .unwrap_or_default();
        let tables = Table::NAMES.map(|(_, known)| known).join(", ");
        let message =
            format!("there is no table {name}; did you mean {nearest}? The tables are {tables}");
        return Err(CompileError::at_span(name.span, message));
    };
    match alias {
        None => Ok((table, &name.value)),
        Some(ast::TableAlias { explicit: _, name, columns, at: None }) if columns.is_empty() => {
            Ok((table, &name.value))
        }
        Some(_) => Err(unsupported()),
    }
}

/// Returns the identifier if the name has only one part, unlike `schema.table`.
pub fn unqualified_name(name: &ast::ObjectName) -> Option<&ast::Ident> {
    match name.0.as_slice() {
        [ast::ObjectNamePart::Identifier(name)] => Some(name),
        _ => None,
    }
}

/// Returns whether the item is `*` or `qualifier.*`, with no modifier such as `EXCEPT`.
pub fn is_plain_wildcard(item: &ast::SelectItem, qualifier: &str) -> bool {
    let options = match item {
        ast::SelectItem::Wildcard(options) => options,
        ast::SelectItem::QualifiedWildcard(
            ast::SelectItemQualifiedWildcardKind::ObjectName(name),
            options,
        ) if unqualified_name(name)
            .is_some_and(|name| name.value.eq_ignore_ascii_case(qualifier)) =>
        {
            options
        }
        _ => return false,
    };
    *options == ast::WildcardAdditionalOptions::default()
}
