//! Prints the rows of an answer as they arrive, and then its footer.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use jiff::tz::TimeZone;

use super::cell::CellStyle;
use super::escape::EscapeTarget;
use super::footer::Footer;
use super::json::JsonWriter;
use super::ncdu::NcduWriter;
use super::options::{OutputFormat, OutputOptions};
use super::records::{CsvWriter, NulTerminatedWriter, PathListWriter};
use super::row_writer::{ColumnHeading, OutputRow, RowWriter};
use super::status::StatusTable;
use super::streams::{StdoutWriteError, print_escaped_to_stderr};
use super::table::TableWriter;
use crate::query::{AnswerRow, PackedRows};

const OUTPUT_BUFFER_BYTES: usize = 64 << 10;

/// Writes rows in one format, either to standard output or, for HTTP, into a buffer.
pub struct Printer<W = BufWriter<File>> {
    format: OutputFormat,
    row_writer: Box<dyn RowWriter>,
    column_count: usize,
    /// The position of the column `path`, if there is one.
    path_column: Option<usize>,
    omits_summary_line: bool,
    /// How many streamed rows are still to be dropped, to implement SQL's `OFFSET`.
    pub rows_to_skip: usize,
    pub out: W,
}

impl Printer<Vec<u8>> {
    /// Returns a printer that collects JSON in memory.
    pub fn in_memory_json(headings: Vec<ColumnHeading>) -> Self {
        Self {
            format: OutputFormat::Json,
            column_count: headings.len(),
            path_column: None,
            omits_summary_line: false,
            row_writer: Box::new(JsonWriter::new(headings)),
            rows_to_skip: 0,
            out: Vec::new(),
        }
    }
}

impl<W: Write> Printer<W> {
    /// Prints a batch of streamed rows, and flushes the output.
    pub fn print_batch(&mut self, rows: &PackedRows) -> Result<()> {
        let skipped = self.rows_to_skip.min(rows.len());
        self.rows_to_skip -= skipped;
        let mut values = rows.values().skip(skipped * self.column_count);
        let mut cells = Vec::with_capacity(self.column_count);
        for _ in skipped..rows.len() {
            cells.clear();
            cells.extend(values.by_ref().take(self.column_count));
            let row = OutputRow { cells: &cells, confidence_intervals: &[] };
            self.row_writer.write_row(row, &mut self.out).map_err(StdoutWriteError)?;
        }
        self.row_writer.flush_rows(&mut self.out).map_err(StdoutWriteError)?;
        Ok(self.out.flush().map_err(StdoutWriteError)?)
    }

    /// Writes the rows that were not streamed, and ends the output.
    pub fn write_rows_and_end_output(
        &mut self,
        rows: &[AnswerRow],
        footer: Option<&Footer<'_>>,
    ) -> Result<()> {
        for row in rows {
            self.row_writer.write_row(row.into(), &mut self.out).map_err(StdoutWriteError)?;
        }
        self.row_writer.write_end(footer, &mut self.out).map_err(StdoutWriteError)?;
        Ok(self.out.flush().map_err(StdoutWriteError)?)
    }
}

impl Printer {
    /// Returns a printer that writes to standard output.
    pub fn new(
        format: OutputFormat,
        headings: Vec<ColumnHeading>,
        options: &OutputOptions,
        zone: &TimeZone,
    ) -> Result<Self> {
        let column_count = headings.len();
        let path_column = headings.iter().position(|heading| heading.name == "path");
        let mut writer: Box<dyn RowWriter> = match format {
            OutputFormat::Table { path_last } => {
                Box::new(TableWriter::new(headings, options.cell_style(zone), path_last))
            }
            OutputFormat::Json => Box::new(JsonWriter::new(headings)),
            OutputFormat::Csv => Box::new(CsvWriter::new(headings)),
            OutputFormat::NulTerminated { path_last } => {
                Box::new(NulTerminatedWriter::new(headings, path_last))
            }
            OutputFormat::Ncdu { with_node } => Box::new(
                NcduWriter::new(with_node).context("cannot make a temporary file; set TMPDIR")?,
            ),
            OutputFormat::Paths { with_node, print0 } => {
                let escape_target = match (print0, io::stdout().is_terminal()) {
                    (true, _) => None,
                    (false, true) => Some(EscapeTarget::Terminal),
                    (false, false) => Some(EscapeTarget::Pipe),
                };
                Box::new(PathListWriter { prints_node_prefix: with_node, escape_target })
            }
        };
        if options.no_header {
            writer.omit_header();
        }
        // `io::Stdout` is line-buffered and would scan all output for newlines, so this bypasses it.
        let stdout = io::stdout().as_fd().try_clone_to_owned().map_err(StdoutWriteError)?;
        let out = BufWriter::with_capacity(OUTPUT_BUFFER_BYTES, stdout.into());
        Ok(Self {
            format,
            row_writer: writer,
            column_count,
            path_column,
            omits_summary_line: options.quiet,
            rows_to_skip: 0,
            out,
        })
    }

