//! Compiles the clauses of a `SELECT` into a plan.

use jiff::ZonedDateTime;
use sqlparser::ast::{self, Spanned};

use super::clauses::{SelectClauses, is_plain_wildcard};
use super::error::{CompileError, Result};
use super::scalar::{AliasLookup, ExprCompiler};
use super::typing::TypedExpr;
use crate::query::hints::QueryHint;
use crate::query::{
    Column, Expr, GroupKeys, Grouping, Op, OutputColumn, Plan, SortKey, Value, shorthand,
};

pub fn compile(query: &ast::Query, now: &ZonedDateTime) -> Result<(Plan, Vec<QueryHint>)> {
    let clauses = SelectClauses::from_query(query)?;
    let mut compiler = ExprCompiler::new(clauses.table, Some(clauses.table_qualifier), now);
    let mut plan = Plan::scan_of_table(clauses.table);
    if let Some(offset) = clauses.offset {
        plan.offset = compile_limit_or_offset(&mut compiler, offset)?;
    }
    if let Some(limit) = clauses.limit {
        plan.limit = Some(compile_limit_or_offset(&mut compiler, limit)?);
    }

    compiler.allows_aggregates = true;
    let mut spans = Vec::new();
    for item in clauses.projection {
        plan.output_columns.extend(compile_select_item(
            &mut compiler,
            item,
            clauses.table_qualifier,
        )?);
        spans.resize(plan.output_columns.len(), item.span());
    }
    compiler.output_columns.clone_from(&plan.output_columns);

    compiler.alias_lookup = AliasLookup::AfterColumns;
    let having = clauses.having.map(|having| compiler.compile_condition(having)).transpose()?;
    for key in clauses.order_by {
        plan.sort_keys.push(compile_sort_key(&mut compiler, key)?);
    }

    compiler.allows_aggregates = false;
    plan.filter = clauses
        .where_condition
        .map(|selection| compiler.compile_condition(selection))
        .transpose()?;
    let mut keys = Vec::new();
    for key in clauses.group_by {
        keys.push(compile_expr_or_position(&mut compiler, key)?.expr);
    }

    let aggregates = std::mem::take(&mut compiler.aggregates);
    let is_grouped = !keys.is_empty() || !aggregates.is_empty() || having.is_some();
    if clauses.distinct && is_grouped {
        return Err(CompileError::unsupported(
            clauses.select_keyword_span,
            "DISTINCT together with GROUP BY or an aggregate",
        ));
    }
    if clauses.distinct {
        keys = plan.output_columns.iter().map(|output| output.expr.clone()).collect();
    }
    if is_grouped || clauses.distinct {
        if keys.contains(&Expr::Column(Column::Node)) {
            for expr in plan.sort_and_output_exprs().chain(&having) {
                add_labels_to_keys(expr, &mut keys);
            }
        }
        for (output, span) in plan.output_columns.iter_mut().zip(spans) {
            output.expr = rewrite_to_group_slots(&output.expr, &keys)
                .map_err(|error| error.with_fallback_position(span))?;
        }
        for (key, written) in plan.sort_keys.iter_mut().zip(clauses.order_by) {
            key.expr = rewrite_to_group_slots(&key.expr, &keys)
                .map_err(|error| error.with_fallback_position(written.span()))?;
        }
        let having = match having.zip(clauses.having) {
            Some((having, written)) => Some(
                rewrite_to_group_slots(&having, &keys)
                    .map_err(|error| error.with_fallback_position(written.span()))?,
            ),
            None => None,
        };
        plan.grouping = Some(Grouping { keys: GroupKeys::Values(keys), aggregates, having });
    }
    plan.subqueries = compiler.subqueries;
    plan.validate().map_err(CompileError::without_position)?;
    Ok((plan, compiler.hints))
}

fn compile_select_item(
    compiler: &mut ExprCompiler<'_>,
    item: &ast::SelectItem,
    qualifier: &str,
) -> Result<Vec<OutputColumn>> {
    let (written, alias) = match item {
        ast::SelectItem::UnnamedExpr(expr) => (expr, None),
        ast::SelectItem::ExprWithAlias { expr, alias } => (expr, Some(alias.value.clone())),
        _ if is_plain_wildcard(item, qualifier) => {
            let columns = compiler.table.source().wildcard_columns();
            return Ok(shorthand::output_columns(columns.iter().copied()));
        }
        other => return Err(CompileError::unsupported(other.span(), other)),
    };
    let TypedExpr { expr, value_type } = compiler.compile_expr(written)?;
    let name = alias.unwrap_or_else(|| match &expr {
        Expr::Column(column) => column.name().into(),
        _ => written.to_string(),
    });
    Ok(vec![OutputColumn { name, value_type, expr }])
}

