//! Compiles SQL expressions (names, literals and operators) to the expressions of a plan, and
//! checks their types.

use jiff::ZonedDateTime;
use sqlparser::ast::{self, BinaryOperator, Spanned, UnaryOperator};
use sqlparser::tokenizer::Span;

use super::error::{CompileError, Result};
use super::hints;
use super::typing::{self, TypedExpr};
use crate::base::units;
use crate::query::hints::QueryHint;
use crate::query::{
    Aggregate, CaseSensitivity, CostlyExprCounter, ExistsSubquery, Expr, LikePattern, Op,
    OutputColumn, Table, Value, ValueType,
};

/// The most expression nodes in a plan. `BETWEEN` and aliases duplicate expressions, so the limit
/// on tokens does not bound their number.
const MAX_TERMS: usize = 20_000;
/// The most `LIKE` patterns in a plan. They are limited because each compiles to a regular
/// expression.
const MAX_LIKES: usize = 256;
/// The most hints that are shown for one query.
const MAX_HINTS: usize = 8;

/// Whether a name may refer to the alias of an output column, and whether an alias or a table
/// column wins when both match.
#[derive(Clone, Copy, PartialEq)]
pub enum AliasLookup {
    Disabled,
    AfterColumns,
    BeforeColumns,
}

/// Compiles the expressions of one query, and collects the aggregates, subqueries and hints that it
/// finds in them.
pub struct ExprCompiler<'a> {
    pub now: &'a ZonedDateTime,
    pub table: Table,
    pub table_qualifier: Option<String>,
    /// While an `EXISTS` subquery is being compiled, the table qualifier of the enclosing query.
    pub outer_table_qualifier: Option<String>,
    pub allows_subqueries: bool,
    pub allows_aggregates: bool,
    pub alias_lookup: AliasLookup,
    pub output_columns: Vec<OutputColumn>,
    pub aggregates: Vec<Aggregate>,
    pub subqueries: Vec<ExistsSubquery>,
    pub hints: Vec<QueryHint>,
    pub costly_exprs: CostlyExprCounter,
    nesting_depth: usize,
    expr_node_count: usize,
    like_pattern_count: usize,
}

impl<'a> ExprCompiler<'a> {
    pub fn new(table: Table, qualifier: Option<&str>, now: &'a ZonedDateTime) -> Self {
        Self {
            now,
            table,
            table_qualifier: qualifier.map(String::from),
            outer_table_qualifier: None,
            allows_subqueries: true,
            allows_aggregates: false,
            alias_lookup: AliasLookup::Disabled,
            output_columns: Vec::new(),
            aggregates: Vec::new(),
            subqueries: Vec::new(),
            hints: Vec::new(),
            costly_exprs: CostlyExprCounter::default(),
            nesting_depth: 0,
            expr_node_count: 0,
            like_pattern_count: 0,
        }
    }

    pub fn without_subqueries(self) -> Self {
        Self { allows_subqueries: false, ..self }
    }

    pub fn compile_condition(&mut self, written: &ast::Expr) -> Result<Expr> {
        let TypedExpr { expr, value_type } = self.compile_expr(written)?;
        if value_type.is_numeric() {
            return Ok(expr);
        }
        Err(CompileError::at_span(
            written.span(),
            format!(
                "expected a condition, but this is {}; compare it with something",
                value_type.name_in_error_messages()
            ),
        ))
    }

    pub fn compile_expr(&mut self, written: &ast::Expr) -> Result<TypedExpr> {
        self.nesting_depth += 1;
        let compiled = match self.count_nodes_and_check_limits(1) {
            Ok(()) if self.nesting_depth > Expr::MAX_DEPTH => {
                Err(CompileError::nested_too_deeply())
            }
            Ok(()) => self.compile_by_expr_kind(written),
            Err(error) => Err(error),
        };
        self.nesting_depth -= 1;
        match compiled {
            // Two levels are reserved for the `AND` that may join this condition to another.
            Ok(typed)
                if self.nesting_depth == 0 && typed.expr.nesting_depth() + 2 > Expr::MAX_DEPTH =>
            {
                Err(CompileError::nested_too_deeply().with_fallback_position(written.span()))
            }
            // Computing a span walks the whole expression, so it is done only when it is needed.
            Err(error) if !error.has_position() => {
                Err(error.with_fallback_position(written.span()))
            }
            other => other,
        }
    }

    /// Adds `terms` to the count of expression nodes, and fails if the query has too many nodes or
    /// `LIKE` patterns.
    fn count_nodes_and_check_limits(&mut self, terms: usize) -> Result<()> {
        self.expr_node_count += terms;
        if self.expr_node_count > MAX_TERMS || self.like_pattern_count > MAX_LIKES {
            let message = format!(
                "the query has more than {MAX_TERMS} terms or {MAX_LIKES} LIKE patterns; shorten it"
            );
            return Err(CompileError::without_position(message));
        }
        Ok(())
    }

