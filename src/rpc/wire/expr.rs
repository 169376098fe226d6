//! Converts the expressions of a plan to and from protobuf.

use std::cell::{Cell, RefCell};

use super::local_time::{decode_local_time_function, encode_local_time_function};
use super::proto::{self, expr::Kind};
use super::{EnumWireNames, decode_all, decode_array, decode_value, encode_value};
use crate::query::{
    CaseRule, CaseSensitivity, Column, CostlyExprCounter, Expr, FEATURE_DIMENSIONS, FeatureVector,
    LikePattern, MaskedFeatures, Op, Pattern, PatternList, PatternSyntax, RegexPattern,
};
use crate::rpc::error::{RpcError, malformed};

/// The most patterns in one plan. Each is compiled to an automaton, which costs time and memory.
const MAX_PATTERNS: usize = 1024;

/// How many patterns a list counts as, which lets a plan have four. A list has limits of its own.
const PATTERNS_PER_LIST: usize = 256;

const PATTERN_SYNTAX_NAMES: EnumWireNames<PatternSyntax> = EnumWireNames(
    "pattern syntax",
    &[(PatternSyntax::Glob, "glob"), (PatternSyntax::Regex, "regex")],
);

const CASE_RULE_NAMES: EnumWireNames<CaseRule> = EnumWireNames(
    "case rule",
    &[
        (CaseRule::Smart, "smart"),
        (CaseRule::Sensitive, "sensitive"),
        (CaseRule::Insensitive, "insensitive"),
    ],
);

const OPERATOR_NAMES: EnumWireNames<Op> = EnumWireNames(
    "operator",
    &[
        (Op::And, "and"),
        (Op::Or, "or"),
        (Op::Not, "not"),
        (Op::Eq, "="),
        (Op::Ne, "<>"),
        (Op::Lt, "<"),
        (Op::Le, "<="),
        (Op::Gt, ">"),
        (Op::Ge, ">="),
        (Op::In, "in"),
        (Op::IsNull, "is-null"),
        (Op::Case, "case"),
        (Op::Coalesce, "coalesce"),
        (Op::Add, "+"),
        (Op::Subtract, "-"),
        (Op::Multiply, "*"),
        (Op::Divide, "/"),
        (Op::Remainder, "%"),
        (Op::BitAnd, "&"),
        (Op::BitOr, "|"),
        (Op::Abs, "abs"),
        (Op::Round, "round"),
        (Op::Lower, "lower"),
        (Op::Upper, "upper"),
        (Op::Length, "length"),
        (Op::Substr, "substr"),
        (Op::SplitPart, "split_part"),
        (Op::Replace, "replace"),
        (Op::StartsWith, "starts_with"),
        (Op::Concat, "||"),
        (Op::Label, "label"),
    ],
);

pub fn encode_expr(expr: &Expr) -> proto::Expr {
    let kind = match expr {
        Expr::Literal(value) => Kind::Literal(encode_value(value)),
        Expr::Column(column) => Kind::Column(column.name().into()),
        Expr::GroupKeyOrAggregate(slot) => Kind::Slot(*slot as u32),
        Expr::Exists(subquery) => Kind::Exists(*subquery as u32),
        Expr::MatchesGlob(pattern) => match pattern.list() {
            Some(list) => Kind::PatternList(encode_pattern_list(list)),
            None => Kind::Matches(pattern.glob_text().to_vec()),
        },
        Expr::Like(_, like) => Kind::Like(proto::Like {
            pattern: like.pattern_text.clone(),
            escape: like.escape_char.map(u32::from),
            ignores_case: like.case_sensitivity == CaseSensitivity::Insensitive,
        }),
        Expr::MatchesRegex(_, regex) => Kind::Regex(proto::Regex {
            pattern: regex.text().into(),
            ignores_case: regex.case_sensitivity() == CaseSensitivity::Insensitive,
        }),
        Expr::LocalTime(_, function) => Kind::LocalTime(encode_local_time_function(function)),
        Expr::SimilarityDistance(from) => {
            let coordinates = from.feature_vector.iter().chain(&from.dimension_mask);
            Kind::Distance(coordinates.map(|&coordinate| coordinate as u8).collect())
        }
        Expr::Call(op, _) => Kind::Call(OPERATOR_NAMES.encode(*op)),
        // Only an executor makes these, and it sends no plan. A message without a kind is refused.
        Expr::Computed(..) => return proto::Expr::default(),
    };
    proto::Expr { kind: Some(kind), arguments: expr.arguments().iter().map(encode_expr).collect() }
}

/// Decodes the expressions of one plan, and enforces the limits that apply to them all together.
pub struct ExprDecoder {
    /// How many `EXISTS` subqueries the plan has for its expressions to refer to.
    subquery_count: usize,
    pattern_count: Cell<usize>,
    costly_exprs: RefCell<CostlyExprCounter>,
}

impl ExprDecoder {
    pub fn new(subquery_count: usize) -> Self {
        Self { subquery_count, pattern_count: Cell::new(0), costly_exprs: RefCell::default() }
    }

    pub fn decode(&self, expr: proto::Expr) -> Result<Expr, RpcError> {
        self.decode_at_depth(expr, 1)
    }

