//! The expressions of a query plan, and their evaluation by SQL's rules.
//!
//! Evaluation cannot fail: an undefined result, such as that of a division by zero, is NULL.

use std::cmp::Ordering;

use super::entry::{lower_case, map_valid_utf8};
use super::{
    AttributeMask, Column, ComputedValue, Entry, LikePattern, LocalTimeFunction, MaskedFeatures,
    Pattern, Record, RegexPattern, Value, text_functions,
};

/// An expression in a query plan, such as a filter, an output column or a sort key.
#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    Literal(Value<'static>),
    Column(Column),
    /// A value of a group, by index. The group's keys come first, and then its aggregates.
    GroupKeyOrAggregate(usize),
    /// Whether the directory contains a match for the plan's `EXISTS` subquery with this index.
    Exists(usize),
    /// Whether the entry's path matches a `find` pattern.
    MatchesGlob(Pattern),
    Like(Box<Expr>, LikePattern),
    /// Whether a regular expression matches any part of a text.
    MatchesRegex(Box<Expr>, RegexPattern),
    /// A function of a time that depends on a time zone, such as `date_trunc`.
    LocalTime(Box<Expr>, LocalTimeFunction),
    /// The distance between the entry's metadata and these features, for similarity search.
    SimilarityDistance(Box<MaskedFeatures>),
    Call(Op, Vec<Expr>),
    /// A value that this machine computes for each entry. The expressions name the columns that the
    /// function reads, so that they are fetched.
    Computed(ComputedValue, Vec<Expr>),
}

/// An operator or a scalar function in an expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    And,
    Or,
    Not,
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
    /// Tests whether the first argument equals any of the others.
    In,
    IsNull,
    /// SQL's `CASE`. The arguments are pairs of a condition and its result, followed by the `ELSE`
    /// result.
    Case,
    Coalesce,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    BitAnd,
    BitOr,
    Abs,
    /// Rounds the first argument to the number of decimals that the second gives.
    Round,
    Lower,
    Upper,
    Length,
    /// The part of a text from a position on, up to a length if there is a third argument.
    Substr,
    /// One field of a text. The arguments are the text, the delimiter and the field's position.
    SplitPart,
    /// The first argument, with each occurrence of the second replaced by the third.
    Replace,
    StartsWith,
    /// SQL's `||`, over any number of texts and numbers.
    Concat,
    /// The value of the node's label whose key is the argument. Each node replaces the call with
    /// that value, and a call that is left is NULL.
    Label,
}

impl Op {
    pub fn accepts_argument_count(self, arguments: usize) -> bool {
        match self {
            Self::And | Self::Or | Self::In | Self::Coalesce | Self::Concat => arguments >= 1,
            Self::Substr => arguments == 2 || arguments == 3,
            Self::SplitPart | Self::Replace => arguments == 3,
            Self::Case => arguments % 2 == 1,
            Self::Not
            | Self::IsNull
            | Self::Abs
            | Self::Lower
            | Self::Upper
            | Self::Length
            | Self::Label => arguments == 1,
            _ => arguments == 2,
        }
    }

    /// Returns whether this comparison is true of two values that are ordered as given, or `None`
    /// if the operator is not a comparison.
    pub fn holds_for_ordering(self, order: Ordering) -> Option<bool> {
        Some(match self {
            Self::Eq => order.is_eq(),
            Self::Ne => order.is_ne(),
            Self::Lt => order.is_lt(),
            Self::Le => order.is_le(),
            Self::Gt => order.is_gt(),
            Self::Ge => order.is_ge(),
            _ => return None,
        })
    }
}

/// The row that an expression is evaluated against: a directory entry, a record, or the keys and
/// aggregates of a group.
#[derive(Clone, Copy)]
pub enum EvalInput<'a> {
    Entry(&'a Entry<'a>),
    Record(&'a Record),
    Group(&'a [Value<'a>]),
}

impl Expr {
    /// The deepest that expressions may nest. The limit keeps recursion over an expression from
    /// overflowing the stack.
    pub const MAX_DEPTH: usize = 64;

    pub fn int(number: i128) -> Self {
        Self::Literal(Value::Int(number))
    }

    pub fn text(text: &str) -> Self {
        Self::Literal(Value::text(text))
    }

    pub fn call(op: Op, arguments: impl Into<Vec<Self>>) -> Self {
        Self::Call(op, arguments.into())
    }

    pub fn arguments(&self) -> &[Self] {
        match self {
            Self::Like(only, _) | Self::MatchesRegex(only, _) | Self::LocalTime(only, _) => {
                std::slice::from_ref(only)
            }
            Self::Call(_, arguments) | Self::Computed(_, arguments) => arguments,
            _ => &[],
        }
    }

    pub fn arguments_mut(&mut self) -> &mut [Self] {
        match self {
            Self::Like(only, _) | Self::MatchesRegex(only, _) | Self::LocalTime(only, _) => {
                std::slice::from_mut(only)
            }
            Self::Call(_, arguments) | Self::Computed(_, arguments) => arguments,
            _ => &mut [],
        }
    }

