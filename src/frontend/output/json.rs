//! One JSON object, written as the rows come. It is closed only if the answer is.

use std::io::{self, Write};
use std::time::Duration;

use serde_json::json;

use super::cell::{Datum, datum};
use super::escape::{Medium, escape, is_unsafe};
use super::{Footer, Heading, Layout, Row};
use crate::query::{Hop, NodeReport, Problem, Recency, RootPeriod, Status, Type, Value};

pub struct Json {
    headings: Vec<Heading>,
    rows: usize,
    /// The intervals of the rows, up to the last that has any.
    intervals: Vec<Vec<u8>>,
}

impl Json {
    pub fn new(headings: Vec<Heading>) -> Self {
        Self { headings, rows: 0, intervals: Vec::new() }
    }

    fn open(&self, out: &mut dyn Write) -> io::Result<()> {
        let names: Vec<_> =
            self.headings.iter().map(|heading| text(heading.name.as_bytes())).collect();
        out.write_all(b"{\n  \"columns\": ")?;
        write_json(out, &names)?;
        out.write_all(b",\n  \"types\": ")?;
        write_json(out, &Vec::from_iter(self.headings.iter().map(|it| type_name(it.value_type))))?;
        out.write_all(b",\n  \"rows\": [")
    }

    fn list(
        &self,
        out: &mut dyn Write,
        mut item: impl FnMut(&mut dyn Write, usize, Type) -> io::Result<()>,
    ) -> io::Result<()> {
        for (at, heading) in self.headings.iter().enumerate() {
            out.write_all(if at == 0 { b"[" } else { b"," })?;
            item(out, at, heading.value_type)?;
        }
        out.write_all(b"]")
    }

    fn intervals_of(&self, row: Row<'_>) -> io::Result<Vec<u8>> {
        let mut written = Vec::new();
        self.list(&mut written, |out, at, value_type| {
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
        let none = self.intervals_of(Row { cells: &[], intervals: &[] })?;
        out.write_all(b"[")?;
        for at in 0..self.rows {
            out.write_all(separator(at))?;
            out.write_all(self.intervals.get(at).filter(|row| !row.is_empty()).unwrap_or(&none))?;
        }
        out.write_all(closer(self.rows))
    }
}

fn type_name(value_type: Type) -> &'static str {
    match value_type {
        Type::Bool => "boolean",
        Type::Number => "number",
        Type::Bytes => "bytes",
        Type::Mode => "mode",
        Type::Time => "time",
        Type::Duration => "duration",
        Type::Null | Type::Text => "text",
    }
}

fn separator(position: usize) -> &'static [u8] {
    if position == 0 { b"\n    " } else { b",\n    " }
}

fn closer(length: usize) -> &'static [u8] {
    if length == 0 { b"]" } else { b"\n  ]" }
}

impl Layout for Json {
    fn row(&mut self, row: Row<'_>, out: &mut dyn Write) -> io::Result<()> {
        if self.rows == 0 {
            self.open(out)?;
        }
        out.write_all(separator(self.rows))?;
        self.list(out, |out, at, value_type| write_value(out, &row.cells[at], value_type))?;
        if !row.intervals.is_empty() {
            self.intervals.resize(self.rows, Vec::new());
            self.intervals.push(self.intervals_of(row)?);
        }
        self.rows += 1;
        Ok(())
    }

    fn end(&mut self, summary: Option<&Footer<'_>>, out: &mut dyn Write) -> io::Result<()> {
        if self.rows == 0 {
            self.open(out)?;
        }
        out.write_all(closer(self.rows))?;
        if let Some(summary @ Footer { exact, complete, nodes, cost, .. }) = summary {
            out.write_all(b",\n  \"intervals\": ")?;
            if *exact { out.write_all(b"null") } else { self.write_intervals(out) }?;
            write!(out, ",\n  \"exact\": {exact},\n  \"complete\": {complete},\n  \"nodes\": [")?;
            for (at, report) in nodes.iter().enumerate() {
                out.write_all(separator(at))?;
                write_json(out, &node(report, summary))?;
            }
            out.write_all(closer(nodes.len()))?;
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
                for (at, Hop { from, to, kind, nodes, reason, .. }) in route.iter().enumerate() {
                    let (status, reason) = (kind.name(), Some(reason).filter(|it| !it.is_empty()));
                    out.write_all(separator(at))?;
                    let hop = json!({"from": from, "to": to, "status": status, "nodes": nodes, "reason": reason});
                    write_json(out, &hop)?;
                }
                out.write_all(closer(route.len()))?;
            }
        }
        out.write_all(b"\n}\n")
    }
}

fn node(report: &NodeReport, summary: &Footer<'_>) -> serde_json::Value {
    let (name, status) = (&report.name, report.status.name());
    let seconds = |length: Duration| json!((length.as_secs_f64() * 1e3).ceil() / 1e3);
    if report.status != Status::Answered {
        let mut node = json!({"name": name, "status": status, "reason": report.reason});
        add_caveats(&mut node, report);
        if let Some(Recency { age, .. }) = report.recency {
            node["age_seconds"] = seconds(age);
        }
        return node;
    }
    let mut node = json!({
        "name": name, "status": status, "source": "live", "age_seconds": 0,
        "unreadable": report.unreadable,
    });
    if let Some(Recency { age, since_scan }) = report.recency {
        (node["source"], node["age_seconds"]) = ("catalog".into(), seconds(age));
        node["scan_age_seconds"] = seconds(since_scan);
    }
    if let Some(from) = report.period.and_then(|period| summary.ago(period)) {
        node["since"] = from.to_string().into();
    }
    if report.root_periods.len() > 1 {
        let start = |root: &RootPeriod| {
            let since = summary.ago(root.period).map(|from| from.to_string());
            json!({"path": text(&root.path), "since": since})
        };
        node["roots_since"] = report.root_periods.iter().map(start).collect();
    }
    let nested: Vec<_> = report
        .root_totals
        .iter()
        .filter(|root| summary.nested_roots.contains(&root.path[..]))
        .map(|root| json!({"path": text(&root.path), "bytes": root.bytes, "files": root.files}))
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
        node["counted_elsewhere"] = report.deferred.iter().map(|path| text(path)).collect();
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

fn path_and_reason(problem: &Problem) -> serde_json::Value {
    json!({"path": text(&problem.path), "reason": problem.reason})
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&escape(bytes, Medium::Json)).into_owned()
}

fn write_value(out: &mut dyn Write, value: &Value<'_>, value_type: Type) -> io::Result<()> {
    match datum(value, value_type) {
        Datum::Null => out.write_all(b"null"),
        Datum::Bare(bare) => out.write_all(bare.as_bytes()),
        Datum::Text(bytes) => {
            write_json(out, &String::from_utf8_lossy(&escape(&bytes, Medium::Json)))
        }
    }
}

fn write_json(out: &mut dyn Write, value: &impl serde::Serialize) -> io::Result<()> {
    Ok(value.serialize(&mut serde_json::Serializer::with_formatter(out, TerminalSafe))?)
}

/// Also escapes the controls that JSON allows, since JSON is often read on a terminal.
struct TerminalSafe;

impl serde_json::ser::Formatter for TerminalSafe {
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        mut text: &str,
    ) -> io::Result<()> {
        while let Some((at, c)) = text.char_indices().find(|&(_, c)| c > '~' && is_unsafe(c)) {
            write!(out, "{}\\u{:04x}", &text[..at], u32::from(c))?;
            text = &text[at + c.len_utf8()..];
        }
        out.write_all(text.as_bytes())
    }
}
