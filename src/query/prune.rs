//! What a plan lets a walk leave out: whole directories, and the attributes of single entries.

use std::cmp::Ordering;

use super::expr::Subject;
use super::{Attributes, Column, Entry, Expr, Fields, Kind, Like, Op, Pattern, Plan, Table, Value};
use crate::base::path;

/// A plan's conditions, arranged by how early each can be decided.
pub struct Selector {
    rows: Stages,
    probes: Vec<Stages>,
    descent: Rule,
    fields: Fields,
    probe_fields: Fields,
}

/// One `WHERE`, split into what a name decides and what needs more.
struct Stages {
    table: Table,
    by_name: Vec<Expr>,
    later: Vec<Expr>,
}

impl Stages {
    fn new(table: Table, filter: Option<&Expr>) -> Self {
        let conjuncts = filter.into_iter().flat_map(Expr::conjuncts).cloned();
        let (by_name, later) = conjuncts.partition(|part| {
            part.fields().is_empty() && !part.any(&|expr| matches!(expr, Expr::Exists(_)))
        });
        Self { table, by_name, later }
    }

    fn name_passes(&self, entry: &Entry<'_>) -> bool {
        self.table.holds(entry.kind)
            && self.by_name.iter().all(|part| part.holds(Subject::Entry(entry)))
    }

    fn rest_passes(&self, entry: &Entry<'_>) -> bool {
        self.later.iter().all(|part| part.holds(Subject::Entry(entry)))
    }
}

impl Selector {
    pub fn new(plan: &Plan, node: &str) -> Self {
        let probe_filters = plan.probes.iter().flat_map(|probe| &probe.filter);
        Self {
            rows: Stages::new(plan.table, plan.filter.as_ref()),
            probes: plan
                .probes
                .iter()
                .map(|probe| Stages::new(probe.table, probe.filter.as_ref()))
                .collect(),
            descent: plan.filter.as_ref().map_or(Rule::Unknown, |filter| Rule::new(filter, node)),
            fields: plan.fields(),
            probe_fields: probe_filters
                .fold(Fields::NONE, |fields, filter| fields | filter.fields()),
        }
    }

    /// The attributes to fetch for an entry that [`Self::may_select`].
    pub fn fields(&self) -> Fields {
        self.fields
    }

    /// The attributes to fetch for an entry that [`Self::may_witness`].
    pub fn probe_fields(&self) -> Fields {
        self.probe_fields
    }

    pub fn reads_only_names(&self) -> bool {
        (self.fields | self.probe_fields).is_empty()
    }

    /// Whether the entry's name and kind leave it in the running.
    pub fn may_select(&self, entry: &Entry<'_>) -> bool {
        self.rows.name_passes(entry)
    }

    /// Whether an entry that [`Self::may_select`] is a row, now that its attributes are known.
    pub fn selects(&self, entry: &Entry<'_>) -> bool {
        self.rows.rest_passes(entry)
    }

    /// What [`Self::selects`] tries.
    pub fn conditions_on_attributes(&self) -> &[Expr] {
        &self.rows.later
    }

    /// A bit for each `EXISTS`.
    pub fn probes(&self) -> u64 {
        (1 << self.probes.len()) - 1
    }

    /// Which of the probes in `among` the entry could satisfy, going by its name.
    pub fn may_witness(&self, entry: &Entry<'_>, among: u64) -> u64 {
        self.probes_where(among, |probe| probe.name_passes(entry))
    }

    /// Which of the probes that it [`Self::may_witness`] the entry does satisfy.
    pub fn witnesses(&self, entry: &Entry<'_>, among: u64) -> u64 {
        self.probes_where(among, |probe| probe.rest_passes(entry))
    }

    fn probes_where(&self, among: u64, test: impl Fn(&Stages) -> bool) -> u64 {
        let asked = self.probes.iter().enumerate().filter(|(at, _)| among >> at & 1 == 1);
        asked.fold(0, |bits, (at, probe)| bits | u64::from(test(probe)) << at)
    }

