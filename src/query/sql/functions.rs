//! Compiles function calls, aggregates and `EXISTS`.

use std::mem::replace;

use sqlparser::ast::{self, BinaryOperator, Spanned};

use super::clauses::{Clauses, is_plain_wildcard, plain_name, refuse};
use super::error::{Mistake, Result};
use super::hints;
use super::scalar::{Aliases, Compiler, chain};
use super::typing::{self, Typed};
use crate::base::units;
use crate::query::{Aggregate, Expr, Function, Op, Probe, Table, Type, Value, spelling};

const AGGREGATES: [(&str, Function); 5] = [
    ("count", Function::Count),
    ("sum", Function::Sum),
    ("avg", Function::Avg),
    ("min", Function::Min),
    ("max", Function::Max),
];
const SCALARS: [&str; 7] = ["now", "lower", "upper", "length", "abs", "round", "coalesce"];
const EXISTS_FORM: &str =
    "FROM dirs d WHERE EXISTS (SELECT 1 FROM files f WHERE f.dir = d.path AND …)";

impl Compiler<'_> {
    pub fn function(&mut self, call: &ast::Function) -> Result<Typed> {
        let unsupported = || Mistake::unsupported(call.span(), call);
        let ast::Function {
            name,
            uses_odbc_syntax: false,
            parameters: ast::FunctionArguments::None,
            args,
            within_group,
            filter: None,
            null_treatment: None,
            over: None,
        } = call
        else {
            return Err(unsupported());
        };
        let name = plain_name(name)
            .filter(|_| within_group.is_empty())
            .ok_or_else(unsupported)?
            .value
            .to_lowercase();
        let known = || SCALARS.into_iter().chain(AGGREGATES.map(|(known, _)| known));
        if let Some(message) = hints::pattern_function(&name) {
            return Err(Mistake::anywhere(message));
        }
        let is_clock = matches!(&*name, "current_timestamp" | "current_date");
        if !is_clock && known().all(|known| known != name) {
            let nearest = spelling::nearest(&name, known()).unwrap_or_default();
            return Err(Mistake::anywhere(format!(
                "there is no function {name}; did you mean {nearest}?"
            )));
        }
        let written = match args {
            ast::FunctionArguments::None => &[][..],
            ast::FunctionArguments::List(ast::FunctionArgumentList {
                duplicate_treatment: None | Some(ast::DuplicateTreatment::All),
                args,
                clauses,
            }) if clauses.is_empty() => args,
            _ => return Err(unsupported()),
        };
        let one = ast::Expr::value(ast::Value::Number("1".into(), false));
        let arguments = written.iter().map(|argument| match argument {
            ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) => Ok(expr),
            ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Wildcard) if name == "count" => {
                Ok(&one)
            }
            _ => Err(unsupported()),
        });
        let arguments = arguments.collect::<Result<Vec<_>>>()?;
        match (AGGREGATES.iter().find(|(known, _)| *known == name), arguments.as_slice()) {
            (Some(&(_, function)), [argument]) => self.aggregate(function, argument),
            (Some(_), _) => Err(Mistake::anywhere(format!("{name} takes one argument"))),
            (None, _) => self.scalar(&name, &arguments),
        }
    }

    fn aggregate(&mut self, function: Function, argument: &ast::Expr) -> Result<Typed> {
        if !replace(&mut self.allows_aggregates, false) {
            return Err(Mistake::anywhere(
                "an aggregate cannot be used here; use HAVING to filter on one",
            ));
        }
        let Typed { expr, value_type } = self.expr(argument)?;
        self.allows_aggregates = true;
        let value_type = match (function, value_type) {
            (Function::Count, _) => Type::Number,
            (Function::Min | Function::Max, _)
            | (Function::Avg, Type::Time)
            | (_, Type::Bytes | Type::Duration) => value_type,
            (_, other) if other.is_numeric() => Type::Number,
            (_, other) => {
                return Err(Mistake::at(
                    argument.span(),
                    format!("{} cannot be added up", other.noun()),
                ));
            }
        };
        let slot = position_or_push(&mut self.aggregates, Aggregate { function, argument: expr });
        Ok(Typed { expr: Expr::Slot(slot), value_type })
    }

    fn scalar(&mut self, name: &str, written: &[&ast::Expr]) -> Result<Typed> {
        let mut arguments = self.each(written.iter().copied())?;
        let types: Vec<Type> = arguments.iter().map(|argument| argument.value_type).collect();
        let (op, value_type) = match (name, types.as_slice()) {
            ("now" | "current_timestamp", []) => {
                return Ok(Typed::literal(
                    Value::Int(self.now.timestamp().as_nanosecond()),
                    Type::Time,
                ));
            }
            ("current_date", []) => {
                let today = units::parse_time("today", self.now).map_err(Mistake::anywhere)?;
                return Ok(Typed::literal(Value::Int(today), Type::Time));
            }
            ("lower", [Type::Text | Type::Null]) => (Op::Lower, Type::Text),
            ("upper", [Type::Text | Type::Null]) => (Op::Upper, Type::Text),
            ("length", [Type::Text | Type::Null]) => (Op::Length, Type::Number),
            ("abs", &[number]) if number.is_numeric() || number == Type::Duration => {
                (Op::Abs, number)
            }
            ("round", &[number] | &[number, Type::Number]) if number.is_numeric() => {
                arguments.resize(2, Typed::literal(Value::Int(0), Type::Number));
                (Op::Round, number)
            }
            ("coalesce", [_, ..]) => {
                (Op::Coalesce, typing::unify(&mut arguments, self.now).map_err(Mistake::anywhere)?)
            }
            _ => {
                let takes = match name {
                    "lower" | "upper" | "length" => "one text",
                    "abs" => "one number",
                    "round" => "a number, and optionally how many decimals to keep",
                    "coalesce" => "one or more values",
                    _ => "no arguments",
                };
                return Err(Mistake::anywhere(format!("{name} takes {takes}")));
            }
        };
        Ok(Typed::call(op, arguments, value_type))
    }

    pub fn exists(&mut self, subquery: &ast::Query) -> Result<Expr> {
        let inner = Clauses::of(subquery)?;
        let wrong_form = || {
            Mistake::at(inner.span, format!("EXISTS is supported only in the form {EXISTS_FORM}"))
        };
        let outer =
            self.qualifier.clone().filter(|outer| !outer.eq_ignore_ascii_case(inner.qualifier));
        let outer = outer
            .filter(|_| self.allows_subqueries && self.table == Table::Dirs)
            .ok_or_else(wrong_form)?;
        refuse(
            inner.span,
            &[
                (!inner.group_by.is_empty() || inner.having.is_some(), "grouping within EXISTS"),
                (!inner.order_by.is_empty(), "ORDER BY within EXISTS"),
                (inner.limit.is_some() || inner.offset.is_some(), "LIMIT within EXISTS"),
            ],
        )?;
        let conjuncts = chain(inner.selection.ok_or_else(wrong_form)?, &BinaryOperator::And);
        let equates = |part: &&ast::Expr, own, theirs| {
            equates(part, (inner.qualifier, own), (&outer, theirs))
        };
        if !conjuncts.iter().any(|part| equates(part, "dir", "path")) {
            return Err(wrong_form());
        }
        // `EXISTS` looks within one node, so equating the nodes adds nothing.
        let conditions = conjuncts
            .into_iter()
            .filter(|part| !equates(part, "dir", "path") && !equates(part, "node", "node"));

        self.outer = self.qualifier.replace(inner.qualifier.into());
        let around = (
            replace(&mut self.allows_aggregates, false),
            replace(&mut self.aliases, Aliases::Unknown),
        );
        self.allows_subqueries = false;
        let outer_table = replace(&mut self.table, inner.table);
        for item in inner.projection {
            match item {
                ast::SelectItem::UnnamedExpr(expr)
                | ast::SelectItem::ExprWithAlias { expr, alias: _ } => drop(self.expr(expr)?),
                _ if is_plain_wildcard(item, inner.qualifier) => {}
                other => return Err(Mistake::unsupported(other.span(), other)),
            }
        }
        let conditions = conditions.map(|part| self.condition(part)).collect::<Result<Vec<_>>>()?;
        self.allows_subqueries = true;
        self.table = outer_table;
        (self.allows_aggregates, self.aliases) = around;
        self.qualifier = self.outer.take();

        let filter = (!conditions.is_empty()).then_some(Expr::Call(Op::And, conditions));
        Ok(Expr::Exists(position_or_push(&mut self.probes, Probe { table: inner.table, filter })))
    }
}

/// Whether `written` is `inner = outer`, either way round. The inner column needs no qualifier.
fn equates(written: &ast::Expr, inner: (&str, &str), outer: (&str, &str)) -> bool {
    let ast::Expr::BinaryOp { left, op: BinaryOperator::Eq, right } = written else {
        return false;
    };
    let is = |ident: &ast::Ident, name: &str| ident.value.eq_ignore_ascii_case(name);
    let names = |expr: &ast::Expr, (qualifier, column): (&str, &str)| match expr {
        ast::Expr::CompoundIdentifier(parts) => {
            matches!(parts.as_slice(), [a, b] if is(a, qualifier) && is(b, column))
        }
        ast::Expr::Identifier(name) => qualifier == inner.0 && is(name, column),
        _ => false,
    };
    (names(left, inner) && names(right, outer)) || (names(right, inner) && names(left, outer))
}

fn position_or_push<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items.iter().position(|held| *held == item).unwrap_or_else(|| {
        items.push(item);
        items.len() - 1
    })
}
