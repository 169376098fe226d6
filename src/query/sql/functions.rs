//! Compiles SQL function calls, aggregates and `EXISTS` subqueries.

use std::mem::replace;

use sqlparser::ast::{self, BinaryOperator, Spanned};

use super::clauses::{SelectClauses, is_plain_wildcard, refuse_unsupported, unqualified_name};
use super::error::{CompileError, Result};
use super::hints;
use super::scalar::{AliasLookup, ExprCompiler, flatten_operator_chain};
use super::typing::{self, TypedExpr};
use crate::base::times;
use crate::query::{
    Aggregate, AggregateFunction, ExistsSubquery, Expr, Op, Table, Value, ValueType, spelling,
};

const AGGREGATE_FUNCTIONS: [(&str, AggregateFunction); 5] = [
    ("count", AggregateFunction::Count),
    ("sum", AggregateFunction::Sum),
    ("avg", AggregateFunction::Avg),
    ("min", AggregateFunction::Min),
    ("max", AggregateFunction::Max),
];
const SCALAR_FUNCTIONS: [&str; 14] = [
    "now",
    "lower",
    "upper",
    "length",
    "abs",
    "round",
    "coalesce",
    "substr",
    "split_part",
    "replace",
    "starts_with",
    "regexp_like",
    "date_trunc",
    "label",
];
/// The only form of `EXISTS` that is supported, as error messages show it.
const EXISTS_FORM: &str =
    "FROM dirs d WHERE EXISTS (SELECT 1 FROM files f WHERE f.dir = d.path AND …)";

