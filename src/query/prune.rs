//! Applies a plan's filter as early as possible, so that a walk can skip whole directories and
//! avoid `stat` calls for entries whose names already rule them out.

use std::cmp::Ordering;

use super::expr::EvalInput;
use super::{
    AttributeMask, Column, Entry, EntryKind, EntryKinds, Expr, InodeAttributes, LikePattern, Op,
    Pattern, Plan, Table, Value,
};
use crate::base::path;

/// Decides which entries a plan selects, in stages: by directory, then by name, and last by
/// attributes.
pub struct EntrySelector {
    row_filter: NameThenAttributeFilter,
    subquery_filters: Vec<NameThenAttributeFilter>,
    prune_rule: PruneRule,
    required_row_attributes: AttributeMask,
    required_subquery_attributes: AttributeMask,
}

/// One `WHERE` clause, split into the conditions that an entry's name decides and those that need
/// its attributes or a subquery.
struct NameThenAttributeFilter {
    accepted_entry_kinds: EntryKinds,
    name_conditions: Vec<Expr>,
    attribute_conditions: Vec<Expr>,
}

impl NameThenAttributeFilter {
    fn new(table: Table, filter: Option<&Expr>) -> Self {
        let conjuncts = filter.into_iter().flat_map(Expr::conjuncts).cloned();
        let (by_name, by_attributes) = conjuncts.partition(|part| {
            part.required_attributes().is_empty()
                && !part.any_subexpr(&|expr| matches!(expr, Expr::Exists(_)))
        });
        Self {
            accepted_entry_kinds: table.entry_kinds(),
            name_conditions: by_name,
            attribute_conditions: by_attributes,
        }
    }

    fn name_passes(&self, entry: &Entry<'_>) -> bool {
        self.accepted_entry_kinds.includes(entry.kind)
            && self.name_conditions.iter().all(|part| part.is_true_for(EvalInput::Entry(entry)))
    }

    fn attributes_pass(&self, entry: &Entry<'_>) -> bool {
        self.attribute_conditions.iter().all(|part| part.is_true_for(EvalInput::Entry(entry)))
    }
}

impl EntrySelector {
    pub fn new(plan: &Plan, node: &str) -> Self {
        let subquery_filters = plan.subqueries.iter().flat_map(|subquery| &subquery.filter);
        Self {
            row_filter: NameThenAttributeFilter::new(plan.source.table(), plan.filter.as_ref()),
            subquery_filters: plan
                .subqueries
                .iter()
                .map(|subquery| {
                    NameThenAttributeFilter::new(subquery.table, subquery.filter.as_ref())
                })
                .collect(),
            prune_rule: plan
                .filter
                .as_ref()
                .map_or(PruneRule::NotDecidedByPath, |filter| PruneRule::new(filter, node)),
            required_row_attributes: plan.required_attributes(),
            required_subquery_attributes: subquery_filters
                .fold(AttributeMask::NONE, |mask, filter| mask | filter.required_attributes()),
        }
    }

    /// Returns the attributes to fetch for an entry that passes [`Self::passes_name_conditions`].
    pub fn required_attributes(&self) -> AttributeMask {
        self.required_row_attributes
    }

    /// Returns the attributes to fetch for an entry that passes [`Self::subqueries_matching_name`].
    pub fn required_subquery_attributes(&self) -> AttributeMask {
        self.required_subquery_attributes
    }

    pub fn reads_only_names(&self) -> bool {
        (self.required_row_attributes | self.required_subquery_attributes).is_empty()
    }

    /// Returns whether the entry passes the conditions that need only its name and kind.
    pub fn passes_name_conditions(&self, entry: &Entry<'_>) -> bool {
        self.row_filter.name_passes(entry)
    }

    /// Returns whether an entry that passed [`Self::passes_name_conditions`] also passes the conditions on its
    /// attributes.
    pub fn passes_attribute_conditions(&self, entry: &Entry<'_>) -> bool {
        self.row_filter.attributes_pass(entry)
    }

