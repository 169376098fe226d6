//! Whether a summary rules out a plan.

use super::required_keys::RequiredKeys;
use super::{Summary, SummaryTag, TreeKind};
use crate::base::path;
use crate::query::{Column, Expr, Op, PathOutline, Plan, Source, Value, strip_case_and_accents};

/// A plan that needs more lookups than this is not worth sifting.
const MAX_KEY_LOOKUPS: usize = 20_000;

pub struct PlanFilter {
    rows: RequiredKeys,
    /// For each of the plan's paths, that it exists.
    paths: Vec<RequiredKeys>,
    /// Signs that the summary does not know all that the plan would read.
    incompleteness_signs: RequiredKeys,
}

/// Why a summary has nothing for a plan.
#[derive(Clone, Debug, PartialEq)]
pub struct PruneReason {
    pub reason: String,
    /// The positions of the plan's paths that may exist there all the same.
    pub possible_paths: Vec<u32>,
}

impl PlanFilter {
    /// `None` if no summary could rule it out, or none may.
    ///
    /// A search for similar files also covers stored objects, which are in no summary.
    /// An ordinary user's plan goes to every node. A node that was skipped would not name the
    /// directories that are closed to them, which would tell them what those do not hold.
    pub fn for_plan(plan: &Plan) -> Option<Self> {
        let is_live = plan.budget.max_age.is_some_and(|age| age.is_zero());
        if is_live
            || matches!(plan.source, Source::Growth(_))
            || plan.nearest_neighbor_search().is_some() && plan.paths.is_empty()
            || plan.caller.is_some()
        {
            return None;
        }
        let element_pattern = match &plan.source {
            Source::XmlElements(source) => Some(&source.pattern),
            _ => None,
        };
        let elements = element_pattern
            .iter()
            .map(|it| RequiredKeys::of_outline(TreeKind::Elements, &it.outline()));
        let rows = RequiredKeys::All(
            plan.filter.iter().map(|it| keys_for_condition(it, plan)).chain(elements).collect(),
        );
        let exists = |given: &Vec<u8>| {
            RequiredKeys::of_outline(TreeKind::Files, &PathOutline::from_path(given))
                .labelled("path", given)
        };
        let paths: Vec<RequiredKeys> = plan.paths.iter().map(exists).collect();

        let mut doubts = Vec::from_iter(
            element_pattern.iter().map(|_| RequiredKeys::tag(SummaryTag::UnreadableXml)),
        );
        let top = plan.paths.is_empty().then_some(&b"/"[..]);
        for given in plan.paths.iter().map(Vec::as_slice).chain(top) {
            let names: Vec<_> = path::components(given).map(strip_case_and_accents).collect();
            let last = names.last().map_or(&b""[..], |name| name);
            doubts.push(RequiredKeys::tag(SummaryTag::Unreadable(names.len(), last)));
            doubts.extend(
                (1..)
                    .zip(&names)
                    .map(|(level, name)| RequiredKeys::tag(SummaryTag::Symlink(level, name))),
            );
        }
        let keys = paths.iter().chain([&rows]).map(RequiredKeys::key_count).sum::<usize>();
        let may_have_paths = paths.is_empty() || paths.iter().any(RequiredKeys::is_always_met);
        let is_of_use = keys <= MAX_KEY_LOOKUPS && !(may_have_paths && rows.is_always_met());
        is_of_use.then_some(Self { rows, paths, incompleteness_signs: RequiredKeys::Any(doubts) })
    }

    /// It holds only for nodes whose roots the plan's paths are spelt within, or above.
    pub fn rules_out(&self, summary: &Summary) -> Option<PruneReason> {
        let holds = &|key| summary.may_contain(key);
        self.incompleteness_signs.missing_reason(holds)?;
        let lacks: Vec<Option<&str>> =
            self.paths.iter().map(|need| need.missing_reason(holds)).collect();
        let present = (0..).zip(&lacks).filter(|(_, lack)| lack.is_none());
        let paths: Vec<u32> = present.map(|(position, _)| position).collect();
        let no_path = lacks.first().copied().flatten().filter(|_| paths.is_empty());
        Some(PruneReason {
            reason: no_path.or_else(|| self.rows.missing_reason(holds))?.into(),
            possible_paths: paths,
        })
    }
}

/// What is needed for a condition to hold of some entry.
fn keys_for_condition(condition: &Expr, plan: &Plan) -> RequiredKeys {
    let each = |parts: &[Expr]| parts.iter().map(|part| keys_for_condition(part, plan)).collect();
    match (condition, condition.arguments()) {
        (Expr::Matches(pattern), _) => {
            RequiredKeys::of_outline(TreeKind::Files, &pattern.outline())
        }
        (Expr::Like(_, like), [Expr::Column(column)]) => keys_for_text(*column, like.outline()),
        (Expr::Call(Op::And, _), parts) => RequiredKeys::All(each(parts)),
        (Expr::Call(Op::Or, _), parts) => RequiredKeys::Any(each(parts)),
        (Expr::Call(Op::In, _), [Expr::Column(column), items @ ..]) => {
            RequiredKeys::Any(items.iter().map(|item| keys_for_equality(*column, item)).collect())
        }
        (Expr::Call(Op::Eq, _), [Expr::Column(column), item] | [item, Expr::Column(column)]) => {
            keys_for_equality(*column, item)
        }
        (Expr::Exists(probe), _) => {
            let filter = plan.subqueries.get(*probe).and_then(|probe| probe.filter.as_ref());
            let is_flat =
                |filter: &&Expr| !filter.any_subexpr(&|part| matches!(part, Expr::Exists(_)));
            filter
                .filter(is_flat)
                .map_or(RequiredKeys::NOTHING, |filter| keys_for_condition(filter, plan))
        }
        _ => RequiredKeys::NOTHING,
    }
}

/// The text may have gaps.
fn keys_for_text(column: Column, text: &[u8]) -> RequiredKeys {
    match column {
        Column::Name => RequiredKeys::of_outline(TreeKind::Files, &PathOutline::from_name(text)),
        Column::Path | Column::Dir => {
            RequiredKeys::of_outline(TreeKind::Files, &PathOutline::from_path(text))
        }
        _ => RequiredKeys::NOTHING,
    }
}

fn keys_for_equality(column: Column, item: &Expr) -> RequiredKeys {
    let attribute = |tag, shown: &[u8]| {
        RequiredKeys::Any(vec![RequiredKeys::tag(tag), RequiredKeys::tag(SummaryTag::NoAttributes)])
            .labelled(column.name(), shown)
    };
    match (column, item) {
        (Column::Owner, Expr::Literal(Value::Text(name))) => {
            attribute(SummaryTag::Owner(name), name)
        }
        (Column::Group, Expr::Literal(Value::Text(name))) => {
            attribute(SummaryTag::Group(name), name)
        }
        (Column::Uid | Column::Gid, &Expr::Literal(Value::Int(id))) => {
            let tag = if column == Column::Uid { SummaryTag::Uid } else { SummaryTag::Gid };
            attribute(tag(id as u32), id.to_string().as_bytes())
        }
        (Column::Ext, Expr::Literal(Value::Text(ext))) if !ext.is_empty() => {
            RequiredKeys::tag(SummaryTag::Suffix(&strip_case_and_accents(ext)))
                .labelled("extension", ext)
        }
        (_, Expr::Literal(Value::Text(text))) => keys_for_text(column, text),
        _ => RequiredKeys::NOTHING,
    }
}
