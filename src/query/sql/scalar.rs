//! Compiles expressions: names, literals and operators.

use jiff::ZonedDateTime;
use sqlparser::ast::{self, BinaryOperator, Spanned, UnaryOperator};
use sqlparser::tokenizer::Span;

use super::error::{Mistake, Result};
use super::hints;
use super::typing::{self, Typed};
use crate::base::units;
use crate::query::hints::Hint;
use crate::query::{
    Aggregate, Case, Column, Expr, Like, Op, Output, Probe, Table, Type, Value, spelling,
};

/// The most terms in a plan. `BETWEEN` and aliases repeat terms, so tokens alone do not bound it.
const MAX_TERMS: usize = 20_000;
/// The most `LIKE` patterns in a plan, since each is an automaton.
const MAX_LIKES: usize = 256;
/// The most hints on one query.
const MAX_HINTS: usize = 8;

/// Whether a name may be that of an output, and if so, whether that or a column wins.
#[derive(Clone, Copy, PartialEq)]
pub enum Aliases {
    Unknown,
    AfterColumns,
    BeforeColumns,
}

pub struct Compiler<'a> {
    pub now: &'a ZonedDateTime,
    pub table: Table,
    pub qualifier: Option<String>,
    /// Within `EXISTS`, the qualifier of the query around it.
    pub outer: Option<String>,
    pub allows_subqueries: bool,
    pub allows_aggregates: bool,
    pub aliases: Aliases,
    pub outputs: Vec<Output>,
    pub aggregates: Vec<Aggregate>,
    pub probes: Vec<Probe>,
    pub hints: Vec<Hint>,
    depth: usize,
    terms: usize,
    likes: usize,
}

impl<'a> Compiler<'a> {
    pub fn new(table: Table, qualifier: Option<&str>, now: &'a ZonedDateTime) -> Self {
        Self {
            now,
            table,
            qualifier: qualifier.map(String::from),
            outer: None,
            allows_subqueries: true,
            allows_aggregates: false,
            aliases: Aliases::Unknown,
            outputs: Vec::new(),
            aggregates: Vec::new(),
            probes: Vec::new(),
            hints: Vec::new(),
            depth: 0,
            terms: 0,
            likes: 0,
        }
    }

    pub fn without_subqueries(self) -> Self {
        Self { allows_subqueries: false, ..self }
    }

    pub fn condition(&mut self, written: &ast::Expr) -> Result<Expr> {
        let Typed { expr, value_type } = self.expr(written)?;
        if value_type.is_numeric() {
            return Ok(expr);
        }
        Err(Mistake::at(
            written.span(),
            format!(
                "expected a condition, but this is {}; compare it with something",
                value_type.noun()
            ),
        ))
    }

    pub fn expr(&mut self, written: &ast::Expr) -> Result<Typed> {
        self.depth += 1;
        let compiled = self.spend(1).and_then(|()| match self.depth {
            ..=Expr::MAX_DEPTH => self.unchecked(written),
            _ => Err(Mistake::too_deep()),
        });
        self.depth -= 1;
        let checked = compiled.and_then(|typed| match self.depth {
            // Room is left for the conjunction that joins this to another condition.
            0 if typed.expr.depth() + 2 > Expr::MAX_DEPTH => Err(Mistake::too_deep()),
            _ => Ok(typed),
        });
        checked.map_err(
            |mistake| if mistake.has_place() { mistake } else { mistake.or_at(written.span()) },
        )
    }

    fn spend(&mut self, terms: usize) -> Result<()> {
        self.terms += terms;
        if self.terms > MAX_TERMS || self.likes > MAX_LIKES {
            let message = format!(
                "the query has more than {MAX_TERMS} terms or {MAX_LIKES} LIKE patterns; shorten it"
            );
            return Err(Mistake::anywhere(message));
        }
        Ok(())
    }

    fn advise(&mut self, texts: impl IntoIterator<Item = String>) {
        for hint in texts.into_iter().map(Hint::always) {
            if self.hints.len() < MAX_HINTS && !self.hints.contains(&hint) {
                self.hints.push(hint);
            }
        }
    }

