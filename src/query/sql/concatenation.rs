//! Compiles SQL's `||`, which joins texts.
//!
//! The parser gives `||` the precedence of `*`, as if `name || size / 1024` divided a text. In
//! PostgreSQL it binds less tightly than any arithmetic, so this module regroups the operands.

use sqlparser::ast::{self, BinaryOperator, Spanned};
use sqlparser::tokenizer::Span;

use super::error::{CompileError, Result};
use super::scalar::ExprCompiler;
use super::typing::{self, TypedExpr};
use crate::query::{LocalTimeOperation, Op, Value, ValueType};

/// An operand of `||`, with the position that an error in it should point at.
struct ConcatenatedPart {
    value: TypedExpr,
    span: Span,
}

fn arithmetic_op(operator: &BinaryOperator) -> Option<Op> {
    match operator {
        BinaryOperator::Plus => Some(Op::Add),
        BinaryOperator::Minus => Some(Op::Subtract),
        BinaryOperator::Multiply => Some(Op::Multiply),
        BinaryOperator::Divide => Some(Op::Divide),
        BinaryOperator::Modulo => Some(Op::Remainder),
        _ => None,
    }
}

impl ExprCompiler<'_> {
    /// Returns whether the expression is a chain of `||` and arithmetic that has at least one `||`
    /// outside any parentheses.
    pub fn is_concatenation(written: &ast::Expr) -> bool {
        let ast::Expr::BinaryOp { left, op, right } = written else { return false };
        *op == BinaryOperator::StringConcat
            || (arithmetic_op(op).is_some()
                && (Self::is_concatenation(left) || Self::is_concatenation(right)))
    }

    /// Compiles an expression for which [`Self::is_concatenation`] is true.
    pub fn compile_concatenation(&mut self, written: &ast::Expr) -> Result<TypedExpr> {
        let parts = self.compile_concatenated_parts(written)?;
        let is_text = |part: &ConcatenatedPart| {
            matches!(part.value.value_type, ValueType::Text | ValueType::Null)
        };
        if !parts.iter().any(is_text) {
            return Err(CompileError::without_position(
                "|| joins text, but neither side is text; write OR to combine conditions, or \
                 start with '' ||",
            ));
        }
        let mut texts = Vec::new();
        for part in parts {
            texts.push(self.convert_for_concatenation(part)?);
        }
        Ok(TypedExpr::call(Op::Concat, texts, ValueType::Text))
    }

    /// Compiles the operands that `||` would have if it bound less tightly than arithmetic. The
    /// result is never empty.
    fn compile_concatenated_parts(&mut self, written: &ast::Expr) -> Result<Vec<ConcatenatedPart>> {
        let (left, operator, right) = match written {
            ast::Expr::BinaryOp { left, op, right } if Self::is_concatenation(written) => {
                (left, op, right)
            }
            _ => {
                let value = self.compile_expr(written)?;
                return Ok(vec![ConcatenatedPart { value, span: written.span() }]);
            }
        };
        let mut parts = self.compile_concatenated_parts(left)?;
        let mut following = self.compile_concatenated_parts(right)?.into_iter();
        // An arithmetic operator takes only the operands that stand directly beside it.
        if let Some(op) = arithmetic_op(operator)
            && let (Some(before), Some(after)) = (parts.pop(), following.next())
        {
            let value = typing::build_checked_arithmetic(op, before.value, after.value, self.now)
                .map_err(|error| CompileError::at_span(after.span, error))?;
            parts.push(ConcatenatedPart { value, span: before.span });
        }
        parts.extend(following);
        Ok(parts)
    }

    /// Turns a time or a condition into its text. [`Op::Concat`] itself writes out numbers.
    fn convert_for_concatenation(&mut self, part: ConcatenatedPart) -> Result<TypedExpr> {
        let ConcatenatedPart { value, span } = part;
        match value.value_type {
            ValueType::Time => {
                let zone = self.now.time_zone();
                self.call_local_time_function(LocalTimeOperation::Format, value, zone)
            }
            ValueType::Bool => {
                self.count_copy_of(&value.expr)?;
                let text = |text| TypedExpr::literal(Value::text(text), ValueType::Text);
                let null = TypedExpr::literal(Value::Null, ValueType::Null);
                let negated = value.clone().negated_if(true);
                let branches = [value, text("true"), negated, text("false"), null];
                Ok(TypedExpr::call(Op::Case, branches, ValueType::Text))
            }
            ValueType::Duration => Err(CompileError::at_span(
                span,
                "|| cannot join an interval; divide it first, as by interval '1 day'",
            )),
            _ => Ok(value),
        }
    }
}