    /// Counts the nodes of an expression that the plan is about to hold a second time.
    pub fn count_copy_of(&mut self, expr: &Expr) -> Result<()> {
        self.count_nodes_and_check_limits(count_expr_nodes(expr))
    }

    pub fn count_like_pattern(&mut self) -> Result<()> {
        self.like_pattern_count += 1;
        self.count_nodes_and_check_limits(0)
    }

    pub fn add_hints(&mut self, texts: impl IntoIterator<Item = String>) {
        for hint in texts.into_iter().map(QueryHint::always_shown) {
            if self.hints.len() < MAX_HINTS && !self.hints.contains(&hint) {
                self.hints.push(hint);
            }
        }
    }

    pub fn compile_exprs<'e>(
        &mut self,
        written: impl IntoIterator<Item = &'e ast::Expr>,
    ) -> Result<Vec<TypedExpr>> {
        written.into_iter().map(|expr| self.compile_expr(expr)).collect()
    }

    fn compile_by_expr_kind(&mut self, written: &ast::Expr) -> Result<TypedExpr> {
        use ast::Expr as Sql;
        match written {
            Sql::Nested(inner) => self.compile_expr(inner),
            Sql::Identifier(name) => self.resolve_column_or_alias(name),
            Sql::CompoundIdentifier(parts) if parts.len() == 2 => {
                self.resolve_qualified_name(&parts[0], &parts[1])
            }
            Sql::Value(value) => compile_literal(&value.value),
            Sql::TypedString(ast::TypedString {
                data_type:
                    ast::DataType::Date
                    | ast::DataType::Timestamp(None, _)
                    | ast::DataType::Datetime(None),
                value,
                uses_odbc_syntax: false,
            }) => {
                let mut time = compile_literal(&value.value)?;
                time.coerce_literal(ValueType::Time, self.now)
                    .map_err(CompileError::without_position)?;
                Ok(time)
            }
            Sql::Interval(interval) => self.compile_interval(interval),
            Sql::UnaryOp { op: UnaryOperator::Not, expr } => {
                let condition = self.compile_condition(expr)?;
                Ok(TypedExpr::boolean(condition).negated_if(true))
            }
            Sql::UnaryOp { op: sign @ (UnaryOperator::Minus | UnaryOperator::Plus), expr } => {
                let operand = self.compile_expr(expr)?;
                let zero_type = match operand.value_type {
                    ValueType::Duration => ValueType::Duration,
                    _ => ValueType::Number,
                };
                let zero = TypedExpr::literal(Value::Int(0), zero_type);
                let op = if *sign == UnaryOperator::Minus { Op::Subtract } else { Op::Add };
                typing::build_checked_arithmetic(op, zero, operand, self.now)
                    .map_err(CompileError::without_position)
            }
            Sql::BinaryOp { op: joiner @ (BinaryOperator::And | BinaryOperator::Or), .. } => {
                let mut conditions = Vec::new();
                for operand in flatten_operator_chain(written, joiner) {
                    conditions.push(TypedExpr::boolean(self.compile_condition(operand)?));
                }
                let op = if *joiner == BinaryOperator::And { Op::And } else { Op::Or };
                Ok(TypedExpr::call(op, conditions, ValueType::Bool))
            }
            _ if Self::is_concatenation(written) => self.compile_concatenation(written),
            Sql::BinaryOp { left, op, right } => self.compile_binary_operator(left, op, right),
            Sql::IsNull(operand) | Sql::IsNotNull(operand) => {
                let operand = self.compile_expr(operand)?;
                self.add_hints(hints::for_null_test(&operand.expr));
                let is_null = TypedExpr::call(Op::IsNull, [operand], ValueType::Bool);
                Ok(is_null.negated_if(matches!(written, Sql::IsNotNull(_))))
            }
            Sql::In { expr, target: ast::InTarget::List(list), negated, global: false } => {
                let operands = std::iter::once(&**expr).chain(list);
                Ok(self.compile_comparison(Op::In, operands)?.negated_if(*negated))
            }
            Sql::Between { expr, negated, low, high } => {
                let bounds = [
                    self.compile_comparison(Op::Ge, [&**expr, low])?,
                    self.compile_comparison(Op::Le, [&**expr, high])?,
                ];
                Ok(TypedExpr::call(Op::And, bounds, ValueType::Bool).negated_if(*negated))
            }
            Sql::Like { negated, any: false, expr, pattern, escape_char }
            | Sql::ILike { negated, any: false, expr, pattern, escape_char } => {
                let case = match written {
                    Sql::Like { .. } => CaseSensitivity::Sensitive,
                    _ => CaseSensitivity::Insensitive,
                };
                let like = self.compile_like(expr, pattern, escape_char.as_deref(), case)?;
                Ok(TypedExpr::boolean(like).negated_if(*negated))
            }
            Sql::Case { case_token: _, end_token: _, operand, conditions, else_result } => {
                self.compile_case(operand.as_deref(), conditions, else_result.as_deref())
            }
            Sql::Substring { expr, substring_from, substring_for, special: _, shorthand: _ } => {
                self.compile_substr(expr, substring_from.as_deref(), substring_for.as_deref())
            }
            Sql::Function(function) => self.compile_function(function),
            Sql::Exists { subquery, negated } => {
                let exists = self.compile_exists(subquery)?;
                Ok(TypedExpr::boolean(exists).negated_if(*negated))
            }
            other => Err(CompileError::unsupported(other.span(), other)),
        }
    }

    fn compile_binary_operator(
        &mut self,
        left: &ast::Expr,
        written: &BinaryOperator,
        right: &ast::Expr,
    ) -> Result<TypedExpr> {
        let op = match written {
            BinaryOperator::Eq => Op::Eq,
            BinaryOperator::NotEq => Op::Ne,
            BinaryOperator::Lt => Op::Lt,
            BinaryOperator::LtEq => Op::Le,
            BinaryOperator::Gt => Op::Gt,
            BinaryOperator::GtEq => Op::Ge,
            BinaryOperator::Plus => Op::Add,
            BinaryOperator::Minus => Op::Subtract,
            BinaryOperator::Multiply => Op::Multiply,
            BinaryOperator::Divide => Op::Divide,
            BinaryOperator::Modulo => Op::Remainder,
            BinaryOperator::BitwiseAnd => Op::BitAnd,
            BinaryOperator::BitwiseOr => Op::BitOr,
            other => {
                return Err(CompileError::unsupported(
                    right.span(),
                    format!("the operator {other}"),
                ));
            }
        };
        let is_comparison = op.holds_for_ordering(std::cmp::Ordering::Equal).is_some();
        if is_comparison {
            return self.compile_comparison(op, [left, right]);
        }
        let operands = [self.compile_expr(left)?, self.compile_expr(right)?];
        if matches!(op, Op::BitAnd | Op::BitOr) {
            self.add_hints(hints::for_comparison_or_bitwise_op(op, &operands, self.table));
        }
        let [first, second] = operands;
        typing::build_checked_arithmetic(op, first, second, self.now)
            .map_err(|error| CompileError::at_span(right.span(), error))
    }

    fn compile_comparison<'e>(
        &mut self,
        op: Op,
        written: impl IntoIterator<Item = &'e ast::Expr>,
    ) -> Result<TypedExpr> {
        let written: Vec<&ast::Expr> = written.into_iter().collect();
        let mut values = self.compile_exprs(written.iter().copied())?;
        let error_at_operand = |error| {
            CompileError::at_span(
                written.get(1).map_or(Span::empty(), |second| second.span()),
                error,
            )
        };
        if matches!(op, Op::Eq | Op::Ne | Op::In) {
            typing::check_entry_kind_literals(&values).map_err(error_at_operand)?;
        }
        self.add_hints(hints::for_comparison_or_bitwise_op(op, &values, self.table));
        typing::coerce_percentages(&mut values);
        typing::coerce_to_common_type(&mut values, self.now).map_err(error_at_operand)?;
        Ok(TypedExpr::call(op, values, ValueType::Bool))
    }

    fn compile_like(
        &mut self,
        text: &ast::Expr,
        pattern: &ast::Expr,
        escape: Option<&ast::Expr>,
        case: CaseSensitivity,
    ) -> Result<Expr> {
        let subject = self.compile_expr(text)?;
        if !matches!(subject.value_type, ValueType::Text | ValueType::Null) {
            return Err(CompileError::at_span(
                text.span(),
                format!(
                    "LIKE applies to text, but this is {}",
                    subject.value_type.name_in_error_messages()
                ),
            ));
        }
        let escape = escape.map(|escape| self.compile_like_escape_char(escape)).transpose()?;
        let Expr::Literal(Value::Text(source)) = self.compile_expr(pattern)?.expr else {
            return Err(CompileError::at_span(
                pattern.span(),
                "LIKE takes a pattern in single quotes, such as '%.log'",
            ));
        };
        self.count_like_pattern()?;
        let like = LikePattern::new(&source, escape, case)
            .map_err(|error| CompileError::at_span(pattern.span(), error))?;
        let typed = String::from_utf8_lossy(&source);
        self.add_hints(hints::for_like(&subject.expr, &typed, case, self.table));
        let Some(folded) = like.case_folded() else {
            return Ok(Expr::Like(Box::new(subject.expr), like));
        };
        self.count_like_pattern()?;
        self.count_copy_of(&subject.expr)?;
        let either = [like, folded].map(|like| Expr::Like(Box::new(subject.expr.clone()), like));
        Ok(Expr::call(Op::Or, either))
    }

    fn compile_like_escape_char(&mut self, written: &ast::Expr) -> Result<char> {
        let escape = self.compile_expr(written)?;
        let character = escape.as_string_literal().and_then(|text| text.parse().ok());
        character.ok_or_else(|| {
            CompileError::at_span(written.span(), "ESCAPE takes one character in single quotes")
        })
    }

    fn compile_case(
        &mut self,
        operand: Option<&ast::Expr>,
        branches: &[ast::CaseWhen],
        otherwise: Option<&ast::Expr>,
    ) -> Result<TypedExpr> {
        let mut results =
            self.compile_exprs(branches.iter().map(|branch| &branch.result).chain(otherwise))?;
        results.resize(branches.len() + 1, TypedExpr::literal(Value::Null, ValueType::Null));
        let value_type = typing::coerce_to_common_type(&mut results, self.now)
            .map_err(CompileError::without_position)?;
        let mut arguments = Vec::new();
        for (index, result) in results.into_iter().enumerate() {
            if let Some(ast::CaseWhen { condition, result: _ }) = branches.get(index) {
                let condition = match operand {
                    Some(operand) => self.compile_comparison(Op::Eq, [operand, condition])?,
                    None => TypedExpr::boolean(self.compile_condition(condition)?),
                };
                arguments.push(condition);
            }
            arguments.push(result);
        }
        Ok(TypedExpr::call(Op::Case, arguments, value_type))
    }

    fn compile_interval(&mut self, interval: &ast::Interval) -> Result<TypedExpr> {
        let unsupported = || CompileError::unsupported(interval.value.span(), interval);
        let ast::Interval {
            value,
            leading_field,
            leading_precision: None,
            last_field: None,
            fractional_seconds_precision: None,
        } = interval
        else {
            return Err(unsupported());
        };
        let ast::Expr::Value(ast::ValueWithSpan {
            value: ast::Value::SingleQuotedString(text) | ast::Value::Number(text, _),
            ..
        }) = &**value
        else {
            return Err(unsupported());
        };
        let text =
            leading_field.as_ref().map_or_else(|| text.clone(), |unit| format!("{text} {unit}"));
        let nanos = units::parse_time_span_nanos(&text, self.now)
            .map_err(CompileError::without_position)?;
        Ok(TypedExpr::literal(Value::Int(nanos), ValueType::Duration))
    }
}