    /// Returns whether `test` accepts this expression or any expression nested in it.
    pub fn any_subexpr(&self, test: &impl Fn(&Self) -> bool) -> bool {
        test(self) || self.arguments().iter().any(|part| part.any_subexpr(test))
    }

    /// Returns whether every column that the expression reads is one of `columns`.
    pub fn reads_only_columns(&self, columns: &[Column]) -> bool {
        !self.any_subexpr(&|expr| matches!(expr, Self::Column(column) if !columns.contains(column)))
    }

    /// Returns true if the expression has the same value for all rows of one node. The check is
    /// conservative, and returns false when in doubt.
    pub fn is_constant_on_one_node(&self) -> bool {
        match self {
            Self::Literal(_) | Self::Column(Column::Node) => true,
            Self::Call(..) | Self::Like(..) | Self::MatchesRegex(..) | Self::LocalTime(..) => {
                self.arguments().iter().all(Self::is_constant_on_one_node)
            }
            _ => false,
        }
    }

    pub fn nesting_depth(&self) -> usize {
        1 + self.arguments().iter().map(Self::nesting_depth).max().unwrap_or(0)
    }

    pub fn required_attributes(&self) -> AttributeMask {
        match self {
            Self::Column(column) => column.required_attributes(),
            Self::SimilarityDistance(_) => {
                AttributeMask::SIZE | AttributeMask::MTIME | AttributeMask::UID
            }
            _ => self
                .arguments()
                .iter()
                .fold(AttributeMask::NONE, |mask, part| mask | part.required_attributes()),
        }
    }

    /// Returns true if the expression can never be NULL. The check is conservative, and returns
    /// false when in doubt.
    pub fn is_never_null(&self) -> bool {
        match self {
            Self::Literal(value) => !value.is_null(),
            Self::Column(column) => !column.is_nullable(),
            Self::Call(Op::Case, parts) => {
                parts.chunks(2).filter_map(<[Self]>::last).all(Self::is_never_null)
            }
            Self::Call(Op::Add | Op::Subtract, parts) => parts.iter().all(Self::is_never_null),
            _ => false,
        }
    }

    /// Splits nested `AND`s into the conditions that must all be true for this one to be true.
    pub fn conjuncts(&self) -> Vec<&Self> {
        match self {
            Self::Call(Op::And, parts) => parts.iter().flat_map(Self::conjuncts).collect(),
            other => vec![other],
        }
    }

    pub fn is_true_for(&self, input: EvalInput<'_>) -> bool {
        // This is a fast path for `kind = '…'`, which `du` evaluates twice for every entry.
        if let (Self::Call(Op::Eq, sides), EvalInput::Entry(entry)) = (self, input)
            && let [Self::Column(Column::Kind), Self::Literal(Value::Text(kind))] = &sides[..]
        {
            return **kind == *entry.kind.name().as_bytes();
        }
        self.eval(input).as_bool() == Some(true)
    }

    #[inline(always)]
    pub fn eval<'a>(&'a self, input: EvalInput<'a>) -> Value<'a> {
        match (self, input) {
            (Self::Literal(value), _) => value.as_borrowed(),
            (Self::Column(column), EvalInput::Entry(entry)) => entry.column_value(*column),
            _ => self.eval_compound(input),
        }
    }

    fn eval_compound<'a>(&'a self, input: EvalInput<'a>) -> Value<'a> {
        match (self, input) {
            (Self::Column(column), EvalInput::Record(record)) => record.column_value(*column),
            (Self::Computed(computed, _), EvalInput::Entry(entry)) => computed.0.value_for(entry),
            (Self::Exists(subquery), EvalInput::Entry(entry)) => {
                (entry.matched_subqueries_mask >> subquery & 1).into()
            }
            (Self::MatchesGlob(pattern), EvalInput::Entry(entry)) => {
                pattern.matches(entry.path, entry.name()).into()
            }
            (Self::SimilarityDistance(target), EvalInput::Entry(entry)) => {
                Value::from_f64(target.distance_to_entry(entry))
            }
            (Self::GroupKeyOrAggregate(slot), EvalInput::Group(slots)) => {
                slots.get(*slot).map_or(Value::Null, Value::as_borrowed)
            }
            (Self::Like(text, like), _) => {
                text.eval(input).as_text().map(|text| like.matches(text)).into()
            }
            (Self::MatchesRegex(text, regex), _) => {
                text.eval(input).as_text().map(|text| regex.matches(text)).into()
            }
            (Self::LocalTime(time, function), _) => function.apply(&time.eval(input)),
            (Self::Call(op, arguments), _) => eval_call(*op, arguments, input),
            _ => Value::Null,
        }
    }
}

