//! Writes an answer as one JSON object, row by row as the rows arrive.
//!
//! The closing brace is only written once the answer has ended, so output that an error cut short
//! is not valid JSON and cannot be mistaken for a whole answer.

use std::io::{self, Write};
use std::time::Duration;

use serde_json::json;

use super::cell::{MachineReadableValue, to_machine_readable_value};
use super::escape::{EscapeTarget, escape, is_unsafe_on_terminal};
use super::footer::Footer;
use super::row_writer::{ColumnHeading, OutputRow, RowWriter};
use crate::query::{
    AnswerStatus, CatalogAge, FanOutHop, NodeReport, PathProblem, RootGrowthPeriod, Value,
    ValueType,
};

pub struct JsonWriter {
    headings: Vec<ColumnHeading>,
    row_count: usize,
    /// The encoded intervals of each row, which are written after all rows. An entry is empty for a
    /// row with no estimate, and the list ends at the last row that has one.
    encoded_intervals_by_row: Vec<Vec<u8>>,
}

impl JsonWriter {
    pub fn new(headings: Vec<ColumnHeading>) -> Self {
        Self { headings, row_count: 0, encoded_intervals_by_row: Vec::new() }
    }

    /// Writes everything that comes before the first row.
    fn write_header(&self, out: &mut dyn Write) -> io::Result<()> {
        let names: Vec<_> =
            self.headings.iter().map(|heading| escaped_string(heading.name.as_bytes())).collect();
        let types: Vec<_> =
            self.headings.iter().map(|heading| type_name(heading.value_type)).collect();
        out.write_all(b"{\n  \"columns\": ")?;
        write_json(out, &names)?;
        out.write_all(b",\n  \"types\": ")?;
        write_json(out, &types)?;
        out.write_all(b",\n  \"rows\": [")
    }

    /// Writes an array with one item for each column. `write_item` gets the column's index and type.
    fn write_row_array(
        &self,
        out: &mut dyn Write,
        mut write_item: impl FnMut(&mut dyn Write, usize, ValueType) -> io::Result<()>,
    ) -> io::Result<()> {
        for (column, heading) in self.headings.iter().enumerate() {
            out.write_all(if column == 0 { b"[" } else { b"," })?;
            write_item(out, column, heading.value_type)?;
        }
        out.write_all(b"]")
    }

    /// Returns an array that has `[low, high]` for each estimated cell, and `null` for the others.
    fn encode_intervals(&self, row: OutputRow<'_>) -> io::Result<Vec<u8>> {
        let mut encoded = Vec::new();
        self.write_row_array(&mut encoded, |out, column, value_type| {
            let Some(interval) = row.interval(column) else { return out.write_all(b"null") };
            out.write_all(b"[")?;
            write_value(out, &interval.low, value_type)?;
            out.write_all(b",")?;
            write_value(out, &interval.high, value_type)?;
            out.write_all(b"]")
        })?;
        Ok(encoded)
    }

    fn write_intervals(&self, out: &mut dyn Write) -> io::Result<()> {
        let all_null =
            self.encode_intervals(OutputRow { cells: &[], confidence_intervals: &[] })?;
        out.write_all(b"[")?;
        for index in 0..self.row_count {
            let encoded =
                self.encoded_intervals_by_row.get(index).filter(|encoded| !encoded.is_empty());
            out.write_all(item_separator(index))?;
            out.write_all(encoded.unwrap_or(&all_null))?;
        }
        out.write_all(array_closing_bracket(self.row_count))
    }

