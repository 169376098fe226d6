//! What goes to standard error after an answer: what is missing, and who answered from what.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use jiff::{Timestamp, ZonedDateTime};

use super::cell::format_duration;
use super::{escape_for_terminal, tree_prefixes};
use crate::base::path;
use crate::query::{
    Answer, AnswerRow, AnswerStatus, HopKind, NodeReport, Plan, QueryCost, RouteHop,
    SamplingMethod, Source, Value,
};

/// The most nodes that the last line names in one breath.
const MAX_NAMED_NODES: usize = 8;
/// The most paths, and the most warnings, that the last line spells out.
const MAX_CAVEATS: usize = 3;

pub struct Footer<'a> {
    pub exact: bool,
    pub complete: bool,
    pub nodes: &'a [NodeReport],
    /// For `du` and `growth`: the roots that the rows above them leave out.
    pub nested_roots: BTreeSet<&'a [u8]>,
    pub cost: QueryCost,
    /// If it was asked for. Empty for one who may not see it.
    pub route: Option<&'a [RouteHop]>,
    pub elapsed: Duration,
    /// `None` for the paper's methods, whose intervals fall far short of theirs.
    pub confidence: Option<f64>,
    /// If no figure is an estimate, an answer that is not exact is merely what was read.
    pub has_intervals: bool,
    pub is_local: bool,
    /// Whether all that can make it inexact is the similarity index.
    pub is_by_index: bool,
    pub reads_documents: bool,
    /// For growth: how far back it was asked to count.
    pub period: Option<Duration>,
    pub now: &'a ZonedDateTime,
    /// Advice on likely slips in the question, for JSON. A terminal gets it on standard error instead.
    pub hints: Vec<String>,
}

impl<'a> Footer<'a> {
    /// Of a cluster's answer, with no route.
    pub fn of(answer: &'a Answer, plan: &Plan, began: Instant, now: &'a ZonedDateTime) -> Self {
        let sampling = &plan.budget.sampling;
        Self {
            is_by_index: matches!(&plan.source, Source::NearestFiles(source) if source.is_approximate)
                && !plan.budget.is_limited(),
            exact: answer.exact,
            complete: answer.is_complete(),
            nodes: &answer.nodes,
            nested_roots: answer.nested_roots(),
            cost: answer.cost,
            route: None,
            elapsed: began.elapsed(),
            confidence: (sampling.method == SamplingMethod::Adaptive)
                .then_some(sampling.confidence),
            has_intervals: answer.rows.iter().any(AnswerRow::has_estimate),
            is_local: false,
            reads_documents: matches!(plan.source, Source::XmlElements(_)),
            period: match &plan.source {
                Source::Growth(source) => Some(source.period),
                _ => None,
            },
            now,
            hints: Vec::new(),
        }
    }

