//! A question, in the form that every node can run.

use std::time::Duration;

use super::{
    AttributeMask, Budget, Column, EntryKind, Expr, MaskedFeatures, Op, Pattern, ReferenceFile,
    Value, ValueType, shorthand,
};
use crate::base::path;

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// Absolute paths to look under. With none, all roots.
    pub paths: Vec<Vec<u8>>,
    pub table: Table,
    pub filter: Option<Expr>,
    /// The `EXISTS` subqueries that [`Expr::Exists`] refers to.
    pub subqueries: Vec<ExistsSubquery>,
    /// With grouping, `outputs` and `order` read slots. Without, they read entries.
    pub grouping: Option<Grouping>,
    pub outputs: Vec<OutputColumn>,
    pub order: Vec<SortKey>,
    pub offset: u64,
    pub limit: Option<u64>,
    pub budget: Budget,
    /// If set, this is a `du` of the changes over that long.
    pub growth: Option<Duration>,
    /// If set, this is a `find` of the XML documents that have an element at such a path.
    pub elements: Option<Pattern>,
    /// For `similar`: whether an index may miss some of the nearest, and the file to leave out.
    pub is_approximate: bool,
    pub reference_file: Option<ReferenceFile>,
    /// Set by the node that is asked, unless the caller sees everything.
    pub caller: Option<Caller>,
}