    pub fn each<'e>(
        &mut self,
        written: impl IntoIterator<Item = &'e ast::Expr>,
    ) -> Result<Vec<Typed>> {
        written.into_iter().map(|expr| self.expr(expr)).collect()
    }

    fn unchecked(&mut self, written: &ast::Expr) -> Result<Typed> {
        use ast::Expr as Sql;
        let truth = |expr| Typed { expr, value_type: Type::Bool };
        match written {
            Sql::Nested(inner) => self.expr(inner),
            Sql::Identifier(name) => self.name(name),
            Sql::CompoundIdentifier(parts) if parts.len() == 2 => {
                self.qualified(&parts[0], &parts[1])
            }
            Sql::Value(value) => literal(&value.value),
            Sql::TypedString(ast::TypedString {
                data_type:
                    ast::DataType::Date
                    | ast::DataType::Timestamp(None, _)
                    | ast::DataType::Datetime(None),
                value,
                uses_odbc_syntax: false,
            }) => {
                let mut time = literal(&value.value)?;
                time.read_as(Type::Time, self.now).map_err(Mistake::anywhere)?;
                Ok(time)
            }
            Sql::Interval(interval) => self.interval(interval),
            Sql::UnaryOp { op: UnaryOperator::Not, expr } => {
                Ok(truth(self.condition(expr)?).negated_if(true))
            }
            Sql::UnaryOp { op: sign @ (UnaryOperator::Minus | UnaryOperator::Plus), expr } => {
                let operand = self.expr(expr)?;
                let zero = Typed::literal(
                    Value::Int(0),
                    if operand.value_type == Type::Duration {
                        Type::Duration
                    } else {
                        Type::Number
                    },
                );
                let op = if *sign == UnaryOperator::Minus { Op::Subtract } else { Op::Add };
                typing::arithmetic(op, zero, operand, self.now).map_err(Mistake::anywhere)
            }
            Sql::BinaryOp { op: joiner @ (BinaryOperator::And | BinaryOperator::Or), .. } => {
                let parts =
                    chain(written, joiner).into_iter().map(|part| self.condition(part).map(truth));
                let op = if *joiner == BinaryOperator::And { Op::And } else { Op::Or };
                Ok(Typed::call(op, parts.collect::<Result<Vec<_>>>()?, Type::Bool))
            }
            Sql::BinaryOp { left, op, right } => self.binary(left, op, right),
            Sql::IsNull(operand) | Sql::IsNotNull(operand) => {
                let operand = self.expr(operand)?;
                self.advise(hints::in_null_test(&operand.expr));
                let is_null = Typed::call(Op::IsNull, [operand], Type::Bool);
                Ok(is_null.negated_if(matches!(written, Sql::IsNotNull(_))))
            }
            Sql::In { expr, target: ast::InTarget::List(list), negated, global: false } => {
                Ok(self.comparison(Op::In, [&**expr].into_iter().chain(list))?.negated_if(*negated))
            }
            Sql::Between { expr, negated, low, high } => {
                let bounds = [
                    self.comparison(Op::Ge, [&**expr, low])?,
                    self.comparison(Op::Le, [&**expr, high])?,
                ];
                Ok(Typed::call(Op::And, bounds, Type::Bool).negated_if(*negated))
            }
            Sql::Like { negated, any: false, expr, pattern, escape_char } => {
                Ok(truth(self.like(expr, pattern, escape_char.as_deref(), Case::Mind)?)
                    .negated_if(*negated))
            }
            Sql::ILike { negated, any: false, expr, pattern, escape_char } => {
                Ok(truth(self.like(expr, pattern, escape_char.as_deref(), Case::Ignore)?)
                    .negated_if(*negated))
            }
            Sql::Case { case_token: _, end_token: _, operand, conditions, else_result } => {
                self.case(operand.as_deref(), conditions, else_result.as_deref())
            }
            Sql::Function(function) => self.function(function),
            Sql::Exists { subquery, negated } => {
                Ok(truth(self.exists(subquery)?).negated_if(*negated))
            }
            other => Err(Mistake::unsupported(other.span(), other)),
        }
    }

    fn name(&mut self, name: &ast::Ident) -> Result<Typed> {
        let output =
            self.outputs.iter().position(|output| output.name.eq_ignore_ascii_case(&name.value));
        let is_column = Column::named(&name.value).is_some();
        match (output, self.aliases) {
            (Some(position), Aliases::BeforeColumns) => self.output(position, name.span),
            (Some(position), Aliases::AfterColumns) if !is_column => {
                self.output(position, name.span)
            }
            _ => column(name),
        }
    }

    /// The output at `position`, named again in a later clause.
    pub fn output(&mut self, position: usize, span: Span) -> Result<Typed> {
        let Output { name, value_type, expr } = self.outputs[position].clone();
        if !self.allows_aggregates && expr.any(&|part| matches!(part, Expr::Slot(_))) {
            return Err(Mistake::at(
                span,
                format!(
                    "{name} is an aggregate, which cannot be used here; use HAVING to filter on it"
                ),
            ));
        }
        self.spend(count_terms(&expr))?;
        Ok(Typed { expr, value_type })
    }

    fn qualified(&self, qualifier: &ast::Ident, name: &ast::Ident) -> Result<Typed> {
        let is = |known: &Option<String>| {
            known.as_ref().is_some_and(|known| known.eq_ignore_ascii_case(&qualifier.value))
        };
        if is(&self.qualifier) {
            column(name)
        } else if is(&self.outer) {
            Err(Mistake::at(
                qualifier.span,
                format!("within EXISTS, {qualifier} can be used only to equate its path with dir"),
            ))
        } else {
            Err(Mistake::at(
                qualifier.span,
                format!("no table here is called {qualifier}; write {name} alone"),
            ))
        }
    }

    fn binary(
        &mut self,
        left: &ast::Expr,
        written: &BinaryOperator,
        right: &ast::Expr,
    ) -> Result<Typed> {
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
                return Err(Mistake::unsupported(right.span(), format!("the operator {other}")));
            }
        };
        if op.accepts(std::cmp::Ordering::Equal).is_some() {
            return self.comparison(op, [left, right]);
        }
        let operands = [self.expr(left)?, self.expr(right)?];
        if matches!(op, Op::BitAnd | Op::BitOr) {
            self.advise(hints::in_operation(op, &operands, self.table));
        }
        let [first, second] = operands;
        typing::arithmetic(op, first, second, self.now)
            .map_err(|why| Mistake::at(right.span(), why))
    }

    fn comparison<'e>(
        &mut self,
        op: Op,
        written: impl IntoIterator<Item = &'e ast::Expr>,
    ) -> Result<Typed> {
        let written: Vec<&ast::Expr> = written.into_iter().collect();
        let mut values = self.each(written.iter().copied())?;
        let mistake =
            |why| Mistake::at(written.get(1).map_or(Span::empty(), |second| second.span()), why);
        if matches!(op, Op::Eq | Op::Ne | Op::In) {
            typing::check_spelling(&values).map_err(mistake)?;
        }
        self.advise(hints::in_operation(op, &values, self.table));
        typing::unify(&mut values, self.now).map_err(mistake)?;
        Ok(Typed::call(op, values, Type::Bool))
    }

    fn like(
        &mut self,
        text: &ast::Expr,
        pattern: &ast::Expr,
        escape: Option<&ast::Expr>,
        case: Case,
    ) -> Result<Expr> {
        let subject = self.expr(text)?;
        if !matches!(subject.value_type, Type::Text | Type::Null) {
            return Err(Mistake::at(
                text.span(),
                format!("LIKE applies to text, but this is {}", subject.value_type.noun()),
            ));
        }
        let escape = escape.map(|escape| {
            let character = self.expr(escape)?.quoted().and_then(|text| text.parse().ok());
            character.ok_or_else(|| {
                Mistake::at(escape.span(), "ESCAPE takes one character in single quotes")
            })
        });
        let escape = escape.transpose()?;
        let Expr::Literal(Value::Text(source)) = self.expr(pattern)?.expr else {
            return Err(Mistake::at(
                pattern.span(),
                "LIKE takes a pattern in single quotes, such as '%.log'",
            ));
        };
        self.likes += 1;
        self.spend(0)?;
        let like = Like::new(&source, escape, case)
            .map_err(|error| Mistake::at(pattern.span(), error.to_string()))?;
        let typed = String::from_utf8_lossy(&source);
        self.advise(hints::in_like(&subject.expr, &typed, case, self.table));
        let Some(folded) = like.case_folded() else {
            return Ok(Expr::Like(Box::new(subject.expr), like));
        };
        self.likes += 1;
        self.spend(count_terms(&subject.expr))?;
        let either = [like, folded].map(|like| Expr::Like(Box::new(subject.expr.clone()), like));
        Ok(Expr::call(Op::Or, either))
    }

    fn case(
        &mut self,
        operand: Option<&ast::Expr>,
        branches: &[ast::CaseWhen],
        otherwise: Option<&ast::Expr>,
    ) -> Result<Typed> {
        let mut results =
            self.each(branches.iter().map(|branch| &branch.result).chain(otherwise))?;
        results.resize(branches.len() + 1, Typed::literal(Value::Null, Type::Null));
        let value_type = typing::unify(&mut results, self.now).map_err(Mistake::anywhere)?;
        let mut arguments = Vec::new();
        for (at, result) in results.into_iter().enumerate() {
            if let Some(ast::CaseWhen { condition, result: _ }) = branches.get(at) {
                arguments.push(match operand {
                    Some(operand) => self.comparison(Op::Eq, [operand, condition])?,
                    None => Typed { expr: self.condition(condition)?, value_type: Type::Bool },
                });
            }
            arguments.push(result);
        }
        Ok(Typed::call(Op::Case, arguments, value_type))
    }

    fn interval(&mut self, interval: &ast::Interval) -> Result<Typed> {
        let unsupported = || Mistake::unsupported(interval.value.span(), interval);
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
        let nanos = units::parse_span(&text, self.now).map_err(Mistake::anywhere)?;
        Ok(Typed::literal(Value::Int(nanos), Type::Duration))
    }
}