    /// A line for each thing that is missing.
    pub fn missing_data_lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for NodeReport { name, status, reason, unreadable, malformed, problems, .. } in self.nodes {
            if let Some(reason) = reason.as_ref().filter(|_| *status != AnswerStatus::Skipped) {
                let what =
                    if *status == AnswerStatus::TimedOut { "timed out" } else { "is unreachable" };
                lines.push(format!("{name} {what}: {}", escape_for_terminal(reason.as_bytes())));
            }
            let place = if self.is_local { String::new() } else { format!("{name}:") };
            for problem in problems {
                let (path, reason) = (
                    escape_for_terminal(&problem.path),
                    escape_for_terminal(problem.reason.as_bytes()),
                );
                lines.push(format!("cannot read {place}{path}: {reason}"));
            }
            let more = unreadable.saturating_add(*malformed).saturating_sub(problems.len() as u64);
            lines.extend((more > 0).then(|| format!("nor {more} more on {name}")));
        }
        lines
    }

    /// Whether a node was ruled out that may have gained a match some time ago.
    pub fn relies_on_old_summaries(&self) -> bool {
        let skipped = self.nodes.iter().filter(|report| report.status == AnswerStatus::Skipped);
        skipped.filter_map(|report| report.catalog_age).any(|it| it.age > Duration::from_secs(3))
    }

    /// The route as a tree, under the node that was asked.
    pub fn route_lines(&self) -> Vec<String> {
        let Some(route) = self.route else { return Vec::new() };
        let Some(first) = route.first() else {
            return vec!["glance: only operators see routes; use sudo".into()];
        };
        let levels = route.iter().map(|hop| hop.level.min(64) as usize + 1);
        let prefixes = tree_prefixes(&[0].into_iter().chain(levels).collect::<Vec<_>>());
        let line =
            |(RouteHop { from, to, kind, nodes, reason, .. }, prefix): (&RouteHop, &String)| {
                let count = if *nodes == 1 { String::new() } else { format!(" ({nodes} nodes)") };
                let what = if from == to { "its own files" } else { to };
                match kind {
                    HopKind::Asked => format!("{prefix}{what}{count}"),
                    _ => format!(
                        "{prefix}{what}{count} {}: {}",
                        kind.name(),
                        escape_for_terminal(reason.as_bytes())
                    ),
                }
            };
        [first.from.clone()].into_iter().chain(route.iter().zip(&prefixes[1..]).map(line)).collect()
    }

    /// The time that lies `period` before the query.
    pub fn time_before_query(&self, period: Duration) -> Option<Timestamp> {
        self.now.timestamp().checked_sub(period).ok()
    }

    /// A sentence for each node or root whose growth counts from another time than was asked.
    pub fn growth_start_notes(&self) -> Vec<String> {
        let Some(asked) = self.period else { return Vec::new() };
        // This is `None` for a period that is about as long as was asked.
        let other_start = |period: Duration| {
            let from =
                self.time_before_query(period).filter(|_| asked.abs_diff(period) > asked / 100)?;
            Some(self.now.time_zone().to_datetime(from).strftime("%Y-%m-%d %H:%M:%S").to_string())
        };
        let mut sentences = Vec::new();
        for report in self.nodes {
            let of_node = report.period.and_then(other_start);
            if report.root_periods.iter().all(|root| other_start(root.period) == of_node) {
                sentences
                    .extend(of_node.map(|from| format!("{} counts from {from}.", report.name)));
                continue;
            }
            for root in &report.root_periods {
                if let Some(from) = other_start(root.period) {
                    sentences.push(format!(
                        "{} counts from {from}.",
                        self.qualified_path(report, &root.path)
                    ));
                }
            }
        }
        sentences
    }

    /// Returns a row of `du` or `growth` with a note of the roots that it leaves out, if it does.
    pub fn annotate(&self, row: &AnswerRow) -> AnswerRow {
        let mut row = row.clone();
        let Some(dir) = row.cells.first().and_then(Value::as_text) else { return row };
        let is_within = |root: &&&[u8]| **root != dir && path::is_within(root, dir);
        let within: Vec<&[u8]> = self.nested_roots.iter().filter(is_within).copied().collect();
        let mut note = match within.len() {
            0 => return row,
            1 => b"  (leaves out the root within it: ".to_vec(),
            _ => b"  (leaves out the roots within it: ".to_vec(),
        };
        note.extend(within[..within.len().min(MAX_CAVEATS)].join(&b", "[..]));
        if within.len() > MAX_CAVEATS {
            note.extend(format!(" and {} more", within.len() - MAX_CAVEATS).bytes());
        }
        row.cells[0] = Value::text([dir, &note, b")"].concat());
        row
    }

    pub fn summary_line(&self) -> String {
        let with = |test: fn(&AnswerStatus) -> bool| -> Vec<&NodeReport> {
            self.nodes.iter().filter(|report| test(&report.status)).collect()
        };
        let (answered, missing) =
            (with(|&it| it == AnswerStatus::Answered), with(|&it| it > AnswerStatus::Skipped));
        let who = match (self.is_local, self.nodes.len()) {
            (true, _) => "This machine alone".into(),
            (_, 1) if missing.is_empty() => format!("1 of 1 node ({})", list_node_names(&answered)),
            (_, all) if answered.is_empty() => format!("0 of {all} nodes"),
            (_, all) => {
                format!("{} of {all} nodes ({})", answered.len(), list_node_names(&answered))
            }
        };
        let trust = match (self.exact, self.has_intervals) {
            (true, _) if self.complete => "exact".into(),
            (true, _) => "partial, though nothing was sampled".into(),
            _ if self.is_by_index => "by index, which may miss a few that --exact finds".into(),
            (_, true) => match self.confidence {
                Some(level) => {
                    format!("estimated with {}% confidence", (level * 1e6).round() / 1e4)
                }
                None => "estimated by a --method whose intervals often miss".into(),
            },
            (_, false) => "partial, since not everything was read".into(),
        };
        let took = format_duration(self.elapsed.as_secs_f64());
        let oldest = answered.iter().filter_map(|report| Some(report.catalog_age?.age)).max();
        let (read, age) = (
            format_directory_count(self.cost.dirs_read),
            oldest.map(|age| format_duration(age.as_secs_f64())),
        );
        let mut line = match age {
            None => format!("{who}, read live just now: {trust}, from {read} in {took}."),
            Some(age) if self.cost.dirs_read == 0 => {
                format!("{who}, from catalogs at most {age} old: {trust}, in {took}.")
            }
            Some(age) => format!(
                "{who}, from catalogs at most {age} old and {read} read live: {trust}, in {took}."
            ),
        };
        let skipped = with(|&it| it == AnswerStatus::Skipped);
        let ages = skipped.iter().filter_map(|report| Some(report.catalog_age?.age));
        if let Some(oldest) = ages.clone().max() {
            let (count, age) = (ages.count(), format_duration(oldest.as_secs_f64()));
            line += &format!(" Summaries at most {age} old rule out {count}.");
        }
        let other_starts = self.growth_start_notes();
        for sentence in other_starts.iter().take(MAX_NAMED_NODES) {
            line += &format!(" {sentence}");
        }
        if other_starts.len() > MAX_NAMED_NODES {
            line += &format!(" --json has {} more starts.", other_starts.len() - MAX_NAMED_NODES);
        }
        if !self.nested_roots.is_empty() {
            line += match self.is_local {
                true => " A row leaves out each PATH within it that is on another file system.",
                false => {
                    " A root's row leaves out the roots within it; give it alone as PATH to include them."
                }
            };
        }
        let sharers: Vec<_> =
            self.nodes.iter().filter(|report| !report.deferred.is_empty()).collect();
        if !sharers.is_empty() {
            line +=
                &format!(" What {} shares with others is counted once.", list_node_names(&sharers));
        }
        let unreadable: u64 =
            self.nodes.iter().fold(0, |sum, report| report.unreadable.saturating_add(sum));
        let mut gaps = Vec::from_iter(missing_nodes(self.nodes));
        let unread = if self.reads_documents {
            format!("{unreadable} files or directories")
        } else {
            format_directory_count(unreadable)
        };
        gaps.extend((unreadable > 0).then(|| format!("{unread} that could not be read")));
        if !gaps.is_empty() {
            line += &format!(" Missing: {}.", gaps.join(", and "));
        }
        for caveat in self.caveats() {
            line += &format!(" {caveat}");
        }
        line
    }

    /// Sentences that qualify the answer although it may be complete. Every format prints them.
    pub fn caveats(&self) -> Vec<String> {
        let mut sentences = Vec::from_iter(self.not_entered_sentence());
        let warnings: BTreeSet<&String> =
            self.nodes.iter().flat_map(|report| &report.warnings).collect();
        for warning in warnings.iter().take(MAX_CAVEATS) {
            sentences.push(format!(
                "Warning: {}.",
                escape_for_terminal(warning.trim_end_matches('.').as_bytes())
            ));
        }
        if warnings.len() > MAX_CAVEATS {
            sentences.push(format!("--json has all {} warnings.", warnings.len()));
        }
        sentences
    }

    /// Counts the mounts and snapshots that were left out, and says how to include them.
    fn not_entered_sentence(&self) -> Option<String> {
        let mut count: u64 = 0;
        let mut named = Vec::new();
        for report in self.nodes {
            count = count.saturating_add(report.not_entered.len() as u64);
            count = count.saturating_add(report.not_entered_unnamed);
            for place in report.not_entered.iter().take(MAX_CAVEATS - named.len()) {
                named.push(self.qualified_path(report, &place.path));
            }
        }
        let what = match count {
            0 => return None,
            1 => "1 mount or snapshot".into(),
            _ => format!("{count} mounts or snapshots"),
        };
        let more = count - named.len() as u64;
        if more > 0 {
            named.push(format!("{more} more that --json lists"));
        }
        let remedy = match self.is_local {
            true => "give it as PATH, or for a local disk pass --cross-mounts",
            false => {
                "give it as PATH, add it as a root, or for a local disk start its node with --cross-mounts"
            }
        };
        Some(format!("Not entered: {what} ({}); to include one, {remedy}.", named.join(", ")))
    }

    /// A path as the user would write it: with its node, unless the query is local.
    fn qualified_path(&self, report: &NodeReport, path: &[u8]) -> String {
        match self.is_local {
            true => escape_for_terminal(path),
            false => format!("{}:{}", report.name, escape_for_terminal(path)),
        }
    }
}

