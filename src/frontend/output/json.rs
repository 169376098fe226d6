//! One JSON object, written as the rows come. It is closed only if the answer is.

use std::io::{self, Write};
use std::time::Duration;

use serde_json::json;

use super::cell::{MachineValue, to_machine_value};
use super::escape::{EscapeTarget, escape, is_unsafe_on_terminal};
use super::{ColumnHeading, Footer, OutputRow, RowWriter};
use crate::query::{
    AnswerStatus, CatalogAge, NodeReport, PathProblem, RootPeriod, RouteHop, Value, ValueType,
};

pub struct JsonWriter {
    headings: Vec<ColumnHeading>,
    row_count: usize,
    /// The intervals of the rows, up to the last that has any.
    intervals: Vec<Vec<u8>>,
}

impl JsonWriter {
    pub fn new(headings: Vec<ColumnHeading>) -> Self {
        Self { headings, row_count: 0, intervals: Vec::new() }
    }

    fn write_header(&self, out: &mut dyn Write) -> io::Result<()> {
        let names: Vec<_> =
            self.headings.iter().map(|heading| escaped_string(heading.name.as_bytes())).collect();
        out.write_all(b"{\n  \"columns\": ")?;
        write_json(out, &names)?;
        out.write_all(b",\n  \"types\": ")?;
        write_json(out, &Vec::from_iter(self.headings.iter().map(|it| type_name(it.value_type))))?;
        out.write_all(b",\n  \"rows\": [")
    }

    fn write_row_array(
        &self,
        out: &mut dyn Write,
        mut item: impl FnMut(&mut dyn Write, usize, ValueType) -> io::Result<()>,
    ) -> io::Result<()> {
        for (at, heading) in self.headings.iter().enumerate() {
            out.write_all(if at == 0 { b"[" } else { b"," })?;
            item(out, at, heading.value_type)?;
        }
        out.write_all(b"]")
    }

    fn encode_intervals(&self, row: OutputRow<'_>) -> io::Result<Vec<u8>> {
        let mut written = Vec::new();
        self.write_row_array(&mut written, |out, at, value_type| {
            let Some(interval) = row.interval(at) else { return out.write_all(b"null") };
            for (before, end) in [(b"[", &interval.low), (b",", &interval.high)] {
                out.write_all(before)?;
                write_value(out, end, value_type)?;
            }
            out.write_all(b"]")
        })?;
        Ok(written)
    }

    fn write_intervals(&self, out: &mut dyn Write) -> io::Result<()> {
        let none = self.encode_intervals(OutputRow { cells: &[], intervals: &[] })?;
        out.write_all(b"[")?;
        for at in 0..self.row_count {
            out.write_all(item_separator(at))?;
            out.write_all(self.intervals.get(at).filter(|row| !row.is_empty()).unwrap_or(&none))?;
        }
        out.write_all(array_end(self.row_count))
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

fn item_separator(position: usize) -> &'static [u8] {
    if position == 0 { b"\n    " } else { b",\n    " }
}

fn array_end(length: usize) -> &'static [u8] {
    if length == 0 { b"]" } else { b"\n  ]" }
}

impl RowWriter for JsonWriter {
    fn write_row(&mut self, row: OutputRow<'_>, out: &mut dyn Write) -> io::Result<()> {
        if self.row_count == 0 {
            self.write_header(out)?;
        }
        out.write_all(item_separator(self.row_count))?;
        self.write_row_array(out, |out, at, value_type| {
            write_value(out, &row.cells[at], value_type)
        })?;
        if !row.intervals.is_empty() {
            self.intervals.resize(self.row_count, Vec::new());
            self.intervals.push(self.encode_intervals(row)?);
        }
        self.row_count += 1;
        Ok(())
    }

    fn write_end(&mut self, summary: Option<&Footer<'_>>, out: &mut dyn Write) -> io::Result<()> {
        if self.row_count == 0 {
            self.write_header(out)?;
        }
        out.write_all(array_end(self.row_count))?;
        if let Some(summary @ Footer { exact, complete, nodes, cost, .. }) = summary {
            out.write_all(b",\n  \"intervals\": ")?;
            if *exact { out.write_all(b"null") } else { self.write_intervals(out) }?;
            write!(out, ",\n  \"exact\": {exact},\n  \"complete\": {complete},\n  \"nodes\": [")?;
            for (at, report) in nodes.iter().enumerate() {
                out.write_all(item_separator(at))?;
                write_json(out, &node_report_json(report, summary))?;
            }
            out.write_all(array_end(nodes.len()))?;
            out.write_all(b",\n  \"cost\": ")?;
            let cost = json!({
                "dirs_read": cost.dirs_read,
                "files_statted": cost.files_statted,
                "nodes_asked": cost.nodes_asked,
                "hops": cost.hops,
                "millis": summary.elapsed.as_millis() as u64,
            });
            write_json(out, &cost)?;
            if !summary.hints.is_empty() {
                out.write_all(b",\n  \"hints\": ")?;
                write_json(out, &summary.hints)?;
            }
            if let Some(route) = summary.route {
                out.write_all(b",\n  \"route\": [")?;
                for (at, RouteHop { from, to, kind, nodes, reason, .. }) in route.iter().enumerate()
                {
                    let (status, reason) = (kind.name(), Some(reason).filter(|it| !it.is_empty()));
                    out.write_all(item_separator(at))?;
                    let hop = json!({"from": from, "to": to, "status": status, "nodes": nodes, "reason": reason});
                    write_json(out, &hop)?;
                }
                out.write_all(array_end(route.len()))?;
            }
        }
        out.write_all(b"\n}\n")
    }
}

