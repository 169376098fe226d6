//! Whether a summary rules out a plan.

use super::required_keys::Need;
use super::{Bank, Summary, Tag};
use crate::base::path;
use crate::query::{Column, Expr, Op, Outline, Plan, Value, skeleton};

/// A plan that needs more lookups than this is not worth sifting.
const MOST_KEYS: usize = 20_000;

pub struct Sieve {
    rows: Need,
    /// For each of the plan's paths, that it exists.
    paths: Vec<Need>,
    /// Signs that the summary does not know all that the plan would read.
    doubts: Need,
}

/// Why a summary has nothing for a plan.
#[derive(Clone, Debug, PartialEq)]
pub struct Absence {
    pub reason: String,
    /// The positions of the plan's paths that may exist there all the same.
    pub paths: Vec<u32>,
}

impl Sieve {
    /// `None` if no summary could rule it out, or none may.
    ///
    /// A search for similar files also covers stored objects, which are in no summary.
    /// An ordinary user's plan goes to every node. A node that was skipped would not name the
    /// directories that are closed to them, which would tell them what those do not hold.
    pub fn of(plan: &Plan) -> Option<Self> {
        let is_live = plan.budget.max_age.is_some_and(|age| age.is_zero());
        if is_live
            || plan.growth.is_some()
            || plan.nearest().is_some() && plan.paths.is_empty()
            || plan.caller.is_some()
        {
            return None;
        }
        let elements =
            plan.elements.iter().map(|it| Need::of_outline(Bank::Elements, &it.outline()));
        let rows = Need::All(plan.filter.iter().map(|it| need(it, plan)).chain(elements).collect());
        let exists = |given: &Vec<u8>| {
            Need::of_outline(Bank::Files, &Outline::of_path(given)).called("path", given)
        };
        let paths: Vec<Need> = plan.paths.iter().map(exists).collect();

        let mut doubts =
            Vec::from_iter(plan.elements.iter().map(|_| Need::tag(Tag::UnknownElements)));
        let top = plan.paths.is_empty().then_some(&b"/"[..]);
        for given in plan.paths.iter().map(Vec::as_slice).chain(top) {
            let names: Vec<_> = path::components(given).map(skeleton).collect();
            let last = names.last().map_or(&b""[..], |name| name);
            doubts.push(Need::tag(Tag::Unknown(names.len(), last)));
            doubts
                .extend((1..).zip(&names).map(|(level, name)| Need::tag(Tag::Detour(level, name))));
        }
        let keys = paths.iter().chain([&rows]).map(Need::keys).sum::<usize>();
        let may_have_paths = paths.is_empty() || paths.iter().any(Need::is_always_met);
        let is_of_use = keys <= MOST_KEYS && !(may_have_paths && rows.is_always_met());
        is_of_use.then_some(Self { rows, paths, doubts: Need::Any(doubts) })
    }

    /// It holds only for nodes whose roots the plan's paths are spelt within, or above.
    pub fn rules_out(&self, summary: &Summary) -> Option<Absence> {
        let holds = &|key| summary.holds(key);
        self.doubts.lack(holds)?;
        let lacks: Vec<Option<&str>> = self.paths.iter().map(|need| need.lack(holds)).collect();
        let present = (0..).zip(&lacks).filter(|(_, lack)| lack.is_none());
        let paths: Vec<u32> = present.map(|(position, _)| position).collect();
        let no_path = lacks.first().copied().flatten().filter(|_| paths.is_empty());
        Some(Absence { reason: no_path.or_else(|| self.rows.lack(holds))?.into(), paths })
    }
}

/// What is needed for a condition to hold of some entry.
fn need(condition: &Expr, plan: &Plan) -> Need {
    let each = |parts: &[Expr]| parts.iter().map(|part| need(part, plan)).collect();
    match (condition, condition.arguments()) {
        (Expr::Matches(pattern), _) => Need::of_outline(Bank::Files, &pattern.outline()),
        (Expr::Like(_, like), [Expr::Column(column)]) => named(*column, like.outline()),
        (Expr::Call(Op::And, _), parts) => Need::All(each(parts)),
        (Expr::Call(Op::Or, _), parts) => Need::Any(each(parts)),
        (Expr::Call(Op::In, _), [Expr::Column(column), items @ ..]) => {
            Need::Any(items.iter().map(|item| equal(*column, item)).collect())
        }
        (Expr::Call(Op::Eq, _), [Expr::Column(column), item] | [item, Expr::Column(column)]) => {
            equal(*column, item)
        }
        (Expr::Exists(probe), _) => {
            let filter = plan.probes.get(*probe).and_then(|probe| probe.filter.as_ref());
            let is_flat = |filter: &&Expr| !filter.any(&|part| matches!(part, Expr::Exists(_)));
            filter.filter(is_flat).map_or(Need::NOTHING, |filter| need(filter, plan))
        }
        _ => Need::NOTHING,
    }
}

/// The text may have gaps.
fn named(column: Column, text: &[u8]) -> Need {
    match column {
        Column::Name => Need::of_outline(Bank::Files, &Outline::of_name(text)),
        Column::Path | Column::Dir => Need::of_outline(Bank::Files, &Outline::of_path(text)),
        _ => Need::NOTHING,
    }
}

fn equal(column: Column, item: &Expr) -> Need {
    let attribute = |tag, shown: &[u8]| {
        Need::Any(vec![Need::tag(tag), Need::tag(Tag::NoAttributes)]).called(column.name(), shown)
    };
    match (column, item) {
        (Column::Owner, Expr::Literal(Value::Text(name))) => attribute(Tag::Owner(name), name),
        (Column::Group, Expr::Literal(Value::Text(name))) => attribute(Tag::Group(name), name),
        (Column::Uid | Column::Gid, &Expr::Literal(Value::Int(id))) => {
            let tag = if column == Column::Uid { Tag::Uid } else { Tag::Gid };
            attribute(tag(id as u32), id.to_string().as_bytes())
        }
        (Column::Ext, Expr::Literal(Value::Text(ext))) if !ext.is_empty() => {
            Need::tag(Tag::Suffix(&skeleton(ext))).called("extension", ext)
        }
        (_, Expr::Literal(Value::Text(text))) => named(column, text),
        _ => Need::NOTHING,
    }
}