    /// Returns the conditions that [`Self::passes_attribute_conditions`] evaluates.
    pub fn conditions_on_attributes(&self) -> &[Expr] {
        &self.row_filter.attribute_conditions
    }

    /// Returns a mask with one bit set for each `EXISTS` subquery of the plan.
    pub fn all_subqueries_mask(&self) -> u64 {
        (1 << self.subquery_filters.len()) - 1
    }

    /// Returns the mask of those subqueries in `among` whose conditions on name and kind the entry
    /// passes.
    pub fn subqueries_matching_name(&self, entry: &Entry<'_>, among: u64) -> u64 {
        self.mask_of_subqueries_passing(among, |subquery| subquery.name_passes(entry))
    }

    /// Returns the mask of those subqueries in `among` whose conditions on attributes the entry
    /// passes. `among` should come from [`Self::subqueries_matching_name`].
    pub fn subqueries_matching_attributes(&self, entry: &Entry<'_>, among: u64) -> u64 {
        self.mask_of_subqueries_passing(among, |subquery| subquery.attributes_pass(entry))
    }

    fn mask_of_subqueries_passing(
        &self,
        among: u64,
        test: impl Fn(&NameThenAttributeFilter) -> bool,
    ) -> u64 {
        let mut passed = 0;
        for (index, subquery) in self.subquery_filters.iter().enumerate() {
            let bit = 1 << index;
            if among & bit != 0 && test(subquery) {
                passed |= bit;
            }
        }
        passed
    }

    /// Returns whether the entry at `path`, which may be a file or a directory, could be selected
    /// or could contain a selected entry.
    pub fn may_select_at_or_below(&self, path: &[u8], depth: u32) -> bool {
        let attributes = &InodeAttributes::default();
        let name_offset = path::file_name_offset(path);
        let is_row_as = |kind| {
            let entry = Entry {
                node: "",
                path,
                name_offset,
                depth_below_query_root: depth,
                kind,
                attributes,
                matched_subqueries_mask: 0,
            };
            self.passes_name_conditions(&entry)
        };
        self.may_select_below(path, depth)
            || is_row_as(EntryKind::File)
            || is_row_as(EntryKind::Dir)
    }

    /// Returns whether any entry beneath the directory `dir`, which is at `depth`, could be
    /// selected.
    pub fn may_select_below(&self, dir: &[u8], depth: u32) -> bool {
        if matches!(self.prune_rule, PruneRule::NotDecidedByPath) {
            return true;
        }
        let mut path_prefix = dir.to_vec();
        if dir != b"/" {
            path_prefix.push(b'/');
        }
        let subtree = Subtree { dir, path_prefix: &path_prefix, depth };
        self.prune_rule.possible_truth_values_in_subtree(&subtree).may_be_true
    }
}

/// The part of a filter that depends only on an entry's path and depth. It decides whether a whole
/// directory can be skipped.
enum PruneRule {
    /// A condition that the path and depth do not decide.
    NotDecidedByPath,
    Constant(Option<bool>),
    Not(Box<PruneRule>),
    All(Vec<PruneRule>),
    Any(Vec<PruneRule>),
    /// The column, which is `path` or `dir`, equals this text.
    PathOrDirEquals(Column, Vec<u8>),
    /// The column, which is `path` or `dir`, matches this pattern.
    Like(Column, LikePattern),
    MatchesGlob(Pattern),
    /// A comparison of the depth with a constant, as in `depth < 3`.
    DepthComparedToConstant(Op, f64),
    /// A comparison of a constant with the depth, as in `3 > depth`.
    ConstantComparedToDepth(Op, f64),
}

/// The set of all entries beneath one directory. Their paths begin with `path_prefix`.
struct Subtree<'a> {
    dir: &'a [u8],
    path_prefix: &'a [u8],
    depth: u32,
}

/// Whether a condition may be true, and whether it may be false, for some entry in a set. NULL
/// counts as neither.
#[derive(Clone, Copy)]
struct PossibleTruthValues {
    may_be_true: bool,
    may_be_false: bool,
}