fn node_report_json(report: &NodeReport, summary: &Footer<'_>) -> serde_json::Value {
    let (name, status) = (&report.name, report.status.name());
    let seconds = |length: Duration| json!((length.as_secs_f64() * 1e3).ceil() / 1e3);
    if report.status != AnswerStatus::Answered {
        let mut node = json!({"name": name, "status": status, "reason": report.reason});
        add_caveats(&mut node, report);
        if let Some(CatalogAge { age, .. }) = report.catalog_age {
            node["age_seconds"] = seconds(age);
        }
        return node;
    }
    let mut node = json!({
        "name": name, "status": status, "source": "live", "age_seconds": 0,
        "unreadable": report.unreadable,
    });
    if let Some(CatalogAge { age, since_scan }) = report.catalog_age {
        (node["source"], node["age_seconds"]) = ("catalog".into(), seconds(age));
        node["scan_age_seconds"] = seconds(since_scan);
    }
    if let Some(from) = report.period.and_then(|period| summary.time_before_query(period)) {
        node["since"] = from.to_string().into();
    }
    if report.root_periods.len() > 1 {
        let start = |root: &RootPeriod| {
            let since = summary.time_before_query(root.period).map(|from| from.to_string());
            json!({"path": escaped_string(&root.path), "since": since})
        };
        node["roots_since"] = report.root_periods.iter().map(start).collect();
    }
    let nested: Vec<_> = report
        .root_totals
        .iter()
        .filter(|root| summary.nested_roots.contains(&root.path[..]))
        .map(|root| json!({"path": escaped_string(&root.path), "bytes": root.bytes, "files": root.files}))
        .collect();
    if !nested.is_empty() {
        node["nested_roots"] = nested.into();
    }
    if summary.reads_documents {
        node["malformed"] = report.malformed.into();
    }
    if !report.problems.is_empty() {
        node["problems"] = report.problems.iter().map(path_and_reason).collect();
    }
    if !report.deferred.is_empty() {
        node["counted_elsewhere"] =
            report.deferred.iter().map(|path| escaped_string(path)).collect();
    }
    add_caveats(&mut node, report);
    node
}

/// Adds the keys that qualify an answer without making it incomplete.
fn add_caveats(node: &mut serde_json::Value, report: &NodeReport) {
    if !report.not_entered.is_empty() {
        node["not_entered"] = report.not_entered.iter().map(path_and_reason).collect();
    }
    if report.not_entered_unnamed > 0 {
        node["not_entered_unnamed"] = report.not_entered_unnamed.into();
    }
    if !report.warnings.is_empty() {
        node["warnings"] = report.warnings.clone().into();
    }
}

fn path_and_reason(problem: &PathProblem) -> serde_json::Value {
    json!({"path": escaped_string(&problem.path), "reason": problem.reason})
}

fn escaped_string(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&escape(bytes, EscapeTarget::Json)).into_owned()
}

fn write_value(out: &mut dyn Write, value: &Value<'_>, value_type: ValueType) -> io::Result<()> {
    match to_machine_value(value, value_type) {
        MachineValue::Null => out.write_all(b"null"),
        MachineValue::Bare(bare) => out.write_all(bare.as_bytes()),
        MachineValue::Text(bytes) => {
            write_json(out, &String::from_utf8_lossy(&escape(&bytes, EscapeTarget::Json)))
        }
    }
}

fn write_json(out: &mut dyn Write, value: &impl serde::Serialize) -> io::Result<()> {
    Ok(value.serialize(&mut serde_json::Serializer::with_formatter(out, TerminalSafeFormatter))?)
}

/// Also escapes the controls that JSON allows, since JSON is often read on a terminal.
struct TerminalSafeFormatter;

impl serde_json::ser::Formatter for TerminalSafeFormatter {
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        mut text: &str,
    ) -> io::Result<()> {
        while let Some((at, c)) =
            text.char_indices().find(|&(_, c)| c > '~' && is_unsafe_on_terminal(c))
        {
            write!(out, "{}\\u{:04x}", &text[..at], u32::from(c))?;
            text = &text[at + c.len_utf8()..];
        }
        out.write_all(text.as_bytes())
    }
}