    /// Whether the entry at `path`, which may be a file or a directory, could be a row or hold one.
    pub fn reaches(&self, path: &[u8], depth: u32) -> bool {
        let attributes = &Attributes::default();
        let name_offset = path::name_offset(path);
        let is_row_as = |kind| {
            let entry =
                Entry { node: "", path, name_offset, depth, kind, attributes, witnessed: 0 };
            self.may_select(&entry)
        };
        self.may_select_below(path, depth) || is_row_as(Kind::File) || is_row_as(Kind::Dir)
    }

    /// Whether any row could lie beneath the directory `dir`, which is at `depth`.
    pub fn may_select_below(&self, dir: &[u8], depth: u32) -> bool {
        if matches!(self.descent, Rule::Unknown) {
            return true;
        }
        let mut start = dir.to_vec();
        start.extend((dir != b"/").then_some(b'/'));
        self.descent.outlook(&Beneath { dir, start: &start, depth }).may_hold
    }
}

/// A condition, reduced to what it says about where an entry is.
enum Rule {
    Unknown,
    Constant(Option<bool>),
    Not(Box<Rule>),
    All(Vec<Rule>),
    Any(Vec<Rule>),
    /// The column is `path` or `dir`, here and in the next.
    Is(Column, Vec<u8>),
    Like(Column, Like),
    Matches(Pattern),
    Depth(Op, f64),
    /// The same with its sides swapped, as in `3 > depth`.
    DepthOnRight(Op, f64),
}

/// All the entries beneath one directory. Their paths begin with `start`.
struct Beneath<'a> {
    dir: &'a [u8],
    start: &'a [u8],
    depth: u32,
}

/// What a condition may come to, over a set of entries. NULL is neither.
#[derive(Clone, Copy)]
struct Outlook {
    may_hold: bool,
    may_fail: bool,
}

impl Rule {
    fn new(expr: &Expr, node: &str) -> Self {
        use Column::{Depth, Dir, Path};
        let varies = |part: &Expr| match part {
            Expr::Column(column) => *column != Column::Node,
            other => matches!(other, Expr::Exists(_) | Expr::Matches(_) | Expr::Distance(_)),
        };
        if !expr.any(&varies) {
            let attributes = &Attributes::default();
            let any = Entry {
                node,
                path: b"/",
                name_offset: 0,
                depth: 0,
                kind: Kind::Dir,
                attributes,
                witnessed: 0,
            };
            return Self::Constant(expr.eval(Subject::Entry(&any)).truth());
        }
        let each = |parts: &[Expr]| parts.iter().map(|part| Self::new(part, node)).collect();
        let rule = match (expr, expr.arguments()) {
            (Expr::Matches(pattern), _) if pattern.is_anchored() => Self::Matches(pattern.clone()),
            (Expr::Like(_, like), [Expr::Column(column @ (Path | Dir))]) => {
                Self::Like(*column, like.clone())
            }
            (Expr::Call(Op::And, _), parts) => Self::All(each(parts)),
            (Expr::Call(Op::Or, _), parts) => Self::Any(each(parts)),
            (Expr::Call(Op::Not, _), [part]) => Self::Not(Box::new(Self::new(part, node))),
            (Expr::Call(Op::In, _), [sought @ Expr::Column(_), items @ ..]) => {
                let equals = |item: &Expr| {
                    Self::new(&Expr::call(Op::Eq, [sought.clone(), item.clone()]), node)
                };
                Self::Any(items.iter().map(equals).collect())
            }
            (
                Expr::Call(Op::Eq, _),
                [Expr::Column(column @ (Path | Dir)), Expr::Literal(Value::Text(text))]
                | [Expr::Literal(Value::Text(text)), Expr::Column(column @ (Path | Dir))],
            ) => Self::Is(*column, text.to_vec()),
            (Expr::Call(op, _), [Expr::Column(Depth), Expr::Literal(bound)]) => {
                bound.as_f64().map_or(Self::Unknown, |bound| Self::Depth(*op, bound))
            }
            (Expr::Call(op, _), [Expr::Literal(bound), Expr::Column(Depth)]) => {
                bound.as_f64().map_or(Self::Unknown, |bound| Self::DepthOnRight(*op, bound))
            }
            _ => Self::Unknown,
        };
        match &rule {
            Self::All(parts) | Self::Any(parts)
                if parts.iter().all(|part| matches!(part, Self::Unknown)) =>
            {
                Self::Unknown
            }
            Self::Not(part) if matches!(**part, Self::Unknown) => Self::Unknown,
            _ => rule,
        }
    }