fn eval_call<'a>(op: Op, arguments: &'a [Expr], input: EvalInput<'a>) -> Value<'a> {
    let mut values = arguments.iter().map(|argument| argument.eval(input));
    match (op, arguments) {
        (Op::And, _) => {
            let any_is_false = three_valued_any(false, values.map(|value| value.as_bool()));
            any_is_false.map(|is_false| !is_false).into()
        }
        (Op::Or, _) => three_valued_any(true, values.map(|value| value.as_bool())).into(),
        (Op::In, [sought, ..]) => {
            let sought = sought.eval(input);
            let listed = arguments[1..].iter().map(|item| item.eval(input));
            three_valued_any(true, listed.map(|item| compare(Op::Eq, &sought, &item))).into()
        }
        (Op::Coalesce, _) => values.find(|value| !value.is_null()).unwrap_or(Value::Null),
        (Op::Case, [branches @ .., otherwise]) => {
            let taken = branches.chunks_exact(2).find(|branch| branch[0].is_true_for(input));
            taken.map_or(otherwise, |branch| &branch[1]).eval(input)
        }
        (Op::Substr | Op::SplitPart | Op::Replace | Op::StartsWith | Op::Concat, _) => {
            eval_text_function(op, values).unwrap_or(Value::Null)
        }
        (_, [only]) => eval_unary(op, &only.eval(input)),
        (_, [left, right]) => eval_binary(op, &left.eval(input), &right.eval(input)),
        _ => Value::Null,
    }
}

/// Applies a function on text to its arguments. Returns `None` if the result is NULL.
fn eval_text_function<'a>(
    op: Op,
    mut arguments: impl Iterator<Item = Value<'a>>,
) -> Option<Value<'static>> {
    if op == Op::Concat {
        return text_functions::concatenate(arguments).map(Value::text);
    }
    let first = arguments.next()?;
    let second = arguments.next()?;
    let third = arguments.next();
    let text = first.as_text()?;
    match op {
        Op::Substr => {
            let length = match third {
                Some(length) => Some(length.as_whole_number()?),
                None => None,
            };
            text_functions::substr(text, second.as_whole_number()?, length).map(Value::text)
        }
        Op::SplitPart => {
            let position = third?.as_whole_number()?;
            text_functions::split_part(text, second.as_text()?, position).map(Value::text)
        }
        Op::Replace => {
            text_functions::replace(text, second.as_text()?, third?.as_text()?).map(Value::text)
        }
        Op::StartsWith => Some(text.starts_with(second.as_text()?).into()),
        _ => None,
    }
}

/// Returns whether any of `truths` equals `sought`, in SQL's three-valued logic: the result is
/// unknown (`None`) if none does but one is unknown.
fn three_valued_any(sought: bool, truths: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut result = Some(false);
    for truth in truths {
        match truth {
            Some(truth) if truth == sought => return Some(true),
            Some(_) => {}
            None => result = None,
        }
    }
    result
}

fn compare(op: Op, left: &Value<'_>, right: &Value<'_>) -> Option<bool> {
    if left.is_null() || right.is_null() {
        return None;
    }
    op.holds_for_ordering(left.total_cmp(right))
}

fn eval_unary(op: Op, value: &Value<'_>) -> Value<'static> {
    match (op, value) {
        (Op::Not, _) => value.as_bool().map(|truth| !truth).into(),
        (Op::IsNull, _) => value.is_null().into(),
        (Op::Abs, Value::Int(number)) => Value::Int(number.saturating_abs()),
        (Op::Abs, Value::Float(number)) => Value::Float(number.abs()),
        (Op::Lower, Value::Text(text)) => Value::text(lower_case(text)),
        (Op::Upper, Value::Text(text)) => Value::text(map_valid_utf8(text, str::to_uppercase)),
        (Op::Length, Value::Text(text)) => (text_functions::character_count(text) as u64).into(),
        _ => Value::Null,
    }
}

/// Applies a binary operator. Integer arithmetic falls back to floating point if it overflows or
/// leaves a remainder.
pub fn eval_binary(op: Op, left: &Value<'_>, right: &Value<'_>) -> Value<'static> {
    if let Some(truth) = compare(op, left, right) {
        return truth.into();
    }
    if let (&Value::Int(a), &Value::Int(b)) = (left, right) {
        let whole = match op {
            Op::Add => a.checked_add(b),
            Op::Subtract => a.checked_sub(b),
            Op::Multiply => a.checked_mul(b),
            Op::Divide if b == 1 => Some(a),
            Op::Divide if a.checked_rem(b) == Some(0) => a.checked_div(b),
            Op::Remainder => a.checked_rem(b),
            Op::BitAnd => Some(a & b),
            Op::BitOr => Some(a | b),
            Op::Round if b >= 0 => Some(a),
            _ => None,
        };
        if let Some(whole) = whole {
            return Value::Int(whole);
        }
    }
    let (Some(a), Some(b)) = (left.as_f64(), right.as_f64()) else {
        return Value::Null;
    };
    match op {
        Op::Add => Value::from_f64(a + b),
        Op::Subtract => Value::from_f64(a - b),
        Op::Multiply => Value::from_f64(a * b),
        Op::Divide => Value::from_f64(a / b),
        Op::Remainder => Value::from_f64(a % b),
        Op::Round => {
            let scale = 10_f64.powi(b.abs().min(30.0) as i32);
            let rounded =
                if b < 0.0 { (a / scale).round() * scale } else { (a * scale).round() / scale };
            Value::from_f64(rounded)
        }
        _ => Value::Null,
    }
}