    /// Has `writer` lay out the rows, for a command whose table has a form of its own.
    pub fn replace_row_writer(&mut self, writer: impl RowWriter + 'static) {
        self.row_writer = Box::new(writer);
    }

    /// Prints the remaining rows. For a query, it then prints the footer to standard error.
    pub fn print_last_rows_and_footer(
        mut self,
        rows: &[AnswerRow],
        footer: Option<&Footer<'_>>,
    ) -> Result<()> {
        let Some(footer) = footer else { return self.write_rows_and_end_output(rows, None) };
        if matches!(self.format, OutputFormat::Table { .. })
            && !footer.roots_inside_other_roots.is_empty()
            && let Some(path_column) = self.path_column
        {
            let annotate = |row| footer.annotate_row_with_omitted_roots(row, path_column);
            let annotated: Vec<_> = rows.iter().map(annotate).collect();
            self.write_rows_and_end_output(&annotated, Some(footer))?;
        } else {
            self.write_rows_and_end_output(rows, Some(footer))?;
        }
        print_footer(footer, self.format, self.omits_summary_line);
        Ok(())
    }
}

/// Prints the route, what is missing, and the summary line to standard error.
fn print_footer(footer: &Footer<'_>, format: OutputFormat, omits_summary_line: bool) {
    let is_json = format == OutputFormat::Json;
    if !is_json {
        footer.fan_out_tree_lines().iter().for_each(print_escaped_to_stderr);
    }
    let missing = footer.missing_data_lines();
    for line in &missing {
        print_escaped_to_stderr(format!("glance: {line}"));
    }
    // Even with `--quiet`, something must say that an answer is an estimate or was cut short.
    let is_inexact_unannounced = !footer.is_exact && missing.is_empty() && !is_json;
    if omits_summary_line && !is_inexact_unannounced {
        return;
    }
    // The formats for programs omit the summary line unless something qualifies the answer.
    let is_for_people = match format {
        OutputFormat::Table { .. } => true,
        OutputFormat::Paths { .. } => io::stdout().is_terminal(),
        _ => false,
    };
    let has_warnings =
        !missing.is_empty() || !footer.skipped_mount_and_warning_sentences().is_empty();
    let is_approximate = !footer.is_exact
        || footer.skipped_nodes_on_stale_summaries()
        || !footer.growth_start_mismatch_notes().is_empty();
    if is_for_people || has_warnings || (is_approximate && !is_json) {
        print_escaped_to_stderr(footer.summary_line());
    }
}

/// Prints a complete table of status, in the format that the flags ask for.
pub fn print_table(table: StatusTable, options: &OutputOptions) -> Result<()> {
    let format = OutputFormat::from_flags_or_table(options)?;
    Printer::new(format, table.headings, options, &TimeZone::system())?
        .print_last_rows_and_footer(&table.rows, None)
}

/// Formats the running estimates of a slow query. They are a table, whatever the final format is.
pub struct RunningEstimateFormatter {
    headings: Vec<ColumnHeading>,
    style: CellStyle,
    is_path_column_last: bool,
}

impl RunningEstimateFormatter {
    pub fn new(
        format: OutputFormat,
        headings: Vec<ColumnHeading>,
        options: &OutputOptions,
        zone: &TimeZone,
    ) -> Self {
        let path_last = format != OutputFormat::Table { path_last: false };
        Self { headings, style: options.cell_style(zone), is_path_column_last: path_last }
    }

    pub fn format_table(&self, rows: &[AnswerRow]) -> String {
        let mut table =
            TableWriter::new(self.headings.clone(), self.style.clone(), self.is_path_column_last);
        let mut text = Vec::new();
        // Writing into a `Vec` cannot fail.
        let _ = rows.iter().try_for_each(|row| table.write_row(row.into(), &mut text));
        let _ = table.flush_rows(&mut text);
        String::from_utf8_lossy(&text).into()
    }
}