/// A user who sees only what they could list themselves.
#[derive(Clone, Debug, PartialEq)]
pub struct Caller {
    /// What other nodes know them by, if they have a name.
    pub name: Option<Vec<u8>>,
    /// Their uid and groups, on their own machine alone.
    pub local_ids: Option<(u32, Vec<u32>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    Files,
    Dirs,
    Entries,
    /// Those of the store, each as a file whose path is its key.
    Objects,
}

impl Table {
    pub fn includes(self, kind: EntryKind) -> bool {
        match self {
            Self::Files | Self::Objects => kind == EntryKind::File,
            Self::Dirs => kind == EntryKind::Dir,
            Self::Entries => true,
        }
    }
}

/// A search among a directory's own entries.
#[derive(Clone, Debug, PartialEq)]
pub struct ExistsSubquery {
    pub table: Table,
    pub filter: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Grouping {
    pub keys: GroupKeys,
    pub aggregates: Vec<Aggregate>,
    pub having: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum GroupKeys {
    /// With no expressions there is one group, even of no rows.
    Values(Vec<Expr>),
    /// A group for each directory down to this depth, of everything at or beneath it.
    Directories { depth: u32 },
}

impl GroupKeys {
    pub fn width(&self) -> usize {
        match self {
            Self::Values(keys) => keys.len(),
            Self::Directories { .. } => 1,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Aggregate {
    pub function: AggregateFunction,
    pub argument: Expr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AggregateFunction {
    Count,
    Sum,
    Avg,
    Min,
    Max,
    /// A sum in which a file with several names is charged to one of them, as `du` does.
    SumOnce,
}

/// What the name of a row tells of its part in an aggregate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KnownFromName {
    Nothing,
    /// That it has a value, but not which.
    Count,
    Value,
}

#[derive(Clone, Debug, PartialEq)]
pub struct OutputColumn {
    pub name: String,
    pub value_type: ValueType,
    pub expr: Expr,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SortKey {
    pub expr: Expr,
    pub descending: bool,
    pub nulls_first: bool,
}

impl Plan {
    pub const MAX_PATHS: usize = 1024;
    pub const MAX_SUBQUERIES: usize = 16;
    pub const MAX_OUTPUTS: usize = 256;

    /// Every entry of `table`, with nothing selected yet.
    pub fn over(table: Table) -> Self {
        Self {
            paths: Vec::new(),
            table,
            filter: None,
            subqueries: Vec::new(),
            grouping: None,
            outputs: Vec::new(),
            order: Vec::new(),
            offset: 0,
            limit: None,
            budget: Budget::default(),
            growth: None,
            elements: None,
            is_approximate: false,
            reference_file: None,
            caller: None,
        }
    }

    /// Whether rows can be passed on as they are found, since nothing groups or sorts them.
    pub fn is_streaming(&self) -> bool {
        self.grouping.is_none() && self.order.is_empty()
    }

    /// How many rows must be found to fill the answer.
    pub fn rows_wanted(&self) -> Option<u64> {
        self.limit.map(|limit| limit.saturating_add(self.offset))
    }

    /// After this many streamed rows the answer is full. A plan that does not stream never is.
    pub fn max_streamed_rows(&self) -> u64 {
        self.rows_wanted().filter(|_| self.is_streaming()).unwrap_or(u64::MAX)
    }

    /// If it wants the files that are nearest to something: that, and how many.
    pub fn nearest_neighbor_search(&self) -> Option<(&MaskedFeatures, usize)> {
        let [SortKey { expr: Expr::Distance(from), descending: false, .. }] = &self.order[..]
        else {
            return None;
        };
        let is_plain =
            self.table == Table::Files && self.grouping.is_none() && self.subqueries.is_empty();
        Some((from, self.rows_wanted().filter(|&wanted| is_plain && wanted > 0)? as usize))
    }

    pub fn aggregates(&self) -> &[Aggregate] {
        self.grouping.as_ref().map_or(&[], |grouping| &grouping.aggregates)
    }

    /// What a row holds while it waits to be sorted: the sort keys, then the outputs.
    pub fn sort_and_output_exprs(&self) -> impl Iterator<Item = &Expr> {
        let keys = self.order.iter().map(|key| &key.expr);
        keys.chain(self.outputs.iter().map(|output| &output.expr))
    }

    fn group_key_exprs(&self) -> &[Expr] {
        match &self.grouping {
            Some(Grouping { keys: GroupKeys::Values(keys), .. }) => keys,
            _ => &[],
        }
    }

    pub fn groups_by_node(&self) -> bool {
        self.group_key_exprs().contains(&Expr::Column(Column::Node))
    }

    /// The depth of the deepest rows, if there is one for each directory.
    pub fn directory_depth(&self) -> Option<u32> {
        match self.grouping.as_ref()?.keys {
            GroupKeys::Directories { depth } => Some(depth),
            GroupKeys::Values(_) => None,
        }
    }

    /// All that is evaluated on an entry of the plan's table.
    fn outer_exprs(&self) -> impl Iterator<Item = &Expr> {
        let arguments = self.aggregates().iter().map(|aggregate| &aggregate.argument);
        self.filter
            .iter()
            .chain(self.sort_and_output_exprs())
            .chain(self.group_key_exprs())
            .chain(arguments)
    }

    /// Those, and the conditions of its `EXISTS`.
    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.outer_exprs().chain(self.subqueries.iter().flat_map(|probe| &probe.filter))
    }

    /// Stretches of ASCII that the name of every row has, in some letter case.
    pub fn required_name_substrings(&self) -> Vec<Vec<u8>> {
        const NAME: Expr = Expr::Column(Column::Name);
        let words = |condition: &Expr| -> Vec<Vec<u8>> {
            let (text, specials): (&[u8], &[u8]) = match (condition, condition.arguments()) {
                (Expr::Matches(pattern), _) => (pattern.plain_part_of_name(), b"*?\\"),
                (Expr::Like(_, like), [name]) if *name == NAME && like.escape.is_none() => {
                    (&like.source, b"%_\\")
                }
                (Expr::Call(Op::Eq, _), [name, Expr::Literal(Value::Text(text))])
                    if *name == NAME =>
                {
                    (text, b"")
                }
                _ => return Vec::new(),
            };
            // Beside an accent, even a plain letter may be part of another character.
            let parts = text.split(|byte| specials.contains(byte));
            parts.filter(|part| !part.is_empty() && part.is_ascii()).map(Vec::from).collect()
        };
        self.filter.iter().flat_map(Expr::conjuncts).flat_map(words).collect()
    }

    /// The attributes that are read from an entry of the plan's table.
    pub fn required_attributes(&self) -> AttributeMask {
        let identity = match self.sum_once_index() {
            Some(_) => AttributeMask::LINKS | AttributeMask::INODE,
            None => AttributeMask::NONE,
        };
        self.outer_exprs().fold(identity, |fields, expr| fields | expr.required_attributes())
    }

    /// For each aggregate, if names alone tell which entries are rows, and of which group.
    pub fn known_from_names(&self) -> Option<Vec<KnownFromName>> {
        let grouping = self.grouping.as_ref().filter(|_| self.subqueries.is_empty())?;
        let known = |Aggregate { function, argument }: &Aggregate| match function {
            AggregateFunction::Min | AggregateFunction::Max => KnownFromName::Nothing,
            _ if argument.required_attributes().is_empty() => KnownFromName::Value,
            _ if argument.is_never_null() => KnownFromName::Count,
            _ => KnownFromName::Nothing,
        };
        let goes_by_name = self
            .filter
            .iter()
            .chain(self.group_key_exprs())
            .all(|expr| expr.required_attributes().is_empty());
        goes_by_name.then(|| grouping.aggregates.iter().map(known).collect())
    }

    /// Whether each estimate on the way waits for the caller's word on whether it is tight enough.
    pub fn has_error_target(&self) -> bool {
        self.budget.error.is_some() && self.grouping.is_some()
    }

    /// The position of the aggregate that charges each file once, if there is one.
    pub fn sum_once_index(&self) -> Option<usize> {
        self.aggregates()
            .iter()
            .position(|aggregate| aggregate.function == AggregateFunction::SumOnce)
    }

    /// Checks what the rest of the program takes for granted, in a plan from any source.
    pub fn validate(&self) -> Result<(), String> {
        let once = self
            .aggregates()
            .iter()
            .filter(|aggregate| aggregate.function == AggregateFunction::SumOnce);
        let widths = [self.outputs.len(), self.order.len(), self.aggregates().len()];
        if self.paths.len() > Self::MAX_PATHS {
            Err(format!(
                "a query takes at most {} paths; name their parent instead",
                Self::MAX_PATHS
            ))
        } else if !self.paths.iter().all(|given| path::is_normal(given)) {
            Err("a path is not absolute and normal".into())
        } else if self.outputs.is_empty() || widths.iter().any(|&width| width > Self::MAX_OUTPUTS) {
            Err(format!(
                "a query has from 1 to {} columns, sort keys and aggregates",
                Self::MAX_OUTPUTS
            ))
        } else if self.subqueries.len() > Self::MAX_SUBQUERIES {
            Err(format!("a query has at most {} EXISTS subqueries", Self::MAX_SUBQUERIES))
        } else if self.growth.is_some() && shorthand::measure_of(self).is_none() {
            Err("growth is known only for what du counts".into())
        } else if self.elements.is_some() && !shorthand::is_find(self) {
            Err("only find looks into XML documents".into())
        } else if once.count() > 1 {
            Err("only one sum can charge hard links once".into())
        } else {
            self.budget.validate()
        }
    }

    /// Whether there is something to show while the answer is on its way.
    pub fn has_running_estimate(&self) -> bool {
        !self.is_streaming()
            && (self.grouping.is_some() || self.limit.is_some())
            && self.nearest_neighbor_search().is_none()
    }
}
