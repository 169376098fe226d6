//! The text that follows the rows of an answer on standard error. It says which nodes answered, how
//! old and how exact their data is, and what is missing.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use jiff::{Timestamp, ZonedDateTime};

use super::cell::{format_duration, format_time};
use super::escape::escape_for_terminal;
use super::tree::tree_prefixes;
use crate::base::path;
use crate::base::units::count_of;
use crate::query::{
    Answer, AnswerRow, AnswerStatus, FanOutHop, HopOutcome, NodeReport, Plan, QueryCost,
    SamplingMethod, Source, Value,
};

/// The most nodes that the summary line names in one list. It only counts the rest.
const MAX_NAMED_NODES: usize = 8;
/// The most paths, and the most warnings, that the summary line spells out.
const MAX_LISTED_PATHS_OR_WARNINGS: usize = 3;
/// A node that was skipped based on a summary older than this may since have gained a match.
const STALE_SUMMARY_THRESHOLD: Duration = Duration::from_secs(3);

/// Everything about the answer to a query other than its rows.
pub struct Footer<'a> {
    /// Whether the answer involves no sampling and no approximate index.
    pub is_exact: bool,
    /// Whether every node answered and could read all its files.
    pub is_complete: bool,
    pub node_reports: &'a [NodeReport],
    /// For `du` and `growth`: the roots that lie inside other roots, whose rows leave them out.
    pub roots_inside_other_roots: BTreeSet<&'a [u8]>,
    /// Whether the totals of those roots are numbers of inodes, and not of bytes.
    pub counts_inodes: bool,
    pub cost: QueryCost,
    /// The route that the query took, if `--explain` was given. It is empty unless the user is an
    /// operator.
    pub fan_out_hops: Option<&'a [FanOutHop]>,
    pub elapsed: Duration,
    /// The confidence level of the intervals. It is `None` for the breadth-first and descent
    /// sampling methods, which only reproduce published research, and whose intervals hold the true
    /// value far less often than the level says.
    pub confidence: Option<f64>,
    /// Whether any figure is an estimate. If none is, an inexact answer is just the part that was read.
    pub has_confidence_intervals: bool,
    /// Whether the query read this machine directly, with no node.
    pub ran_without_daemon: bool,
    /// Whether the approximate similarity index is the only thing that can make the answer inexact.
    pub is_inexact_only_from_similarity_index: bool,
    /// Whether the query searched inside XML documents.
    pub reads_xml_documents: bool,
    /// Whether the rows are records such as file systems, which do not come from a walk.
    pub lists_records: bool,
    /// For `growth`: how far back the user asked it to count.
    pub growth_period: Option<Duration>,
    pub query_start_time: &'a ZonedDateTime,
    /// Advice about likely mistakes in the query, for the HTTP API's JSON. The command line prints
    /// such advice to standard error instead.
    pub query_mistake_hints: Vec<String>,
}

impl<'a> Footer<'a> {
    /// Returns the footer for an answer that came from a cluster. It has no route and no hints.
    pub fn new(
        answer: &'a Answer,
        plan: &Plan,
        started_at: Instant,
        now: &'a ZonedDateTime,
    ) -> Self {
        let sampling = &plan.budget.sampling;
        let uses_index = matches!(&plan.source, Source::NearestFiles(source) if source.allows_approximate_search);
        let growth_period = match &plan.source {
            Source::Growth(source) => Some(source.lookback_period),
            _ => None,
        };
        Self {
            is_inexact_only_from_similarity_index: uses_index && !plan.budget.is_limited(),
            is_exact: answer.is_exact,
            is_complete: answer.is_complete(),
            node_reports: &answer.node_reports,
            roots_inside_other_roots: answer.nested_roots(),
            counts_inodes: plan.output_columns.iter().any(|output| output.name == "inodes"),
            cost: answer.cost,
            fan_out_hops: None,
            elapsed: started_at.elapsed(),
            confidence: (sampling.method == SamplingMethod::Adaptive)
                .then_some(sampling.confidence),
            has_confidence_intervals: answer.rows.iter().any(AnswerRow::has_estimate),
            ran_without_daemon: false,
            reads_xml_documents: matches!(plan.source, Source::XmlElements(_)),
            lists_records: plan.source.yields_records(),
            growth_period,
            query_start_time: now,
            query_mistake_hints: Vec::new(),
        }
    }

