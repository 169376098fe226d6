//! Says how exact a screen is: briefly in the line under its rows, and in full on request.

use std::time::Duration;

use itertools::Itertools;
use ratatui::style::{Color, Style};
use ratatui::text::{Line, Span};

use super::appearance::Appearance;
use super::text::{cut_end, visible};
use crate::base::units::count_of;
use crate::frontend::cli::browse::listing::Coverage;
use crate::frontend::cli::browse::state::Browser;
use crate::frontend::output::{format_duration, format_missing_node_names};
use crate::query::{AnswerStatus, NodeReport};

/// The one word that sums up a screen's exactness, and the sentence that follows it.
struct Status {
    word: &'static str,
    color: Color,
    sentence: String,
}

pub fn status_line(
    browser: &Browser,
    appearance: &Appearance,
    loading_time: Option<Duration>,
    width: usize,
) -> Line<'static> {
    let page = browser.page();
    let coverage = page.listing.as_ref().map(|listing| &listing.coverage);
    let Status { word, color, sentence } = match (loading_time, coverage) {
        (Some(time), _) => loading_status(coverage, time),
        (None, Some(coverage)) if page.error.is_none() => {
            final_status(coverage, browser.is_local, appearance, width)
        }
        (None, _) => {
            Status { word: "No answer", color: Color::Red, sentence: "r tries again".into() }
        }
    };
    Line::from(vec![
        Span::styled(format!(" {word}: "), appearance.colored(color).bold()),
        Span::styled(cut_end(&sentence, sentence_width(word, width)), Style::new()),
    ])
}

/// Returns the room that is left on the status line after its first word and a colon.
fn sentence_width(word: &str, line_width: usize) -> usize {
    line_width.saturating_sub(word.len() + 3)
}

fn loading_status(coverage: Option<&Coverage>, time: Duration) -> Status {
    let seconds = time.as_secs();
    let Some(estimate) = coverage.filter(|coverage| !coverage.is_exact) else {
        let old_rows = if coverage.is_some() { "; these rows are from before" } else { "" };
        let sentence = format!("no answer yet after {seconds} s{old_rows}");
        return Status { word: "Reading", color: Color::Yellow, sentence };
    };
    let mut sentence = format!("still reading after {seconds} s");
    if let Some(names) = format_missing_node_names(&estimate.node_reports) {
        sentence += &format!("; not counted so far: {}", visible(names.as_bytes()));
    }
    let cost = estimate.cost;
    if cost.sampling_entries_expected > 0 {
        let done = cost.sampling_entries_done as f64 / cost.sampling_entries_expected as f64;
        let directories = count_of(cost.dirs_read, "directory", "directories");
        sentence += &format!("; {directories} read, about {:.0}%", done.min(0.99) * 100.0);
    }
    Status { word: "Estimate", color: Color::Yellow, sentence }
}

fn final_status(
    coverage: &Coverage,
    is_local: bool,
    appearance: &Appearance,
    width: usize,
) -> Status {
    let reports = &coverage.node_reports;
    let mut clauses = Vec::new();
    if let Some(names) = format_missing_node_names(reports) {
        clauses.push(format!("no answer from {}", visible(names.as_bytes())));
    }
    let sum =
        |count: fn(&NodeReport) -> u64| reports.iter().map(count).fold(0, u64::saturating_add);
    let unreadable_count = sum(|report| report.unreadable_dir_count);
    if unreadable_count > 0 {
        clauses.push(count_of(unreadable_count, "path unreadable", "paths unreadable"));
    }
    let mount_count = sum(|report| {
        report.unlisted_skipped_mount_count.saturating_add(report.skipped_mounts.len() as u64)
    });
    if mount_count > 0 {
        clauses.push(count_of(mount_count, "mount not entered", "mounts not entered"));
    }
    let warning_count = sum(|report| report.warnings.len() as u64);
    if warning_count > 0 {
        clauses.push(count_of(warning_count, "warning", "warnings"));
    }
    let other_periods = reports.iter().flat_map(|report| other_growth_periods(coverage, report));
    if let Some(shortest) = other_periods.map(|(_, period)| period).min() {
        clauses.push(format!("history covers {}", format_duration(shortest.as_secs_f64())));
    }
    if let Some(last) = clauses.last_mut() {
        *last += " (press !)";
    }

    let (word, color) = match (coverage.is_complete(), coverage.is_exact) {
        (false, _) => ("Incomplete", Color::Red),
        (true, false) => ("Estimate", Color::Yellow),
        (true, true) => ("Exact", Color::Green),
    };
    let sources = describe_sources(coverage, is_local, appearance);
    if clauses.is_empty() {
        return Status { word, color, sentence: sources };
    }
    // If there is no room for both, the gaps matter more, and `!` shows the sources.
    let gaps = clauses.join("; ");
    let brief_sources = if is_local { "this machine".into() } else { count_of_nodes(reports) };
    let fits = |sentence: &String| sentence.len() <= sentence_width(word, width);
    let with_sources = [sources, brief_sources].map(|sources| format!("{gaps}; {sources}"));
    let sentence = with_sources.into_iter().find(fits).unwrap_or(gaps);
    Status { word, color, sentence }
}