    /// Writes the keys that follow the rows in the answer to a query.
    fn write_footer(&self, footer: &Footer<'_>, out: &mut dyn Write) -> io::Result<()> {
        let Footer { is_exact: exact, is_complete: complete, cost, .. } = footer;
        out.write_all(b",\n  \"intervals\": ")?;
        if *exact {
            out.write_all(b"null")?;
        } else {
            self.write_intervals(out)?;
        }
        write!(out, ",\n  \"exact\": {exact},\n  \"complete\": {complete},\n  \"nodes\": ")?;
        write_multiline_array(out, footer.node_reports, |report| node_report_json(report, footer))?;
        out.write_all(b",\n  \"cost\": ")?;
        let cost = json!({
            "dirs_read": cost.dirs_read,
            "files_statted": cost.files_statted,
            "nodes_asked": cost.nodes_asked,
            "hops": cost.longest_forwarding_chain,
            "millis": footer.elapsed.as_millis() as u64,
        });
        write_json(out, &cost)?;
        if !footer.query_mistake_hints.is_empty() {
            out.write_all(b",\n  \"hints\": ")?;
            write_json(out, &footer.query_mistake_hints)?;
        }
        if let Some(route) = footer.fan_out_hops {
            out.write_all(b",\n  \"route\": ")?;
            write_multiline_array(out, route, route_hop_json)?;
        }
        Ok(())
    }
}

impl RowWriter for JsonWriter {
    fn write_row(&mut self, row: OutputRow<'_>, out: &mut dyn Write) -> io::Result<()> {
        if self.row_count == 0 {
            self.write_header(out)?;
        }
        out.write_all(item_separator(self.row_count))?;
        self.write_row_array(out, |out, column, value_type| {
            write_value(out, &row.cells[column], value_type)
        })?;
        if !row.confidence_intervals.is_empty() {
            self.encoded_intervals_by_row.resize(self.row_count, Vec::new());
            self.encoded_intervals_by_row.push(self.encode_intervals(row)?);
        }
        self.row_count += 1;
        Ok(())
    }

    fn write_end(&mut self, footer: Option<&Footer<'_>>, out: &mut dyn Write) -> io::Result<()> {
        if self.row_count == 0 {
            self.write_header(out)?;
        }
        out.write_all(array_closing_bracket(self.row_count))?;
        if let Some(footer) = footer {
            self.write_footer(footer, out)?;
        }
        out.write_all(b"\n}\n")
    }
}

fn type_name(value_type: ValueType) -> &'static str {
    match value_type {
        ValueType::Bool => "boolean",
        ValueType::Number => "number",
        ValueType::Bytes => "bytes",
        ValueType::Mode => "mode",
        ValueType::Time => "time",
        ValueType::Duration => "duration",
        ValueType::Null | ValueType::Text => "text",
    }
}

/// Returns what precedes the item at `index`, in an array that has one item on each line.
fn item_separator(index: usize) -> &'static [u8] {
    if index == 0 { b"\n    " } else { b",\n    " }
}

fn array_closing_bracket(item_count: usize) -> &'static [u8] {
    if item_count == 0 { b"]" } else { b"\n  ]" }
}

fn write_multiline_array<T>(
    out: &mut dyn Write,
    items: &[T],
    to_json: impl Fn(&T) -> serde_json::Value,
) -> io::Result<()> {
    out.write_all(b"[")?;
    for (index, item) in items.iter().enumerate() {
        out.write_all(item_separator(index))?;
        write_json(out, &to_json(item))?;
    }
    out.write_all(array_closing_bracket(items.len()))
}

fn route_hop_json(hop: &FanOutHop) -> serde_json::Value {
    let reason = (!hop.skip_or_failure_reason.is_empty()).then_some(&hop.skip_or_failure_reason);
    json!({"from": hop.from, "to": hop.to, "status": hop.outcome.name(), "nodes": hop.branch_node_count, "reason": reason})
}

/// Returns a duration in seconds, rounded up to a whole millisecond.
fn seconds_json(duration: Duration) -> serde_json::Value {
    json!((duration.as_secs_f64() * 1e3).ceil() / 1e3)
}