    /// Returns a line for each node that did not answer, and for each path that could not be read.
    pub fn missing_data_lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for report in self.node_reports {
            let name = &report.node_name;
            if let Some(reason) = &report.no_answer_reason
                && report.status != AnswerStatus::Skipped
            {
                let what = match report.status {
                    AnswerStatus::TimedOut => "timed out",
                    _ => "is unreachable",
                };
                lines.push(format!("{name} {what}: {}", escape_for_terminal(reason.as_bytes())));
            }
            for problem in &report.listed_path_problems {
                let path = self.node_qualified_path(report, &problem.path);
                let reason = escape_for_terminal(problem.reason.as_bytes());
                lines.push(format!("cannot read {path}: {reason}"));
            }
            let problem_count =
                report.unreadable_dir_count.saturating_add(report.malformed_xml_count);
            let unlisted_count =
                problem_count.saturating_sub(report.listed_path_problems.len() as u64);
            if unlisted_count > 0 {
                lines.push(format!("nor {unlisted_count} more on {name}"));
            }
        }
        lines
    }

    fn nodes_with_status(&self, status: AnswerStatus) -> Vec<&NodeReport> {
        self.node_reports.iter().filter(|report| report.status == status).collect()
    }

    /// Returns the age of each summary because of which a node was skipped.
    fn summary_ages_of_skipped_nodes(&self) -> Vec<Duration> {
        let skipped = self.nodes_with_status(AnswerStatus::Skipped);
        skipped.iter().filter_map(|report| Some(report.catalog_age?.age)).collect()
    }

    /// Returns whether a node was skipped based on a summary that may be out of date.
    pub fn skipped_nodes_on_stale_summaries(&self) -> bool {
        self.summary_ages_of_skipped_nodes().iter().any(|&age| age > STALE_SUMMARY_THRESHOLD)
    }

    /// Draws the route for `--explain` as a tree, with the node that the user asked at the top.
    pub fn fan_out_tree_lines(&self) -> Vec<String> {
        let Some(route) = self.fan_out_hops else { return Vec::new() };
        let Some(first) = route.first() else {
            return vec!["glance: only operators see routes; use sudo".into()];
        };
        let mut levels = vec![0];
        levels.extend(route.iter().map(|hop| hop.hops_from_coordinator.min(64) as usize + 1));
        let prefixes = tree_prefixes(&levels);
        let mut lines = vec![first.from.clone()];
        for (hop, prefix) in route.iter().zip(&prefixes[1..]) {
            let target = if hop.from == hop.to { "its own files" } else { &hop.to };
            let mut line = format!("{prefix}{target}");
            if hop.branch_node_count != 1 {
                line += &format!(" ({} nodes)", hop.branch_node_count);
            }
            if !matches!(hop.outcome, HopOutcome::Asked) {
                line += &format!(
                    " {}: {}",
                    hop.outcome.name(),
                    escape_for_terminal(hop.skip_or_failure_reason.as_bytes())
                );
            }
            lines.push(line);
        }
        lines
    }

    /// Returns the time that lies `period` before the start of the query.
    pub fn time_before_query(&self, period: Duration) -> Option<Timestamp> {
        self.query_start_time.timestamp().checked_sub(period).ok()
    }

    /// Returns a sentence for each node or root whose growth is counted from another time than the
    /// user asked for, which happens when its history has nothing for that time.
    pub fn growth_start_mismatch_notes(&self) -> Vec<String> {
        let Some(requested) = self.growth_period else { return Vec::new() };
        let start_if_different = |period: Duration| {
            // A difference of up to 1% is not worth a note.
            if requested.abs_diff(period) <= requested / 100 {
                return None;
            }
            Some(format_time(self.time_before_query(period)?, self.query_start_time.time_zone()))
        };
        let mut notes = Vec::new();
        for report in self.node_reports {
            let node_start = report.longest_growth_period.and_then(start_if_different);
            if report
                .root_growth_periods
                .iter()
                .all(|root| start_if_different(root.period) == node_start)
            {
                if let Some(start) = node_start {
                    notes.push(format!("{} counts from {start}.", report.node_name));
                }
                continue;
            }
            for root in &report.root_growth_periods {
                if let Some(start) = start_if_different(root.period) {
                    let root = self.node_qualified_path(report, &root.path);
                    notes.push(format!("{root} counts from {start}."));
                }
            }
        }
        notes
    }

    /// Returns a copy of a row of `du` or `growth`. If the row's total leaves out roots that lie
    /// within its directory, a note that names them is appended to its path.
    pub fn annotate_row_with_omitted_roots(
        &self,
        row: &AnswerRow,
        path_column: usize,
    ) -> AnswerRow {
        let mut row = row.clone();
        let Some(dir) = row.cells.get(path_column).and_then(Value::as_text) else { return row };
        let is_nested = |root: &&[u8]| *root != dir && path::is_within(root, dir);
        let nested: Vec<&[u8]> =
            self.roots_inside_other_roots.iter().copied().filter(is_nested).collect();
        let mut note = match nested.len() {
            0 => return row,
            1 => b"  (leaves out the root within it: ".to_vec(),
            _ => b"  (leaves out the roots within it: ".to_vec(),
        };
        note.extend(nested[..nested.len().min(MAX_LISTED_PATHS_OR_WARNINGS)].join(&b", "[..]));
        if nested.len() > MAX_LISTED_PATHS_OR_WARNINGS {
            note.extend(
                format!(" and {} more", nested.len() - MAX_LISTED_PATHS_OR_WARNINGS).bytes(),
            );
        }
        row.cells[path_column] = Value::text([dir, &note, b")"].concat());
        row
    }

    /// Returns the last line of the output: who answered, from what, and all that qualifies the answer.
    pub fn summary_line(&self) -> String {
        let mut sentences = vec![self.describe_responders_and_freshness()];
        let summary_ages = self.summary_ages_of_skipped_nodes();
        if let Some(oldest) = summary_ages.iter().max() {
            let age = format_duration(oldest.as_secs_f64());
            sentences.push(format!("Summaries at most {age} old rule out {}.", summary_ages.len()));
        }
        let growth_notes = self.growth_start_mismatch_notes();
        sentences.extend(growth_notes.iter().take(MAX_NAMED_NODES).cloned());
        if growth_notes.len() > MAX_NAMED_NODES {
            sentences
                .push(format!("--json has {} more starts.", growth_notes.len() - MAX_NAMED_NODES));
        }
        if !self.roots_inside_other_roots.is_empty() {
            let sentence = if self.ran_without_daemon {
                "A row leaves out each PATH within it that is on another file system."
            } else {
                "A root's row leaves out the roots within it; give it alone as PATH to include them."
            };
            sentences.push(sentence.into());
        }
        let sharing: Vec<_> = self
            .node_reports
            .iter()
            .filter(|report| !report.paths_left_to_other_nodes.is_empty())
            .collect();
        if !sharing.is_empty() {
            let names = format_node_names(&sharing);
            let verb = if sharing.len() == 1 { "shares" } else { "share" };
            sentences.push(format!("What {names} {verb} with others is counted once."));
        }
        sentences.extend(self.describe_missing_data());
        sentences.extend(self.skipped_mount_and_warning_sentences());
        sentences.join(" ")
    }

    /// Returns the first sentence of the summary line, which says who answered, whether from
    /// catalogs or from the file system, how exactly and how quickly.
    fn describe_responders_and_freshness(&self) -> String {
        let answered = self.nodes_with_status(AnswerStatus::Answered);
        let is_any_missing =
            self.node_reports.iter().any(|report| report.status > AnswerStatus::Skipped);
        let who = match self.node_reports.len() {
            _ if self.ran_without_daemon => "This machine alone".into(),
            1 if !is_any_missing => format!("1 of 1 node ({})", format_node_names(&answered)),
            total if answered.is_empty() => format!("0 of {total} nodes"),
            total => {
                format!("{} of {total} nodes ({})", answered.len(), format_node_names(&answered))
            }
        };
        let exactness = self.describe_exactness();
        let took = format_duration(self.elapsed.as_secs_f64());
        let read = format_directory_count(self.cost.dirs_read);
        let oldest_catalog =
            answered.iter().filter_map(|report| Some(report.catalog_age?.age)).max();
        match oldest_catalog.map(|age| format_duration(age.as_secs_f64())) {
            None if self.lists_records && self.cost.dirs_read == 0 => {
                format!("{who}, read live just now: {exactness}, in {took}.")
            }
            None => format!("{who}, read live just now: {exactness}, from {read} in {took}."),
            Some(age) if self.cost.dirs_read == 0 => {
                format!("{who}, from catalogs at most {age} old: {exactness}, in {took}.")
            }
            Some(age) => format!(
                "{who}, from catalogs at most {age} old and {read} read live: {exactness}, in {took}."
            ),
        }
    }

    fn describe_exactness(&self) -> String {
        match (self.is_exact, self.has_confidence_intervals) {
            (true, _) if self.is_complete => "exact".into(),
            (true, _) => "partial, though nothing was sampled".into(),
            _ if self.is_inexact_only_from_similarity_index => {
                "by index, which may miss a few that --exact finds".into()
            }
            (_, true) => match self.confidence {
                Some(level) => {
                    format!("estimated with {}% confidence", (level * 1e6).round() / 1e4)
                }
                None => "estimated by a --method whose intervals often miss".into(),
            },
            (_, false) => "partial, since not everything was read".into(),
        }
    }

    /// Returns a sentence that names the missing nodes and counts the unreadable paths, if any.
    fn describe_missing_data(&self) -> Option<String> {
        let mut missing = Vec::from_iter(format_missing_node_names(self.node_reports));
        let unreadable_count = self
            .node_reports
            .iter()
            .map(|report| report.unreadable_dir_count)
            .fold(0, u64::saturating_add);
        if unreadable_count > 0 {
            let unreadable = if self.reads_xml_documents {
                format!("{unreadable_count} files or directories")
            } else if self.lists_records {
                count_of(unreadable_count, "path", "paths")
            } else {
                format_directory_count(unreadable_count)
            };
            missing.push(format!("{unreadable} that could not be read"));
        }
        (!missing.is_empty()).then(|| format!("Missing: {}.", missing.join(", and ")))
    }

    /// Returns the sentences that qualify even a complete answer: skipped mounts and the nodes'
    /// warnings. They are printed for every output format.
    pub fn skipped_mount_and_warning_sentences(&self) -> Vec<String> {
        let mut sentences = Vec::from_iter(self.describe_skipped_mounts());
        let warnings: BTreeSet<&String> =
            self.node_reports.iter().flat_map(|report| &report.warnings).collect();
        for warning in warnings.iter().take(MAX_LISTED_PATHS_OR_WARNINGS) {
            let warning = escape_for_terminal(warning.trim_end_matches('.').as_bytes());
            sentences.push(format!("Warning: {warning}."));
        }
        if warnings.len() > MAX_LISTED_PATHS_OR_WARNINGS {
            sentences.push(format!("--json has all {} warnings.", warnings.len()));
        }
        sentences
    }

    /// Counts the mounts and snapshots that the walk did not enter, and says how to include them.
    fn describe_skipped_mounts(&self) -> Option<String> {
        let mut count: u64 = 0;
        let mut named = Vec::new();
        for report in self.node_reports {
            count = count.saturating_add(report.skipped_mounts.len() as u64);
            count = count.saturating_add(report.unlisted_skipped_mount_count);
            for mount in
                report.skipped_mounts.iter().take(MAX_LISTED_PATHS_OR_WARNINGS - named.len())
            {
                named.push(self.node_qualified_path(report, &mount.path));
            }
        }
        let what = match count {
            0 => return None,
            1 => "1 mount or snapshot".into(),
            _ => format!("{count} mounts or snapshots"),
        };
        let unnamed_count = count - named.len() as u64;
        if unnamed_count > 0 {
            named.push(format!("{unnamed_count} more that --json lists"));
        }
        let remedy = if self.ran_without_daemon {
            "give it as PATH, or for a local disk pass --cross-mounts"
        } else {
            "give it as PATH, add it as a root, or for a local disk start its node with --cross-mounts"
        };
        Some(format!("Not entered: {what} ({}); to include one, {remedy}.", named.join(", ")))
    }

    /// Returns `node:path`, or the path alone if the query is local.
    fn node_qualified_path(&self, report: &NodeReport, path: &[u8]) -> String {
        let path = escape_for_terminal(path);
        if self.ran_without_daemon { path } else { format!("{}:{path}", report.node_name) }
    }
}