/// Returns the operands of a chain such as `a AND b AND …`, however it is parenthesized. It does
/// not recurse, since a chain can be very long.
pub fn flatten_operator_chain<'e>(
    written: &'e ast::Expr,
    joiner: &BinaryOperator,
) -> Vec<&'e ast::Expr> {
    let mut operands = Vec::new();
    let mut pending = vec![written];
    while let Some(next) = pending.pop() {
        match next {
            ast::Expr::BinaryOp { left, op, right } if op == joiner => {
                pending.extend([&**right, &**left])
            }
            ast::Expr::Nested(inner) => pending.push(inner),
            operand => operands.push(operand),
        }
    }
    operands
}

fn count_expr_nodes(expr: &Expr) -> usize {
    1 + expr.arguments().iter().map(count_expr_nodes).sum::<usize>()
}

fn compile_literal(written: &ast::Value) -> Result<TypedExpr> {
    Ok(match written {
        ast::Value::Null => TypedExpr::literal(Value::Null, ValueType::Null),
        ast::Value::Boolean(truth) => TypedExpr::literal((*truth).into(), ValueType::Bool),
        ast::Value::SingleQuotedString(text) => {
            TypedExpr::literal(Value::text(text.as_str()), ValueType::Text)
        }
        ast::Value::Number(digits, false) => {
            let number =
                digits.parse().map(Value::Int).or_else(|_| digits.parse().map(Value::from_f64));
            match number {
                Ok(number) if !number.is_null() => TypedExpr::literal(number, ValueType::Number),
                _ => {
                    let message = format!("{digits} is not a usable number");
                    return Err(CompileError::without_position(message));
                }
            }
        }
        other => return Err(CompileError::unsupported(Span::empty(), other)),
    })
}