impl PruneRule {
    fn new(expr: &Expr, node: &str) -> Self {
        use Column::{Depth, Dir, Path};
        let depends_on_entry = |part: &Expr| match part {
            Expr::Column(column) => *column != Column::Node,
            // A label that the node has not put into the plan is not known here.
            Expr::Call(op, _) => *op == Op::Label,
            Expr::Literal(_) | Expr::Like(..) | Expr::MatchesRegex(..) | Expr::LocalTime(..) => {
                false
            }
            _ => true,
        };
        if !expr.any_subexpr(&depends_on_entry) {
            // The condition reads no column but `node`, so any entry of this node gives its value.
            let attributes = &InodeAttributes::default();
            let placeholder_entry = Entry {
                node,
                path: b"/",
                name_offset: 0,
                depth_below_query_root: 0,
                kind: EntryKind::Dir,
                attributes,
                matched_subqueries_mask: 0,
            };
            return Self::Constant(expr.eval(EvalInput::Entry(&placeholder_entry)).as_bool());
        }
        let rules_for = |parts: &[Expr]| parts.iter().map(|part| Self::new(part, node)).collect();
        let rule = match (expr, expr.arguments()) {
            (Expr::MatchesGlob(pattern), _) if pattern.is_anchored_at_root() => {
                Self::MatchesGlob(pattern.clone())
            }
            (Expr::Like(_, like), [Expr::Column(column @ (Path | Dir))]) => {
                Self::Like(*column, like.clone())
            }
            (Expr::Call(Op::And, _), parts) => Self::All(rules_for(parts)),
            (Expr::Call(Op::Or, _), parts) => Self::Any(rules_for(parts)),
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
            ) => Self::PathOrDirEquals(*column, text.to_vec()),
            (Expr::Call(op, _), [Expr::Column(Depth), Expr::Literal(bound)]) => bound
                .as_f64()
                .map_or(Self::NotDecidedByPath, |bound| Self::DepthComparedToConstant(*op, bound)),
            (Expr::Call(op, _), [Expr::Literal(bound), Expr::Column(Depth)]) => bound
                .as_f64()
                .map_or(Self::NotDecidedByPath, |bound| Self::ConstantComparedToDepth(*op, bound)),
            _ => Self::NotDecidedByPath,
        };
        match &rule {
            Self::All(parts) | Self::Any(parts)
                if parts.iter().all(|part| matches!(part, Self::NotDecidedByPath)) =>
            {
                Self::NotDecidedByPath
            }
            Self::Not(part) if matches!(**part, Self::NotDecidedByPath) => Self::NotDecidedByPath,
            _ => rule,
        }
    }

    fn possible_truth_values_in_subtree(&self, subtree: &Subtree<'_>) -> PossibleTruthValues {
        match self {
            Self::NotDecidedByPath => PossibleTruthValues::true_only_if(true),
            Self::Constant(truth) => PossibleTruthValues {
                may_be_true: *truth == Some(true),
                may_be_false: *truth == Some(false),
            },
            Self::Not(part) => {
                let inner = part.possible_truth_values_in_subtree(subtree);
                PossibleTruthValues {
                    may_be_true: inner.may_be_false,
                    may_be_false: inner.may_be_true,
                }
            }
            Self::All(parts) => {
                let mut outcomes = PossibleTruthValues { may_be_true: true, may_be_false: false };
                for part in parts {
                    let inner = part.possible_truth_values_in_subtree(subtree);
                    outcomes.may_be_true &= inner.may_be_true;
                    outcomes.may_be_false |= inner.may_be_false;
                }
                outcomes
            }
            Self::Any(parts) => {
                let mut outcomes = PossibleTruthValues { may_be_true: false, may_be_false: true };
                for part in parts {
                    let inner = part.possible_truth_values_in_subtree(subtree);
                    outcomes.may_be_true |= inner.may_be_true;
                    outcomes.may_be_false &= inner.may_be_false;
                }
                outcomes
            }
            Self::PathOrDirEquals(Column::Dir, text) => {
                PossibleTruthValues::true_only_if(path::is_within(text, subtree.dir))
            }
            Self::PathOrDirEquals(_, text) => {
                PossibleTruthValues::true_only_if(text.starts_with(subtree.path_prefix))
            }
            Self::Like(column, like) => {
                let common_prefix =
                    if *column == Column::Dir { subtree.dir } else { subtree.path_prefix };
                PossibleTruthValues {
                    may_be_true: like.may_match_with_prefix(subtree.path_prefix),
                    may_be_false: !like.matches_all_with_prefix(common_prefix),
                }
            }
            Self::MatchesGlob(pattern) => {
                PossibleTruthValues::true_only_if(pattern.may_match_below(subtree.dir))
            }
            Self::DepthComparedToConstant(op, bound) => {
                depth_comparison_outcomes(*op, *bound, subtree.depth, |order| order)
            }
            Self::ConstantComparedToDepth(op, bound) => {
                depth_comparison_outcomes(*op, *bound, subtree.depth, Ordering::reverse)
            }
        }
    }
}