/// The operands of `a AND b AND …`, however it is bracketed, without recursion.
pub fn chain<'e>(written: &'e ast::Expr, joiner: &BinaryOperator) -> Vec<&'e ast::Expr> {
    let (mut operands, mut pending) = (Vec::new(), vec![written]);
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

fn count_terms(expr: &Expr) -> usize {
    1 + expr.arguments().iter().map(count_terms).sum::<usize>()
}

fn column(name: &ast::Ident) -> Result<Typed> {
    if let Some(column) = Column::named(&name.value) {
        return Ok(Typed { expr: Expr::Column(column), value_type: column.value_type() });
    }
    let nearest =
        spelling::nearest(&name.value, Column::all().map(Column::name)).unwrap_or_default();
    let hint = if name.quote_style == Some('"') { " Text goes in single quotes" } else { "" };
    Err(Mistake::at(name.span, format!("there is no column {name}; did you mean {nearest}?{hint}")))
}

fn literal(written: &ast::Value) -> Result<Typed> {
    Ok(match written {
        ast::Value::Null => Typed::literal(Value::Null, Type::Null),
        ast::Value::Boolean(truth) => Typed::literal((*truth).into(), Type::Bool),
        ast::Value::SingleQuotedString(text) => {
            Typed::literal(Value::text(text.as_str()), Type::Text)
        }
        ast::Value::Number(digits, false) => {
            let number =
                digits.parse().map(Value::Int).or_else(|_| digits.parse().map(Value::real));
            let number = number.ok().filter(|number| !number.is_null());
            Typed::literal(
                number
                    .ok_or_else(|| Mistake::anywhere(format!("{digits} is not a usable number")))?,
                Type::Number,
            )
        }
        other => return Err(Mistake::unsupported(Span::empty(), other)),
    })
}
