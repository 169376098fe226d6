//! The query plan: a query in the compiled form that is sent to nodes and that every node can run.

use std::collections::BTreeMap;

use super::{
    AttributeMask, Budget, Column, Expr, MaskedFeatures, Op, Pattern, Source, Table, Value,
    ValueType,
};

/// A compiled query: which entries to read, and how to filter, group, sort and limit them.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// The absolute paths to search under. If there are none, the query covers all roots.
    pub search_paths: Vec<Vec<u8>>,
    /// The one node on which to search a path, for each path that was given as `NODE:/path`. The
    /// key is the path's position in `search_paths`.
    pub path_nodes: BTreeMap<u32, String>,
    /// The names and paths that this query leaves out, with everything beneath them.
    pub excluded_globs: Vec<Pattern>,
    /// Where the rows come from.
    pub source: Source,
    pub filter: Option<Expr>,
    /// The `EXISTS` subqueries that [`Expr::Exists`] refers to.
    pub subqueries: Vec<ExistsSubquery>,
    /// With a grouping, `output_columns` and `sort_keys` are evaluated on each group. Without one, they are
    /// evaluated on each entry.
    pub grouping: Option<Grouping>,
    pub output_columns: Vec<OutputColumn>,
    pub sort_keys: Vec<SortKey>,
    pub offset: u64,
    pub limit: Option<u64>,
    pub budget: Budget,
    /// The user whose permissions limit the results. The node that receives the query sets this,
    /// unless the user may see everything.
    pub unprivileged_caller: Option<Caller>,
}

/// The unprivileged user who sent a query. The results include only the entries that this user
/// could list.
#[derive(Clone, Debug, PartialEq)]
pub struct Caller {
    /// The user name, by which other nodes identify the user. It is `None` if the uid has no name.
    pub name: Option<Vec<u8>>,
    /// The user's uid and group ids. They are set only on the user's own machine, since ids differ
    /// between machines.
    pub local_uid_and_gids: Option<(u32, Vec<u32>)>,
}

/// An `EXISTS` subquery, which looks for a match among the direct children of a directory.
#[derive(Clone, Debug, PartialEq)]
pub struct ExistsSubquery {
    pub table: Table,
    pub filter: Option<Expr>,
}

/// The `GROUP BY`, the aggregates and the `HAVING` of a plan.
#[derive(Clone, Debug, PartialEq)]
pub struct Grouping {
    pub keys: GroupKeys,
    pub aggregates: Vec<Aggregate>,
    pub having: Option<Expr>,
}

/// What a plan groups its entries by.
#[derive(Clone, Debug, PartialEq)]
pub enum GroupKeys {
    /// One group for each distinct value of these expressions. With no expressions there is exactly
    /// one group, even if there are no rows.
    Values(Vec<Expr>),
    /// One group for each directory down to this depth. It covers the directory and everything
    /// beneath it. With further keys, a directory has one group for each combination of their
    /// values, and those values follow the directory in the group's key.
    Directories { depth: u32, further_keys: Vec<Expr> },
}

impl GroupKeys {
    /// Returns the number of values in each group's key.
    pub fn key_column_count(&self) -> usize {
        match self {
            Self::Values(keys) => keys.len(),
            Self::Directories { further_keys, .. } => 1 + further_keys.len(),
        }
    }

    /// Returns the keys that are expressions, which are all but the directory.
    pub fn exprs(&self) -> &[Expr] {
        let (Self::Values(keys) | Self::Directories { further_keys: keys, .. }) = self;
        keys
    }

    pub fn exprs_mut(&mut self) -> &mut [Expr] {
        let (Self::Values(keys) | Self::Directories { further_keys: keys, .. }) = self;
        keys
    }
}

/// One aggregate of a plan, such as `SUM(size)`.
#[derive(Clone, Debug, PartialEq)]
pub struct Aggregate {
    pub function: AggregateFunction,
    pub argument: Expr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AggregateFunction {
    Count,
    /// The number of different values other than NULL.
    CountDistinct,
    Sum,
    Avg,
    Min,
    Max,
    /// A sum that counts a hard-linked file under only one of its names, as `du` does.
    SumCountingHardLinksOnce,
}

/// How much of an entry's contribution to an aggregate is known from its name and kind alone,
/// without a `stat` call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ContributionKnownWithoutStat {
    Nothing,
    /// The entry is known to count, but its value is not known.
    Count,
    Value,
}

/// One column of a query's result.
#[derive(Clone, Debug, PartialEq)]
pub struct OutputColumn {
    pub name: String,
    pub value_type: ValueType,
    pub expr: Expr,
}