impl PossibleTruthValues {
    /// Returns the outcomes of a condition that may always be false, and may be true only if `may_be_true` is set.
    fn true_only_if(may_be_true: bool) -> Self {
        Self { may_be_true, may_be_false: true }
    }
}

/// Returns the possible outcomes of comparing the depth with `bound`, for entries deeper than
/// `depth`. `orient` reverses the ordering if the depth is on the right of the operator.
fn depth_comparison_outcomes(
    op: Op,
    bound: f64,
    depth: u32,
    orient: fn(Ordering) -> Ordering,
) -> PossibleTruthValues {
    let min_depth = f64::from(depth) + 1.0;
    let mut outcomes = PossibleTruthValues { may_be_true: false, may_be_false: false };
    for (order, is_possible) in [
        (Ordering::Less, min_depth < bound),
        (Ordering::Equal, min_depth <= bound),
        (Ordering::Greater, true),
    ] {
        if is_possible {
            let result = op.holds_for_ordering(orient(order));
            outcomes.may_be_true |= result != Some(false);
            outcomes.may_be_false |= result != Some(true);
        }
    }
    outcomes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::sql;

    fn enters(condition: &str, dir: &str) -> bool {
        let query = format!("SELECT path FROM entries WHERE {condition}");
        let plan = sql::compile(&query, &jiff::ZonedDateTime::now()).unwrap();
        let depth = path::components(dir.as_bytes()).count() as u32;
        EntrySelector::new(&plan, "alpha").may_select_below(dir.as_bytes(), depth)
    }

    #[test]
    fn path_conditions_prune_only_directories_that_cannot_match() {
        for (condition, entered, pruned) in [
            ("path LIKE '/usr/lib/%'", "/usr", "/usr/lib64"),
            ("path ILIKE '/USR/%' AND size > 1", "/Usr/x", "/opt"),
            ("path = '/a/b' OR path = '/c/d'", "/c", "/a/b"),
            ("dir IN ('/a/b', '/c')", "/a/b", "/a/b/c"),
            ("dir LIKE '/a/b%'", "/a/bc", "/a/c"),
            ("path NOT LIKE '%/.git/%'", "/src", "/src/.git"),
            ("NOT (depth > 2 OR size = 0)", "/a", "/a/b"),
            ("starts_with(path, '/a_b/')", "/a_b", "/axb"),
            ("NOT starts_with(dir, '/a/b')", "/a", "/a/bc"),
            ("label('rack') = 'r1' AND depth < 3", "/a", "/a/b"),
            ("regexp_like(node, '^b') OR path LIKE '/a/%'", "/a", "/b"),
            ("2 >= depth", "/a", "/a/b"),
            ("node = 'beta' OR path LIKE '/a/%'", "/a", "/b"),
        ] {
            assert!(enters(condition, entered), "{condition} must enter {entered}");
            assert!(!enters(condition, pruned), "{condition} must prune {pruned}");
        }
    }
}
