//! Declares the flags of `glance du`, and turns them into a plan.
//!
//! The threshold, the order and the limit become the plan's `HAVING`, `ORDER BY` and `LIMIT`, so
//! they apply only once the totals of all nodes have been merged.

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use jiff::ZonedDateTime;

use super::human_readable::HumanReadableArgs;
use super::scope_args::QueryScopeArgs;
use super::usage_keys::UsageKeys;
use crate::base::units::parse_size;
use crate::frontend::output::ncdu;
use crate::query::shorthand::{self, DuGroupBy, SizeMeasure};
use crate::query::{Expr, Op, Plan, SortKey};

#[derive(Args)]
pub struct DuArgs {
    /// List directories down to this depth; 0 gives the totals alone [default: 1]
    #[arg(short, long, alias = "max-depth", value_name = "N")]
    depth: Option<u32>,

    /// Show only the total of each PATH or root, as --depth 0 does
    #[arg(short, long)]
    summarize: bool,

    /// Group by any of node, dir, owner, group, ext, age and label:KEY, with commas between them
    /// [default: dir]
    #[arg(long, value_name = "KEYS")]
    by: Option<UsageKeys>,

    /// Add up the lengths of files, not the blocks that they use
    #[arg(long)]
    apparent_size: bool,

    /// Count inodes instead of bytes
    #[arg(long)]
    inodes: bool,

    /// Count only the entries that meet a condition, such as "mtime < '1 year ago'"
    #[arg(long = "where", value_name = "SQL")]
    pub conditions: Vec<String>,

    /// Leave out the rows that are smaller than this or, if it is negative, larger
    #[arg(short, long, value_name = "SIZE", value_parser = parse_threshold, allow_hyphen_values = true)]
    threshold: Option<Threshold>,

    /// The order of the rows
    #[arg(long, default_value = "bytes")]
    sort: DuOrder,

    /// Show only the first N rows
    #[arg(short = 'n', long, value_name = "N")]
    limit: Option<u64>,

    /// Add a last row with the grand total, which includes the rows that are not shown
    #[arg(short = 'c', long)]
    pub total: bool,

    /// Write every entry in ncdu's export format, for `ncdu -f`
    #[arg(long, conflicts_with_all = [
        "depth", "summarize", "by", "apparent_size", "inodes", "conditions", "threshold", "sort",
        "limit", "total", "error", "max_dirs", "max_stats", "method",
    ])]
    pub ncdu: bool,

    /// Changes nothing, since other file systems are never entered unless you ask
    #[arg(short = 'x', long, conflicts_with = "cross_mounts")]
    one_file_system: bool,

    #[command(flatten)]
    human_readable: HumanReadableArgs,

    #[command(flatten)]
    pub scope: QueryScopeArgs,
}

/// The values of `--sort`.
#[derive(Clone, Copy, ValueEnum)]
enum DuOrder {
    /// The largest first or, with --inodes, the most inodes first
    #[value(alias = "size", alias = "inodes")]
    Bytes,
    /// The most files first
    Files,
    /// By the keys of the rows, such as their paths
    Name,
}

/// The bound that `--threshold` puts on the bytes or inodes of a row.
#[derive(Clone, Copy)]
enum Threshold {
    AtLeast(u64),
    AtMost(u64),
}

fn parse_threshold(text: &str) -> Result<Threshold> {
    let text = text.trim();
    let Some(size) = text.strip_prefix('-') else {
        return Ok(Threshold::AtLeast(parse_size(text.strip_prefix('+').unwrap_or(text))?));
    };
    let size = parse_size(size)?;
    ensure!(size > 0, "a negative threshold cannot be 0; write it like -10M");
    Ok(Threshold::AtMost(size))
}

impl DuArgs {
    /// Returns the command's plan, which has no conditions, paths or budget yet.
    pub fn to_plan(&self, now: &ZonedDateTime) -> Result<Plan> {
        if self.ncdu {
            return Ok(shorthand::all_entries_plan(ncdu::REQUIRED_COLUMNS));
        }
        ensure!(
            !self.summarize || self.depth.is_none_or(|depth| depth == 0),
            "--summarize means --depth 0; give one or the other"
        );
        let default_depth = if self.summarize { 0 } else { 1 };
        let keys = self.by.clone().unwrap_or_default().with_depth(self.depth, default_depth)?;
        let mut plan = match (self.inodes, self.apparent_size) {
            (true, _) => shorthand::du_inodes_plan(&keys, now),
            (false, true) => shorthand::du_plan(&keys, SizeMeasure::Apparent, now),
            (false, false) => shorthand::du_plan(&keys, SizeMeasure::Allocated, now),
        };

        // The columns are the keys, then the bytes or inodes, and then the files.
        let columns: Vec<Expr> =
            plan.output_columns.iter().map(|output| output.expr.clone()).collect();
        let amount = columns[keys.len()].clone();
        let files = columns[keys.len() + 1].clone();
        match self.sort {
            DuOrder::Bytes => {}
            DuOrder::Files => plan.sort_keys.insert(0, shorthand::descending_sort_key(files)),
            DuOrder::Name => plan.sort_keys = keys.iter().zip(columns).map(sort_by_key).collect(),
        }
        if let Some(grouping) = &mut plan.grouping {
            grouping.having = self.threshold.map(|threshold| threshold.condition_on(amount));
        }
        plan.limit = self.limit;
        Ok(plan)
    }
}

/// Sorts by the value of one key. Ages sort from the newest to the oldest, not by their labels.
fn sort_by_key((key, value): (&DuGroupBy, Expr)) -> SortKey {
    let expr = match key {
        DuGroupBy::Age => shorthand::age_bucket_rank_expr(&value),
        _ => value,
    };
    SortKey { expr, descending: false, nulls_first: false }
}

impl Threshold {
    fn condition_on(self, amount: Expr) -> Expr {
        match self {
            Self::AtLeast(bound) => Expr::call(Op::Ge, [amount, Expr::int(bound.into())]),
            Self::AtMost(bound) => Expr::call(Op::Le, [amount, Expr::int(bound.into())]),
        }
    }
}