/// Returns one item of the `nodes` array, which says whether a node answered, and from what data.
fn node_report_json(report: &NodeReport, footer: &Footer<'_>) -> serde_json::Value {
    let status = report.status.name();
    if report.status != AnswerStatus::Answered {
        let mut node =
            json!({"name": report.node_name, "status": status, "reason": report.no_answer_reason});
        add_skipped_mounts_and_warnings(&mut node, report);
        if let Some(CatalogAge { age, .. }) = report.catalog_age {
            node["age_seconds"] = seconds_json(age);
        }
        return node;
    }
    let mut node = json!({
        "name": report.node_name, "status": status, "source": "live", "age_seconds": 0,
        "unreadable": report.unreadable_dir_count,
    });
    if let Some(CatalogAge { age, time_since_full_scan: since_scan }) = report.catalog_age {
        node["source"] = "catalog".into();
        node["age_seconds"] = seconds_json(age);
        node["scan_age_seconds"] = seconds_json(since_scan);
    }
    if let Some(start) =
        report.longest_growth_period.and_then(|period| footer.time_before_query(period))
    {
        node["since"] = start.to_string().into();
    }
    if report.root_growth_periods.len() > 1 {
        let root_start = |root: &RootGrowthPeriod| {
            let since = footer.time_before_query(root.period).map(|start| start.to_string());
            json!({"path": escaped_string(&root.path), "since": since})
        };
        node["roots_since"] = report.root_growth_periods.iter().map(root_start).collect();
    }
    let amount_key = if footer.counts_inodes { "inodes" } else { "bytes" };
    let nested_roots: Vec<_> = report
        .root_totals
        .iter()
        .filter(|root| footer.roots_inside_other_roots.contains(&root.path[..]))
        .map(|root| json!({"path": escaped_string(&root.path), amount_key: root.bytes, "files": root.files}))
        .collect();
    if !nested_roots.is_empty() {
        node["nested_roots"] = nested_roots.into();
    }
    if footer.reads_xml_documents {
        node["malformed"] = report.malformed_xml_count.into();
    }
    if !report.listed_path_problems.is_empty() {
        node["problems"] = report.listed_path_problems.iter().map(path_problem_json).collect();
    }
    if !report.paths_left_to_other_nodes.is_empty() {
        node["counted_elsewhere"] =
            report.paths_left_to_other_nodes.iter().map(|path| escaped_string(path)).collect();
    }
    add_skipped_mounts_and_warnings(&mut node, report);
    node
}

/// Adds the keys that qualify a node's answer without making it incomplete.
fn add_skipped_mounts_and_warnings(node: &mut serde_json::Value, report: &NodeReport) {
    if !report.skipped_mounts.is_empty() {
        node["not_entered"] = report.skipped_mounts.iter().map(path_problem_json).collect();
    }
    if report.unlisted_skipped_mount_count > 0 {
        node["not_entered_unnamed"] = report.unlisted_skipped_mount_count.into();
    }
    if !report.warnings.is_empty() {
        node["warnings"] = report.warnings.clone().into();
    }
}

fn path_problem_json(problem: &PathProblem) -> serde_json::Value {
    json!({"path": escaped_string(&problem.path), "reason": problem.reason})
}

fn escaped_string(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&escape(bytes, EscapeTarget::Json)).into_owned()
}

fn write_value(out: &mut dyn Write, value: &Value<'_>, value_type: ValueType) -> io::Result<()> {
    match to_machine_readable_value(value, value_type) {
        MachineReadableValue::Null => out.write_all(b"null"),
        MachineReadableValue::NumberOrBoolLiteral(literal) => out.write_all(literal.as_bytes()),
        MachineReadableValue::Text(bytes) => {
            write_json(out, &String::from_utf8_lossy(&escape(&bytes, EscapeTarget::Json)))
        }
    }
}

fn write_json(out: &mut dyn Write, value: &impl serde::Serialize) -> io::Result<()> {
    Ok(value.serialize(&mut serde_json::Serializer::with_formatter(out, TerminalSafeFormatter))?)
}

/// A JSON formatter that also escapes the control characters which JSON allows in strings, because
/// JSON is often printed on a terminal.
struct TerminalSafeFormatter;

impl serde_json::ser::Formatter for TerminalSafeFormatter {
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        mut text: &str,
    ) -> io::Result<()> {
        let needs_escape =
            |&(_, character): &(usize, char)| character > '~' && is_unsafe_on_terminal(character);
        while let Some((offset, character)) = text.char_indices().find(needs_escape) {
            write!(out, "{}\\u{:04x}", &text[..offset], u32::from(character))?;
            text = &text[offset + character.len_utf8()..];
        }
        out.write_all(text.as_bytes())
    }
}