impl ExprCompiler<'_> {
    pub fn compile_function(&mut self, call: &ast::Function) -> Result<TypedExpr> {
        let unsupported = || CompileError::unsupported(call.span(), call);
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
        let name = match unqualified_name(name) {
            Some(name) if within_group.is_empty() => name.value.to_lowercase(),
            _ => return Err(unsupported()),
        };
        check_function_name(&name)?;
        let (written, duplicates) = match args {
            ast::FunctionArguments::None => (&[][..], None),
            ast::FunctionArguments::List(ast::FunctionArgumentList {
                duplicate_treatment,
                args,
                clauses,
            }) if clauses.is_empty() => (&args[..], *duplicate_treatment),
            _ => return Err(unsupported()),
        };
        let is_distinct = duplicates == Some(ast::DuplicateTreatment::Distinct);
        if is_distinct && !matches!(name.as_str(), "count" | "min" | "max") {
            return Err(unsupported());
        }
        // `COUNT(*)` is compiled as `COUNT(1)`.
        let one = ast::Expr::value(ast::Value::Number("1".into(), false));
        let arguments = written.iter().map(|argument| match argument {
            ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) => Ok(expr),
            ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Wildcard)
                if name == "count" && !is_distinct =>
            {
                Ok(&one)
            }
            _ => Err(unsupported()),
        });
        let arguments = arguments.collect::<Result<Vec<_>>>()?;
        match (AGGREGATE_FUNCTIONS.iter().find(|(known, _)| *known == name), arguments.as_slice()) {
            (Some((_, AggregateFunction::Count)), [ast::Expr::Tuple(_)] | [_, _, ..])
                if is_distinct =>
            {
                Err(CompileError::without_position(
                    "COUNT(DISTINCT …) takes one value; join several with ||, as in \
                     COUNT(DISTINCT node || ':' || inode)",
                ))
            }
            (Some((_, AggregateFunction::Count)), [argument]) if is_distinct => {
                self.compile_aggregate(AggregateFunction::CountDistinct, argument)
            }
            (Some(&(_, function)), [argument]) => self.compile_aggregate(function, argument),
            (Some(_), _) => {
                Err(CompileError::without_position(format!("{name} takes one argument")))
            }
            (None, _) => self.compile_scalar_function(&name, &arguments),
        }
    }

    /// Adds an aggregate to the plan, and returns an expression that refers to its result.
    fn compile_aggregate(
        &mut self,
        function: AggregateFunction,
        argument: &ast::Expr,
    ) -> Result<TypedExpr> {
        if !replace(&mut self.allows_aggregates, false) {
            return Err(CompileError::without_position(
                "an aggregate cannot be used here; use HAVING to filter on one",
            ));
        }
        let TypedExpr { expr, value_type } = self.compile_expr(argument)?;
        self.allows_aggregates = true;
        let value_type = match (function, value_type) {
            (AggregateFunction::Count | AggregateFunction::CountDistinct, _) => ValueType::Number,
            (AggregateFunction::Min | AggregateFunction::Max, _)
            | (AggregateFunction::Avg, ValueType::Time)
            | (_, ValueType::Bytes | ValueType::Duration) => value_type,
            (_, other) if other.is_numeric() => ValueType::Number,
            (_, other) => {
                return Err(CompileError::at_span(
                    argument.span(),
                    format!("{} cannot be added up", other.name_in_error_messages()),
                ));
            }
        };
        let slot = position_or_push(&mut self.aggregates, Aggregate { function, argument: expr });
        Ok(TypedExpr { expr: Expr::GroupKeyOrAggregate(slot), value_type })
    }

    fn compile_scalar_function(&mut self, name: &str, written: &[&ast::Expr]) -> Result<TypedExpr> {
        match (name, written) {
            // The parser treats `substr` as syntax, so it arrives here only if its name is quoted.
            ("substr", [text, rest @ ..]) if rest.len() <= 2 => {
                self.compile_substr(text, rest.first().copied(), rest.get(1).copied())
            }
            ("split_part", _) => self.compile_split_part(written),
            ("replace", _) => self.compile_replace(written),
            ("starts_with", _) => self.compile_starts_with(written),
            ("regexp_like", _) => self.compile_regexp_like(written),
            ("date_trunc", _) => self.compile_date_trunc(written),
            ("label", _) => self.compile_label(written),
            _ => self.compile_simple_function(name, written),
        }
    }

    /// Compiles a call of a function that needs only the types of its arguments checked.
    fn compile_simple_function(&mut self, name: &str, written: &[&ast::Expr]) -> Result<TypedExpr> {
        let mut arguments = self.compile_exprs(written.iter().copied())?;
        let types: Vec<ValueType> = arguments.iter().map(|argument| argument.value_type).collect();
        let (op, value_type) = match (name, types.as_slice()) {
            ("now" | "current_timestamp", []) => {
                return Ok(TypedExpr::literal(
                    Value::Int(self.now.timestamp().as_nanosecond()),
                    ValueType::Time,
                ));
            }
            ("current_date", []) => {
                let today =
                    times::parse_time("today", self.now).map_err(CompileError::without_position)?;
                return Ok(TypedExpr::literal(Value::Int(today), ValueType::Time));
            }
            ("lower", [ValueType::Text | ValueType::Null]) => (Op::Lower, ValueType::Text),
            ("upper", [ValueType::Text | ValueType::Null]) => (Op::Upper, ValueType::Text),
            ("length", [ValueType::Text | ValueType::Null]) => (Op::Length, ValueType::Number),
            ("abs", &[number]) if number.is_numeric() || number == ValueType::Duration => {
                (Op::Abs, number)
            }
            ("round", &[number] | &[number, ValueType::Number]) if number.is_numeric() => {
                arguments.resize(2, TypedExpr::literal(Value::Int(0), ValueType::Number));
                (Op::Round, number)
            }
            ("coalesce", [_, ..]) => (
                Op::Coalesce,
                typing::coerce_to_common_type(&mut arguments, self.now)
                    .map_err(CompileError::without_position)?,
            ),
            _ => {
                let expected = match name {
                    "lower" | "upper" | "length" => "one text",
                    "substr" => "a text, a position, and optionally a length",
                    "abs" => "one number",
                    "round" => "a number, and optionally how many decimals to keep",
                    "coalesce" => "one or more values",
                    _ => "no arguments",
                };
                return Err(CompileError::without_position(format!("{name} takes {expected}")));
            }
        };
        Ok(TypedExpr::call(op, arguments, value_type))
    }

    /// Compiles an `EXISTS` subquery. The only supported form looks among the direct children of
    /// the outer query's directory.
    pub fn compile_exists(&mut self, subquery: &ast::Query) -> Result<Expr> {
        let inner = SelectClauses::from_query(subquery)?;
        let wrong_form = || {
            CompileError::at_span(
                inner.select_keyword_span,
                format!("EXISTS is supported only in the form {EXISTS_FORM}"),
            )
        };
        let may_have_subquery = self.allows_subqueries
            && self.table == Table::Dirs
            && !inner.table.source().yields_records();
        let outer = match &self.table_qualifier {
            Some(outer)
                if may_have_subquery && !outer.eq_ignore_ascii_case(inner.table_qualifier) =>
            {
                outer.clone()
            }
            _ => return Err(wrong_form()),
        };
        refuse_unsupported(
            inner.select_keyword_span,
            &[
                (!inner.group_by.is_empty() || inner.having.is_some(), "grouping within EXISTS"),
                (!inner.order_by.is_empty(), "ORDER BY within EXISTS"),
                (inner.limit.is_some() || inner.offset.is_some(), "LIMIT within EXISTS"),
            ],
        )?;
        let conjuncts = flatten_operator_chain(
            inner.where_condition.ok_or_else(wrong_form)?,
            &BinaryOperator::And,
        );
        let equates = |part: &&ast::Expr, own, theirs| {
            is_column_equality(part, (inner.table_qualifier, own), (&outer, theirs))
        };
        if !conjuncts.iter().any(|part| equates(part, "dir", "path")) {
            return Err(wrong_form());
        }
        // A subquery always runs on the node of the outer row, so a condition that equates the
        // nodes is dropped too.
        let conditions = conjuncts
            .into_iter()
            .filter(|part| !equates(part, "dir", "path") && !equates(part, "node", "node"));

        self.outer_table_qualifier = self.table_qualifier.replace(inner.table_qualifier.into());
        let outer_allows_aggregates = replace(&mut self.allows_aggregates, false);
        let outer_aliases = replace(&mut self.alias_lookup, AliasLookup::Disabled);
        let outer_table = replace(&mut self.table, inner.table);
        self.allows_subqueries = false;
        // The subquery's columns do not affect the result. They are compiled only to report errors.
        for item in inner.projection {
            match item {
                ast::SelectItem::UnnamedExpr(expr)
                | ast::SelectItem::ExprWithAlias { expr, alias: _ } => {
                    self.compile_expr(expr)?;
                }
                _ if is_plain_wildcard(item, inner.table_qualifier) => {}
                other => return Err(CompileError::unsupported(other.span(), other)),
            }
        }
        let conditions =
            conditions.map(|part| self.compile_condition(part)).collect::<Result<Vec<_>>>()?;
        self.allows_subqueries = true;
        self.table = outer_table;
        self.allows_aggregates = outer_allows_aggregates;
        self.alias_lookup = outer_aliases;
        self.table_qualifier = self.outer_table_qualifier.take();

        let filter = (!conditions.is_empty()).then_some(Expr::Call(Op::And, conditions));
        let subquery = ExistsSubquery { table: inner.table, filter };
        Ok(Expr::Exists(position_or_push(&mut self.subqueries, subquery)))
    }
}