    fn outlook(&self, beneath: &Beneath<'_>) -> Outlook {
        let (may_hold, may_fail) = match self {
            Self::Unknown => (true, true),
            Self::Constant(truth) => (*truth == Some(true), *truth == Some(false)),
            Self::Not(part) => {
                let Outlook { may_hold, may_fail } = part.outlook(beneath);
                (may_fail, may_hold)
            }
            Self::All(parts) => parts
                .iter()
                .map(|part| part.outlook(beneath))
                .fold((true, false), |(hold, fail), part| {
                    (hold && part.may_hold, fail || part.may_fail)
                }),
            Self::Any(parts) => parts
                .iter()
                .map(|part| part.outlook(beneath))
                .fold((false, true), |(hold, fail), part| {
                    (hold || part.may_hold, fail && part.may_fail)
                }),
            Self::Is(Column::Dir, text) => (path::is_within(text, beneath.dir), true),
            Self::Is(_, text) => (text.starts_with(beneath.start), true),
            Self::Like(column, like) => {
                let common = if *column == Column::Dir { beneath.dir } else { beneath.start };
                (like.may_match_from(beneath.start), !like.matches_all_from(common))
            }
            Self::Matches(pattern) => (pattern.may_match_below(beneath.dir), true),
            Self::Depth(op, bound) => compare_depths(*op, *bound, beneath.depth, |order| order),
            Self::DepthOnRight(op, bound) => {
                compare_depths(*op, *bound, beneath.depth, Ordering::reverse)
            }
        };
        Outlook { may_hold, may_fail }
    }
}

/// Whether the comparison may hold, and may fail, for the depths greater than `depth`.
fn compare_depths(op: Op, bound: f64, depth: u32, turn: fn(Ordering) -> Ordering) -> (bool, bool) {
    let least = f64::from(depth) + 1.0;
    let orders = [
        (Ordering::Less, least < bound),
        (Ordering::Equal, least <= bound),
        (Ordering::Greater, true),
    ];
    let may_be = |truth: bool| {
        orders.iter().any(|&(order, occurs)| occurs && op.accepts(turn(order)) != Some(!truth))
    };
    (may_be(true), may_be(false))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::sql;

    fn enters(condition: &str, dir: &str) -> bool {
        let plan = sql::compile(
            &format!("SELECT path FROM entries WHERE {condition}"),
            &jiff::ZonedDateTime::now(),
        )
        .unwrap();
        Selector::new(&plan, "alpha")
            .may_select_below(dir.as_bytes(), path::components(dir.as_bytes()).count() as u32)
    }

    #[test]
    fn conditions_on_the_place_prune_what_cannot_match_and_nothing_else() {
        for (condition, entered, pruned) in [
            ("path LIKE '/usr/lib/%'", "/usr", "/usr/lib64"),
            ("path ILIKE '/USR/%' AND size > 1", "/Usr/x", "/opt"),
            ("path = '/a/b' OR path = '/c/d'", "/c", "/a/b"),
            ("dir IN ('/a/b', '/c')", "/a/b", "/a/b/c"),
            ("dir LIKE '/a/b%'", "/a/bc", "/a/c"),
            ("path NOT LIKE '%/.git/%'", "/src", "/src/.git"),
            ("NOT (depth > 2 OR size = 0)", "/a", "/a/b"),
            ("2 >= depth", "/a", "/a/b"),
            ("node = 'beta' OR path LIKE '/a/%'", "/a", "/b"),
        ] {
            assert!(enters(condition, entered), "{condition} must enter {entered}");
            assert!(!enters(condition, pruned), "{condition} must prune {pruned}");
        }
    }
}