/// Names the nodes that an answer lacks, if it lacks any.
pub fn missing_nodes(reports: &[NodeReport]) -> Option<String> {
    let missing: Vec<&NodeReport> = reports.iter().filter(|report| report.is_missing()).collect();
    (!missing.is_empty()).then(|| list_node_names(&missing))
}

fn format_directory_count(count: u64) -> String {
    format!("{count} {}", if count == 1 { "directory" } else { "directories" })
}

fn list_node_names(reports: &[&NodeReport]) -> String {
    let named: Vec<&str> =
        reports.iter().take(MAX_NAMED_NODES).map(|report| &*report.name).collect();
    match reports.len() - named.len() {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::{Partial, PathProblem, shorthand};

    #[test]
    fn the_last_line_counts_what_was_not_entered_and_says_how_to_include_it() {
        let plan = shorthand::all_entries([]);
        let mut partial = Partial::new(&plan);
        for paths in [["/e", "/b\n", "/a"], ["/a", "/d", "/c"]] {
            let mut report = NodeReport::answered("alpha");
            for path in paths {
                report.add_not_entered(PathProblem { path: path.into(), reason: "a mount".into() });
            }
            report.add_warning("It may count twice.".into());
            partial.add_report(report);
        }
        let answer = Answer::new(partial, &plan).unwrap();
        let now = ZonedDateTime::now();

        let footer = Footer::of(&answer, &plan, Instant::now(), &now);

        assert!(footer.exact && footer.complete);
        let ending = "Not entered: 5 mounts or snapshots (alpha:/a, alpha:/b\\x0a, alpha:/c, 2 more \
            that --json lists); to include one, give it as PATH, add it as a root, or for a local \
            disk start its node with --cross-mounts. Warning: It may count twice.";
        assert!(footer.summary_line().ends_with(ending), "{}", footer.summary_line());
    }
}