/// Returns an error with a suggestion if there is no function of this name.
fn check_function_name(name: &str) -> Result<()> {
    if let Some(message) = hints::explain_function_of_other_database(name) {
        return Err(CompileError::without_position(message));
    }
    let aggregate_names = AGGREGATE_FUNCTIONS.map(|(known, _)| known);
    let is_clock = matches!(name, "current_timestamp" | "current_date");
    if is_clock || SCALAR_FUNCTIONS.contains(&name) || aggregate_names.contains(&name) {
        return Ok(());
    }
    let known_names = SCALAR_FUNCTIONS.into_iter().chain(aggregate_names);
    let suggestion = spelling::closest_match(name, known_names).unwrap_or_default();
    let message = format!("there is no function {name}; did you mean {suggestion}?");
    Err(CompileError::without_position(message))
}

/// Returns whether `written` is `inner = outer` or `outer = inner`, where each is a `(qualifier,
/// column)`. The inner column may omit its qualifier.
fn is_column_equality(written: &ast::Expr, inner: (&str, &str), outer: (&str, &str)) -> bool {
    let ast::Expr::BinaryOp { left, op: BinaryOperator::Eq, right } = written else {
        return false;
    };
    let has_name = |ident: &ast::Ident, name: &str| ident.value.eq_ignore_ascii_case(name);
    let is_column = |expr: &ast::Expr, (qualifier, column): (&str, &str)| match expr {
        ast::Expr::CompoundIdentifier(parts) => {
            matches!(parts.as_slice(), [a, b] if has_name(a, qualifier) && has_name(b, column))
        }
        ast::Expr::Identifier(name) => qualifier == inner.0 && has_name(name, column),
        _ => false,
    };
    (is_column(left, inner) && is_column(right, outer))
        || (is_column(right, inner) && is_column(left, outer))
}

/// Returns the index of `item` in `items`, and appends it first if it is not there.
fn position_or_push<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    if let Some(position) = items.iter().position(|existing| *existing == item) {
        return position;
    }
    items.push(item);
    items.len() - 1
}