/// Says how many of the nodes are not missing, as in `2 of 3 nodes`.
fn count_of_nodes(reports: &[NodeReport]) -> String {
    let present_count = reports.iter().filter(|report| !report.is_missing()).count();
    format!("{present_count} of {}", count_of(reports.len() as u64, "node", "nodes"))
}

/// Says who answered, when, and whether from catalogs.
pub fn describe_sources(coverage: &Coverage, is_local: bool, appearance: &Appearance) -> String {
    let time = appearance.time_of_day(coverage.read_at);
    if is_local {
        return format!("this machine, read at {time}");
    }
    let reports = &coverage.node_reports;
    let nodes = count_of_nodes(reports);
    match reports.iter().filter_map(|report| Some(report.catalog_age?.age)).max() {
        Some(age) => {
            let age = format_duration(age.as_secs_f64());
            format!("{nodes} at {time}, from catalogs at most {age} old")
        }
        None => format!("{nodes}, read live at {time}"),
    }
}

/// Returns the paths of a node whose growth is counted over another period than was asked for, each
/// with that period. A difference of up to 1% is ignored.
fn other_growth_periods<'a>(
    coverage: &Coverage,
    report: &'a NodeReport,
) -> impl Iterator<Item = (&'a [u8], Duration)> + use<'a> {
    let requested = coverage.growth_period;
    let periods = report.root_growth_periods.iter().map(|root| (&root.path[..], root.period));
    periods.filter(move |&(_, period)| {
        requested.is_some_and(|requested| requested.abs_diff(period) > requested / 100)
    })
}

/// A list of one kind of gap, under its heading.
pub struct Section {
    pub heading: &'static str,
    pub items: Vec<String>,
}

/// Returns everything that qualifies a listing, in sections that are not empty.
pub fn sections_about_gaps(coverage: &Coverage, is_local: bool) -> Vec<Section> {
    let mut nodes = Vec::new();
    let mut unreadable = Vec::new();
    let mut mounts = Vec::new();
    let mut notes = Vec::new();
    for report in &coverage.node_reports {
        let name = visible(report.node_name.as_bytes());
        let prefix = if is_local { String::new() } else { format!("{name}:") };
        let about = |path: &[u8], words: &str| {
            format!("{prefix}{}: {}", visible(path), visible(words.as_bytes()))
        };
        if report.is_missing() {
            let what = match report.status {
                AnswerStatus::TimedOut => "has not answered in time",
                _ => "is unreachable",
            };
            let reason = report.no_answer_reason.as_deref().unwrap_or("no reason is known");
            nodes.push(format!("{name} {what}: {}", visible(reason.as_bytes())));
        }

        let problems = &report.listed_path_problems;
        unreadable.extend(problems.iter().map(|problem| about(&problem.path, &problem.reason)));
        let unlisted_count = report.unreadable_dir_count.saturating_sub(problems.len() as u64);
        if unlisted_count > 0 {
            unreadable.push(format!("and {unlisted_count} more on {name}"));
        }

        mounts.extend(report.skipped_mounts.iter().map(|mount| about(&mount.path, &mount.reason)));
        if report.unlisted_skipped_mount_count > 0 {
            mounts.push(format!("and {} more on {name}", report.unlisted_skipped_mount_count));
        }

        for (path, period) in other_growth_periods(coverage, report) {
            let period = format_duration(period.as_secs_f64());
            notes.push(about(path, &format!("its growth is counted over the last {period}")));
        }
        for path in &report.paths_left_to_other_nodes {
            notes.push(about(path, "it is shared, and another node counts it"));
        }
        notes.extend(report.warnings.iter().map(|warning| visible(warning.as_bytes())));
    }
    let unexplained = coverage.unexplained_detail.as_deref().map(visible);
    let sections = [
        Section { heading: "Nodes that did not answer", items: nodes },
        Section { heading: "Paths that could not be read", items: unreadable },
        Section { heading: "Mounts and snapshots that were not entered", items: mounts },
        Section { heading: "Space that is unexplained", items: Vec::from_iter(unexplained) },
        Section { heading: "Notes", items: notes.into_iter().unique().collect() },
    ];
    sections.into_iter().filter(|section| !section.items.is_empty()).collect()
}