fn compile_sort_key(compiler: &mut ExprCompiler<'_>, key: &ast::OrderByExpr) -> Result<SortKey> {
    use ast::OrderBySort::{Asc, Desc};
    let ast::OrderByExpr {
        expr,
        options: ast::OrderByOptions { sort: sort @ (None | Some(Asc | Desc)), nulls_first },
        with_fill: None,
    } = key
    else {
        return Err(CompileError::unsupported(key.span(), key));
    };
    // As in standard SQL, a bare name in ORDER BY refers to an output column in preference to a
    // table column.
    if matches!(expr, ast::Expr::Identifier(_)) {
        compiler.alias_lookup = AliasLookup::BeforeColumns;
    }
    let expr = compile_expr_or_position(compiler, expr)?.expr;
    compiler.alias_lookup = AliasLookup::AfterColumns;
    let descending = *sort == Some(Desc);
    Ok(SortKey { expr, descending, nulls_first: nulls_first.unwrap_or(!descending) })
}

/// Compiles an expression of `GROUP BY` or `ORDER BY`, where a bare number refers to the output
/// column at that position.
fn compile_expr_or_position(
    compiler: &mut ExprCompiler<'_>,
    written: &ast::Expr,
) -> Result<TypedExpr> {
    let ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), span }) =
        written
    else {
        return compiler.compile_expr(written);
    };
    match digits.parse::<usize>() {
        Ok(position) if (1..=compiler.output_columns.len()).contains(&position) => {
            compiler.resolve_output_column(position - 1, *span)
        }
        _ => Err(CompileError::at_span(
            *span,
            format!("there is no column {digits}; the query has {}", compiler.output_columns.len()),
        )),
    }
}

/// Compiles the argument of `LIMIT` or `OFFSET`.
fn compile_limit_or_offset(compiler: &mut ExprCompiler<'_>, written: &ast::Expr) -> Result<u64> {
    match compiler.compile_expr(written)?.expr {
        Expr::Literal(Value::Int(count)) if count >= 0 => Ok(count.try_into().unwrap_or(u64::MAX)),
        _ => Err(CompileError::at_span(
            written.span(),
            "LIMIT and OFFSET take a whole number from 0",
        )),
    }
}

/// Makes each label within `expr` a key of the grouping. A query that groups by `node` may show
/// labels, since each group has only one value of each.
fn add_labels_to_keys(expr: &Expr, keys: &mut Vec<Expr>) {
    if matches!(expr, Expr::Call(Op::Label, _)) && !keys.contains(expr) {
        keys.push(expr.clone());
    }
    for argument in expr.arguments() {
        add_labels_to_keys(argument, keys);
    }
}

/// Rewrites an expression so that it can be evaluated on a group, whose slots hold the keys and
/// then the aggregates. In the input, a slot is an index among the aggregates alone.
fn rewrite_to_group_slots(expr: &Expr, keys: &[Expr]) -> Result<Expr> {
    if let Some(position) = keys.iter().position(|key| key == expr) {
        return Ok(Expr::GroupKeyOrAggregate(position));
    }
    let ungrouped = |what: &str| {
        CompileError::without_position(format!(
            "{what} differs within a group; add it to GROUP BY, or put it in an aggregate such as MAX"
        ))
    };
    match expr {
        Expr::Literal(_) => Ok(expr.clone()),
        Expr::GroupKeyOrAggregate(aggregate) => {
            Ok(Expr::GroupKeyOrAggregate(keys.len() + aggregate))
        }
        Expr::Column(column) => Err(ungrouped(column.name())),
        Expr::Exists(_)
        | Expr::MatchesGlob(_)
        | Expr::SimilarityDistance(_)
        | Expr::Computed(..) => Err(ungrouped("this condition")),
        Expr::Call(Op::Label, _) => Err(ungrouped("this label")),
        Expr::Like(..) | Expr::MatchesRegex(..) | Expr::LocalTime(..) | Expr::Call(..) => {
            let mut rewritten = expr.clone();
            for argument in rewritten.arguments_mut() {
                *argument = rewrite_to_group_slots(argument, keys)?;
            }
            Ok(rewritten)
        }
    }
}