/// One key of `ORDER BY`.
#[derive(Clone, Debug, PartialEq)]
pub struct SortKey {
    pub expr: Expr,
    pub descending: bool,
    pub nulls_first: bool,
}

impl Plan {
    pub const MAX_PATHS: usize = 1024;
    pub const MAX_EXCLUDED_GLOBS: usize = 1024;
    pub const MAX_SUBQUERIES: usize = 16;
    pub const MAX_OUTPUTS: usize = 256;

    /// Returns a plan that reads every entry of `table`, and has no output columns yet.
    pub fn scan_of_table(table: Table) -> Self {
        Self {
            search_paths: Vec::new(),
            path_nodes: BTreeMap::new(),
            excluded_globs: Vec::new(),
            source: table.source(),
            filter: None,
            subqueries: Vec::new(),
            grouping: None,
            output_columns: Vec::new(),
            sort_keys: Vec::new(),
            offset: 0,
            limit: None,
            budget: Budget::default(),
            unprivileged_caller: None,
        }
    }

    /// Returns the paths that are to be searched on a node, each with its position in `search_paths`.
    pub fn search_paths_on<'a>(&'a self, node: &'a str) -> impl Iterator<Item = (u32, &'a [u8])> {
        let paths = (0..).zip(self.search_paths.iter().map(Vec::as_slice));
        paths.filter(move |(index, _)| self.path_nodes.get(index).is_none_or(|name| name == node))
    }

    /// Returns whether rows can be sent as they are found, because the plan neither groups nor
    /// sorts them.
    pub fn is_streaming(&self) -> bool {
        self.grouping.is_none() && self.sort_keys.is_empty()
    }

    /// Returns how many rows must be found to fill the answer: `LIMIT` plus `OFFSET`.
    pub fn limit_plus_offset(&self) -> Option<u64> {
        self.limit.map(|limit| limit.saturating_add(self.offset))
    }

    /// Returns the number of streamed rows after which the query can stop. It is `u64::MAX` if the
    /// plan has no limit or does not stream.
    pub fn max_streamed_rows(&self) -> u64 {
        match self.limit_plus_offset() {
            Some(wanted) if self.is_streaming() => wanted,
            _ => u64::MAX,
        }
    }

    /// Returns the target features and the number of files wanted, if the plan is a
    /// k-nearest-neighbor search.
    pub fn nearest_neighbor_target_and_count(&self) -> Option<(&MaskedFeatures, usize)> {
        let [SortKey { expr: Expr::SimilarityDistance(target), descending: false, .. }] =
            &self.sort_keys[..]
        else {
            return None;
        };
        let wanted = self.limit_plus_offset()?;
        let is_plain_search = matches!(self.source, Source::NearestFiles(_))
            && self.grouping.is_none()
            && self.subqueries.is_empty();
        (is_plain_search && wanted > 0).then_some((target, wanted as usize))
    }

    pub fn aggregates(&self) -> &[Aggregate] {
        self.grouping.as_ref().map_or(&[], |grouping| &grouping.aggregates)
    }

    /// Returns the expressions for the cells of a row that is waiting to be sorted: the sort keys,
    /// and then the outputs.
    pub fn sort_and_output_exprs(&self) -> impl Iterator<Item = &Expr> {
        let keys = self.sort_keys.iter().map(|key| &key.expr);
        keys.chain(self.output_columns.iter().map(|output| &output.expr))
    }

    fn group_key_exprs(&self) -> &[Expr] {
        self.grouping.as_ref().map_or(&[], |grouping| grouping.keys.exprs())
    }

    /// Returns the keys that a plan which groups by directory has besides the directory.
    pub fn further_directory_keys(&self) -> &[Expr] {
        match &self.grouping {
            Some(Grouping { keys: GroupKeys::Directories { further_keys, .. }, .. }) => {
                further_keys
            }
            _ => &[],
        }
    }

    /// Returns whether the plan groups by directory, and by nothing else that can differ between
    /// the entries of one node.
    pub fn has_one_group_per_directory(&self) -> bool {
        self.directory_grouping_depth().is_some()
            && self.further_directory_keys().iter().all(Expr::is_constant_on_one_node)
    }

    pub fn groups_by_node(&self) -> bool {
        self.group_key_exprs().contains(&Expr::Column(Column::Node))
    }

    /// Returns the depth of the deepest rows, if the plan groups by directory.
    pub fn directory_grouping_depth(&self) -> Option<u32> {
        match self.grouping.as_ref()?.keys {
            GroupKeys::Directories { depth, .. } => Some(depth),
            GroupKeys::Values(_) => None,
        }
    }

    /// Returns the expressions of the main query, without those of its `EXISTS` subqueries.
    fn exprs_outside_subqueries(&self) -> impl Iterator<Item = &Expr> {
        let arguments = self.aggregates().iter().map(|aggregate| &aggregate.argument);
        self.filter
            .iter()
            .chain(self.sort_and_output_exprs())
            .chain(self.group_key_exprs())
            .chain(arguments)
    }

    /// Returns the expressions of the main query, and the conditions of its `EXISTS` subqueries.
    pub fn exprs_including_subqueries(&self) -> impl Iterator<Item = &Expr> {
        self.exprs_outside_subqueries()
            .chain(self.subqueries.iter().flat_map(|subquery| &subquery.filter))
    }

    /// Returns ASCII strings that the name of every matching entry must contain, ignoring case.
    pub fn required_name_substrings(&self) -> Vec<Vec<u8>> {
        const NAME: Expr = Expr::Column(Column::Name);
        let words = |condition: &Expr| -> Vec<Vec<u8>> {
            let (text, wildcards): (&[u8], &[u8]) = match (condition, condition.arguments()) {
                (Expr::MatchesGlob(pattern), _) => {
                    (pattern.last_component_before_character_class(), b"*?\\")
                }
                (Expr::Like(_, like), [name]) if *name == NAME && like.escape_char.is_none() => {
                    (&like.pattern_text, b"%_\\")
                }
                (Expr::Call(Op::Eq, _), [name, Expr::Literal(Value::Text(text))])
                    if *name == NAME =>
                {
                    (text, b"")
                }
                _ => return Vec::new(),
            };
            // Parts that are not ASCII are skipped, because even a plain letter may combine with an
            // accent beside it.
            let parts = text.split(|byte| wildcards.contains(byte));
            parts.filter(|part| !part.is_empty() && part.is_ascii()).map(Vec::from).collect()
        };
        self.filter.iter().flat_map(Expr::conjuncts).flat_map(words).collect()
    }

    /// Returns the inode attributes that the main query reads from each entry.
    pub fn required_attributes(&self) -> AttributeMask {
        let identity = match self.hard_link_sum_index() {
            Some(_) => AttributeMask::LINKS | AttributeMask::INODE,
            None => AttributeMask::NONE,
        };
        self.exprs_outside_subqueries()
            .fold(identity, |mask, expr| mask | expr.required_attributes())
    }

    /// Returns, for each aggregate, how much an entry's name reveals about its contribution.
    /// Returns `None` unless names alone decide which entries match, and which group each is in.
    pub fn contributions_known_without_stat(&self) -> Option<Vec<ContributionKnownWithoutStat>> {
        if !self.subqueries.is_empty() {
            return None;
        }
        let grouping = self.grouping.as_ref()?;
        let known = |Aggregate { function, argument }: &Aggregate| match function {
            AggregateFunction::Min | AggregateFunction::Max | AggregateFunction::CountDistinct => {
                ContributionKnownWithoutStat::Nothing
            }
            _ if argument.required_attributes().is_empty() => ContributionKnownWithoutStat::Value,
            _ if argument.is_never_null() => ContributionKnownWithoutStat::Count,
            _ => ContributionKnownWithoutStat::Nothing,
        };
        let mut conditions_and_keys = self.filter.iter().chain(self.group_key_exprs());
        let is_decided_by_name =
            conditions_and_keys.all(|expr| expr.required_attributes().is_empty());
        is_decided_by_name.then(|| grouping.aggregates.iter().map(known).collect())
    }

    /// Returns whether the plan samples until it meets an error target. After each running
    /// estimate, a node then waits to be told whether to continue.
    pub fn has_error_target(&self) -> bool {
        self.budget.target_relative_error.is_some() && self.grouping.is_some()
    }

    /// Returns the index of the aggregate that counts each hard-linked file once, if there is one.
    pub fn hard_link_sum_index(&self) -> Option<usize> {
        self.aggregates()
            .iter()
            .position(|aggregate| aggregate.function == AggregateFunction::SumCountingHardLinksOnce)
    }

    /// Returns whether the plan has an intermediate result to show while it is still running.
    pub fn supports_running_estimates(&self) -> bool {
        !self.is_streaming()
            && (self.grouping.is_some() || self.limit.is_some())
            && self.nearest_neighbor_target_and_count().is_none()
    }
}