    pub fn decode_optional(&self, expr: Option<proto::Expr>) -> Result<Option<Expr>, RpcError> {
        expr.map(|expr| self.decode(expr)).transpose()
    }

    pub fn decode_required(&self, expr: Option<proto::Expr>) -> Result<Expr, RpcError> {
        self.decode(expr.ok_or_else(|| malformed("a missing expression"))?)
    }

    fn decode_at_depth(&self, expr: proto::Expr, depth: usize) -> Result<Expr, RpcError> {
        if matches!(expr.kind, Some(Kind::Like(_) | Kind::Matches(_))) {
            self.pattern_count.set(self.pattern_count.get() + 1);
        }
        if matches!(expr.kind, Some(Kind::PatternList(_))) {
            self.pattern_count.set(self.pattern_count.get() + PATTERNS_PER_LIST);
        }
        if depth > Expr::MAX_DEPTH || self.pattern_count.get() > MAX_PATTERNS {
            return Err(malformed("a plan that nests too deeply or has too many patterns"));
        }
        let mut arguments =
            decode_all(expr.arguments, |argument| self.decode_at_depth(argument, depth + 1))?;
        let kind = expr.kind.ok_or_else(|| malformed("an unknown expression"))?;
        let wrong_arguments = || malformed("an expression with the wrong arguments");
        Ok(match (kind, arguments.len()) {
            (Kind::Literal(packed), 0) => Expr::Literal(decode_value(packed)?),
            (Kind::Column(name), 0) => Expr::Column(decode_column(&name)?),
            (Kind::Slot(slot), 0) => Expr::GroupKeyOrAggregate(slot as usize),
            (Kind::Exists(subquery), 0) if (subquery as usize) < self.subquery_count => {
                Expr::Exists(subquery as usize)
            }
            (Kind::Distance(bytes), 0) => Expr::SimilarityDistance(decode_features(&bytes)?.into()),
            (Kind::Matches(source), 0) => {
                Expr::MatchesGlob(Pattern::for_find(&source).map_err(malformed)?)
            }
            (Kind::PatternList(list), 0) => Expr::MatchesGlob(decode_pattern_list(list)?),
            (Kind::Like(like), 1) => Expr::Like(Box::new(arguments.remove(0)), decode_like(like)?),
            (Kind::Regex(regex), 1) => {
                self.costly_exprs.borrow_mut().count_regex().map_err(malformed)?;
                Expr::MatchesRegex(Box::new(arguments.remove(0)), decode_regex(&regex)?)
            }
            (Kind::LocalTime(function), 1) => Expr::LocalTime(
                Box::new(arguments.remove(0)),
                decode_local_time_function(function)?,
            ),
            (Kind::Call(name), argument_count) => {
                let operator = OPERATOR_NAMES.decode(&name)?;
                if !operator.accepts_argument_count(argument_count) {
                    return Err(wrong_arguments());
                }
                Expr::Call(operator, arguments)
            }
            _ => return Err(wrong_arguments()),
        })
    }
}

fn encode_pattern_list(list: &PatternList) -> proto::PatternList {
    proto::PatternList {
        patterns: list.texts.clone(),
        syntax: PATTERN_SYNTAX_NAMES.encode(list.syntax),
        case_rule: CASE_RULE_NAMES.encode(list.case_rule),
    }
}

fn decode_pattern_list(list: proto::PatternList) -> Result<Pattern, RpcError> {
    let syntax = PATTERN_SYNTAX_NAMES.decode(&list.syntax)?;
    let case_rule = CASE_RULE_NAMES.decode(&list.case_rule)?;
    Pattern::for_list(PatternList { texts: list.patterns, syntax, case_rule }).map_err(malformed)
}

fn decode_column(name: &str) -> Result<Column, RpcError> {
    Column::from_name(name).ok_or_else(|| malformed(format!("the unknown column {name:?}")))
}

fn decode_features(bytes: &[u8]) -> Result<MaskedFeatures, RpcError> {
    let bytes = decode_array::<{ 2 * FEATURE_DIMENSIONS }>(bytes)?;
    let [point, mask]: [FeatureVector; 2] = bytemuck::cast(bytes);
    // The mask is applied with a bitwise AND, so each of its bytes must have all bits set or none.
    let mask = mask.map(|byte| if byte == 0 { 0 } else { -1 });
    Ok(MaskedFeatures { feature_vector: point, dimension_mask: mask })
}

fn decode_like(like: proto::Like) -> Result<LikePattern, RpcError> {
    let case = decode_case_sensitivity(like.ignores_case);
    LikePattern::new(&like.pattern, like.escape.and_then(char::from_u32), case).map_err(malformed)
}

fn decode_regex(regex: &proto::Regex) -> Result<RegexPattern, RpcError> {
    RegexPattern::new(&regex.pattern, decode_case_sensitivity(regex.ignores_case))
        .map_err(malformed)
}

fn decode_case_sensitivity(ignores_case: bool) -> CaseSensitivity {
    if ignores_case { CaseSensitivity::Insensitive } else { CaseSensitivity::Sensitive }
}
