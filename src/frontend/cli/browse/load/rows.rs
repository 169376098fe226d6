//! Turns the rows of an answer into the rows of a listing.

use super::plans::ENTRY_COLUMNS;
use crate::base::path;
use crate::frontend::cli::browse::listing::{
    FileDetails, MAX_LISTED_ROWS, Row, RowFlag, Subject, Usage,
};
use crate::frontend::cli::browse::order::Order;
use crate::frontend::cli::browse::settings::LoadOptions;
use crate::frontend::output::escape_for_terminal;
use crate::query::{AnswerRow, Column, EntryKind, NodeReport, Value};

/// A row of an answer, whose cells can be read by column.
pub struct NamedCells<'a> {
    pub columns: &'a [Column],
    pub row: &'a AnswerRow,
}

impl<'a> NamedCells<'a> {
    fn cell(&self, column: Column) -> Option<&'a Value<'static>> {
        let index = self.columns.iter().position(|&candidate| candidate == column)?;
        self.row.cells.get(index)
    }

    pub fn number(&self, column: Column) -> Option<f64> {
        self.cell(column)?.as_f64()
    }

    /// Returns the cell's text, which is empty for NULL.
    pub fn text(&self, column: Column) -> &'a [u8] {
        self.cell(column).and_then(Value::as_text).unwrap_or_default()
    }

    pub fn node(&self) -> String {
        String::from_utf8_lossy(self.text(Column::Node)).into_owned()
    }
}

/// Returns the path, owner or other key of a row of totals.
pub fn key_of_totals(row: &AnswerRow) -> &[u8] {
    row.cells.first().and_then(Value::as_text).unwrap_or_default()
}

/// Returns the figures of a row of totals.
pub fn usage_of_totals(row: &AnswerRow) -> Usage {
    let figure = |index: usize| row.cells.get(index).and_then(Value::as_f64);
    Usage {
        bytes: figure(1).or(Some(0.0)),
        files: figure(2).or(Some(0.0)),
        mtime: figure(3),
        bytes_interval: row.confidence_intervals.get(1).cloned().flatten(),
    }
}

/// Returns the row for one entry of an answer to `entries_plan`, labelled with its whole path.
pub fn entry_row(row: &AnswerRow, options: LoadOptions) -> Row {
    let cells = NamedCells { columns: &ENTRY_COLUMNS, row };
    let path = cells.text(Column::Path);
    let kind = cells.text(Column::Kind);
    let mtime = cells.number(Column::Mtime);
    let node = Some(cells.node());
    if kind == EntryKind::Dir.name().as_bytes() {
        // A directory's own size would be mistaken for that of its content, so it gets none.
        let usage = Usage { mtime, ..Usage::default() };
        return Row { node, ..Row::new(path, Subject::Directory(path.to_vec()), usage) };
    }

    let is_regular = kind == EntryKind::File.name().as_bytes();
    let file = FileDetails {
        path: path.to_vec(),
        kind: kind.to_vec(),
        apparent_bytes: cells.number(Column::Size).unwrap_or(0.0),
        allocated_bytes: cells.number(Column::Allocated).unwrap_or(0.0),
        uids: Vec::from_iter(cells.number(Column::Uid).map(|uid| uid as u32)),
        nodes: vec![cells.node()],
    };
    let bytes = if options.uses_apparent_size { file.apparent_bytes } else { file.allocated_bytes };
    let files = Some(if is_regular { 1.0 } else { 0.0 });
    let usage = Usage { bytes: Some(bytes), files, mtime, bytes_interval: None };
    let flag = if !is_regular {
        Some(RowFlag::SpecialFile)
    } else {
        (cells.number(Column::Links) > Some(1.0)).then_some(RowFlag::HardLinked)
    };
    Row { node, flag, ..Row::new(path, Subject::File(Box::new(file)), usage) }
}

/// Returns a row for each node that did not answer.
pub fn missing_node_rows(reports: &[NodeReport]) -> impl Iterator<Item = Row> {
    reports.iter().filter(|report| report.is_missing()).map(|report| {
        let reason = report.no_answer_reason.as_deref().unwrap_or(report.status.name());
        Row {
            node: Some(report.node_name.clone()),
            flag: Some(RowFlag::Unreadable),
            note: Some(format!("no answer: {}", escape_for_terminal(reason.as_bytes()))),
            ..Row::new(report.node_name.as_bytes(), Subject::Node, Usage::default())
        }
    })
}

/// Flags each directory that could not be read, or that holds something which could not be.
pub fn flag_unreadable_directories(rows: &mut [Row], reports: &[NodeReport]) {
    for problem in reports.iter().flat_map(|report| &report.listed_path_problems) {
        for row in rows.iter_mut() {
            let Subject::Directory(dir) = &row.subject else { continue };
            if *dir == problem.path {
                row.flag = Some(RowFlag::Unreadable);
            } else if row.flag.is_none() && path::is_within(&problem.path, dir) {
                row.flag = Some(RowFlag::UnreadableBelow);
            }
        }
    }
}

/// Keeps as many of the first rows in this order as a screen lists. Returns whether any were cut.
pub fn cut_to_limit(rows: &mut Vec<Row>, order: Order) -> bool {
    let is_too_long = rows.len() > MAX_LISTED_ROWS;
    if is_too_long {
        rows.select_nth_unstable_by(MAX_LISTED_ROWS, |a, b| order.compare(a, b));
        rows.truncate(MAX_LISTED_ROWS);
    }
    is_too_long
}