/// Lists the nodes that are missing from an answer, or returns `None` if none is.
pub fn format_missing_node_names(reports: &[NodeReport]) -> Option<String> {
    let missing: Vec<&NodeReport> = reports.iter().filter(|report| report.is_missing()).collect();
    (!missing.is_empty()).then(|| format_node_names(&missing))
}

fn format_directory_count(count: u64) -> String {
    count_of(count, "directory", "directories")
}

fn format_node_names(reports: &[&NodeReport]) -> String {
    let named: Vec<&str> =
        reports.iter().take(MAX_NAMED_NODES).map(|report| &*report.node_name).collect();
    match reports.len() - named.len() {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::{PartialResult, PathProblem, shorthand};

    #[test]
    fn the_summary_line_counts_what_was_not_entered_and_says_how_to_include_it() {
        let plan = shorthand::all_entries_plan([]);
        let mut partial = PartialResult::new(&plan);
        for paths in [["/e", "/b\n", "/a"], ["/a", "/d", "/c"]] {
            let mut report = NodeReport::for_answering_node("alpha");
            for path in paths {
                report
                    .add_skipped_mount(PathProblem { path: path.into(), reason: "a mount".into() });
            }
            report.add_warning("It may count twice.".into());
            partial.add_node_report(report);
        }
        let answer = Answer::new(partial, &plan).unwrap();
        let now = ZonedDateTime::now();

        let footer = Footer::new(&answer, &plan, Instant::now(), &now);

        assert!(footer.is_exact && footer.is_complete);
        let ending = "Not entered: 5 mounts or snapshots (alpha:/a, alpha:/b\\x0a, alpha:/c, 2 more \
            that --json lists); to include one, give it as PATH, add it as a root, or for a local \
            disk start its node with --cross-mounts. Warning: It may count twice.";
        assert!(footer.summary_line().ends_with(ending), "{}", footer.summary_line());
    }
}
