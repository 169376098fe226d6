//! Compiles the clauses of a `SELECT` into a plan.

use jiff::ZonedDateTime;
use sqlparser::ast::{self, Spanned};

use super::clauses::{Clauses, is_plain_wildcard};
use super::error::{Mistake, Result};
use super::scalar::{Aliases, Compiler};
use super::typing::Typed;
use crate::query::hints::Hint;
use crate::query::{Column, Expr, Grouping, Keys, Output, Plan, SortKey, Value, shorthand};

pub fn compile(query: &ast::Query, now: &ZonedDateTime) -> Result<(Plan, Vec<Hint>)> {
    let clauses = Clauses::of(query)?;
    let mut compiler = Compiler::new(clauses.table, Some(clauses.qualifier), now);
    let mut plan = Plan::over(clauses.table);
    plan.offset =
        clauses.offset.map(|offset| count(&mut compiler, offset)).transpose()?.unwrap_or(0);
    plan.limit = clauses.limit.map(|limit| count(&mut compiler, limit)).transpose()?;

    compiler.allows_aggregates = true;
    let mut spans = Vec::new();
    for item in clauses.projection {
        plan.outputs.extend(outputs(&mut compiler, item, clauses.qualifier)?);
        spans.resize(plan.outputs.len(), item.span());
    }
    compiler.outputs.clone_from(&plan.outputs);

    compiler.aliases = Aliases::AfterColumns;
    let having = clauses.having.map(|having| compiler.condition(having)).transpose()?;
    for key in clauses.order_by {
        plan.order.push(sort_key(&mut compiler, key)?);
    }

    compiler.allows_aggregates = false;
    plan.filter = clauses.selection.map(|selection| compiler.condition(selection)).transpose()?;
    let mut keys = Vec::new();
    for key in clauses.group_by {
        keys.push(by_position(&mut compiler, key)?.expr);
    }

    let aggregates = std::mem::take(&mut compiler.aggregates);
    let is_grouped = !keys.is_empty() || !aggregates.is_empty() || having.is_some();
    if clauses.distinct && is_grouped {
        return Err(Mistake::unsupported(
            clauses.span,
            "DISTINCT together with GROUP BY or an aggregate",
        ));
    } else if clauses.distinct {
        keys = plan.outputs.iter().map(|output| output.expr.clone()).collect();
    }
    if is_grouped || clauses.distinct {
        for (output, span) in plan.outputs.iter_mut().zip(spans) {
            output.expr = over_slots(&output.expr, &keys).map_err(|mistake| mistake.or_at(span))?;
        }
        for (key, written) in plan.order.iter_mut().zip(clauses.order_by) {
            key.expr =
                over_slots(&key.expr, &keys).map_err(|mistake| mistake.or_at(written.span()))?;
        }
        let having = having.zip(clauses.having).map(|(having, written)| {
            over_slots(&having, &keys).map_err(|mistake| mistake.or_at(written.span()))
        });
        plan.grouping =
            Some(Grouping { having: having.transpose()?, keys: Keys::Values(keys), aggregates });
    }
    plan.probes = compiler.probes;
    plan.check().map_err(Mistake::anywhere)?;
    Ok((plan, compiler.hints))
}

fn outputs(
    compiler: &mut Compiler<'_>,
    item: &ast::SelectItem,
    qualifier: &str,
) -> Result<Vec<Output>> {
    let (written, alias) = match item {
        ast::SelectItem::UnnamedExpr(expr) => (expr, None),
        ast::SelectItem::ExprWithAlias { expr, alias } => (expr, Some(alias.value.clone())),
        _ if is_plain_wildcard(item, qualifier) => return Ok(shorthand::columns(Column::all())),
        other => return Err(Mistake::unsupported(other.span(), other)),
    };
    let Typed { expr, value_type } = compiler.expr(written)?;
    let name = alias.unwrap_or_else(|| match &expr {
        Expr::Column(column) => column.name().into(),
        _ => written.to_string(),
    });
    Ok(vec![Output { name, value_type, expr }])
}

fn sort_key(compiler: &mut Compiler<'_>, key: &ast::OrderByExpr) -> Result<SortKey> {
    use ast::OrderBySort::{Asc, Desc};
    let ast::OrderByExpr {
        expr,
        options: ast::OrderByOptions { sort: sort @ (None | Some(Asc | Desc)), nulls_first },
        with_fill: None,
    } = key
    else {
        return Err(Mistake::unsupported(key.span(), key));
    };
    // As in standard SQL, a bare name here is first of all the name of an output.
    if matches!(expr, ast::Expr::Identifier(_)) {
        compiler.aliases = Aliases::BeforeColumns;
    }
    let expr = by_position(compiler, expr)?.expr;
    compiler.aliases = Aliases::AfterColumns;
    let descending = *sort == Some(Desc);
    Ok(SortKey { expr, descending, nulls_first: nulls_first.unwrap_or(!descending) })
}

/// An expression in which a bare number means the output at that position.
fn by_position(compiler: &mut Compiler<'_>, written: &ast::Expr) -> Result<Typed> {
    let ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), span }) =
        written
    else {
        return compiler.expr(written);
    };
    match digits.parse::<usize>() {
        Ok(position) if (1..=compiler.outputs.len()).contains(&position) => {
            compiler.output(position - 1, *span)
        }
        _ => Err(Mistake::at(
            *span,
            format!("there is no column {digits}; the query has {}", compiler.outputs.len()),
        )),
    }
}

fn count(compiler: &mut Compiler<'_>, written: &ast::Expr) -> Result<u64> {
    match compiler.expr(written)?.expr {
        Expr::Literal(Value::Int(count)) if count >= 0 => Ok(count.try_into().unwrap_or(u64::MAX)),
        _ => Err(Mistake::at(written.span(), "LIMIT and OFFSET take a whole number from 0")),
    }
}

/// Rewrites an expression to read a group's slots. Until now, a slot has been an aggregate's
/// position among the aggregates alone.
fn over_slots(expr: &Expr, keys: &[Expr]) -> Result<Expr> {
    if let Some(position) = keys.iter().position(|key| key == expr) {
        return Ok(Expr::Slot(position));
    }
    let ungrouped = |what: &str| {
        Mistake::anywhere(format!(
            "{what} differs within a group; add it to GROUP BY, or put it in an aggregate such as MAX"
        ))
    };
    match expr {
        Expr::Literal(_) => Ok(expr.clone()),
        Expr::Slot(aggregate) => Ok(Expr::Slot(keys.len() + aggregate)),
        Expr::Column(column) => Err(ungrouped(column.name())),
        Expr::Exists(_) | Expr::Matches(_) | Expr::Distance(_) => Err(ungrouped("this condition")),
        Expr::Like(text, like) => Ok(Expr::Like(Box::new(over_slots(text, keys)?), like.clone())),
        Expr::Call(op, parts) => Ok(Expr::Call(
            *op,
            parts.iter().map(|part| over_slots(part, keys)).collect::<Result<_>>()?,
        )),
    }
}
