//! Prints answers, in each format, as their rows arrive.

mod cell;
mod escape;
mod footer;
mod json;
pub mod members;
pub mod ncdu;
mod records;
mod table;
mod tree;

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;

use anyhow::{Context, Result, bail};
use jiff::tz::TimeZone;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::query::{AnswerRow, Interval, PackedRows, Plan, Value, ValueType};
use cell::{CellStyle, SizeUnits};
use escape::EscapeTarget;
pub use escape::{escape_for_terminal, unescape};
pub use footer::{Footer, missing_nodes};
pub use tree::tree_prefixes;

#[derive(Debug, thiserror::Error)]
#[error("cannot write the output: {}", crate::engine::walk::describe_io_error(.0))]
pub struct OutputError(pub io::Error);

impl OutputError {
    /// As `head` does when it has had enough, which is no fault.
    pub fn is_reader_gone(&self) -> bool {
        self.0.kind() == io::ErrorKind::BrokenPipe
    }
}

#[derive(clap::Args)]
pub struct OutputOptions {
    /// One JSON object: the rows, their intervals, who answered and what it cost
    #[arg(long, global = true, help_heading = "Output")]
    pub json: bool,

    /// Comma-separated values, under a header
    #[arg(long, global = true, help_heading = "Output")]
    pub csv: bool,

    /// Sizes in kB, MB and GB, not KiB, MiB and GiB
    #[arg(long, global = true, help_heading = "Output")]
    pub si: bool,

    /// Sizes in bytes
    #[arg(long, global = true, help_heading = "Output")]
    pub bytes: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum OutputFormat {
    /// Paths vary so much in length that they read best at the end of the line.
    Table {
        path_last: bool,
    },
    Json,
    Csv,
    Paths {
        with_node: bool,
        print0: bool,
    },
    Ncdu {
        with_node: bool,
    },
}

impl OutputFormat {
    /// The format that a flag asks for, if one does.
    pub fn from_flags(looks: &OutputOptions) -> Result<Option<Self>> {
        Ok(match (looks.json, looks.csv) {
            (true, true) => bail!("give --json or --csv, not both"),
            (json, csv) => json.then_some(Self::Json).or(csv.then_some(Self::Csv)),
        })
    }
}

#[derive(Clone)]
pub struct ColumnHeading {
    name: String,
    value_type: ValueType,
}

impl ColumnHeading {
    pub fn new(name: &str, value_type: ValueType) -> Self {
        Self { name: name.into(), value_type }
    }

    pub fn of(plan: &Plan) -> Vec<Self> {
        plan.outputs.iter().map(|output| Self::new(&output.name, output.value_type)).collect()
    }
}

#[derive(Clone, Copy)]
struct OutputRow<'a> {
    cells: &'a [Value<'a>],
    intervals: &'a [Option<Interval>],
}

impl OutputRow<'_> {
    fn interval(&self, at: usize) -> Option<&Interval> {
        self.intervals.get(at)?.as_ref()
    }
}

/// Writes nothing before the first row or the end, so that an error leaves the output empty.
trait RowWriter: Send {
    fn write_row(&mut self, row: OutputRow<'_>, out: &mut dyn Write) -> io::Result<()>;

    /// No more rows are at hand, so any that were held back should be written.
    fn flush_rows(&mut self, _out: &mut dyn Write) -> io::Result<()> {
        Ok(())
    }

    fn write_end(&mut self, _summary: Option<&Footer<'_>>, out: &mut dyn Write) -> io::Result<()> {
        self.flush_rows(out)
    }
}

fn style(looks: &OutputOptions, zone: &TimeZone) -> CellStyle {
    let sizes = match (looks.bytes, looks.si) {
        (true, _) => SizeUnits::Bytes,
        (_, true) => SizeUnits::Decimal,
        _ => SizeUnits::Binary,
    };
    CellStyle { sizes, zone: zone.clone() }
}

/// Lays out estimates on the way, always as a table.
pub struct EstimatePreview {
    headings: Vec<ColumnHeading>,
    style: CellStyle,
    path_last: bool,
}

impl EstimatePreview {
    pub fn new(
        format: OutputFormat,
        headings: Vec<ColumnHeading>,
        looks: &OutputOptions,
        zone: &TimeZone,
    ) -> Self {
        let path_last = format != OutputFormat::Table { path_last: false };
        Self { headings, style: style(looks, zone), path_last }
    }

    pub fn table(&self, rows: &[AnswerRow]) -> String {
        let mut table =
            table::TableWriter::new(self.headings.clone(), self.style.clone(), self.path_last);
        let mut text = Vec::new();
        let mut rows =
            rows.iter().map(|AnswerRow { cells, intervals }| OutputRow { cells, intervals });
        let _in_memory = rows.try_for_each(|row| table.write_row(row, &mut text));
        let _in_memory = table.flush_rows(&mut text);
        String::from_utf8_lossy(&text).into()
    }
}

pub struct Printer<W = BufWriter<File>> {
    format: OutputFormat,
    layout: Box<dyn RowWriter>,
    width: usize,
    /// How many of the rows that stream are still to be left out.
    pub rows_to_skip: usize,
    pub out: W,
}

impl Printer<Vec<u8>> {
    pub fn json(headings: Vec<ColumnHeading>) -> Self {
        let (width, layout) = (headings.len(), Box::new(json::JsonWriter::new(headings)));
        Self { format: OutputFormat::Json, layout, width, rows_to_skip: 0, out: Vec::new() }
    }
}

impl<W: Write> Printer<W> {
    /// Prints a batch of rows at once.
    pub fn print_batch(&mut self, rows: &PackedRows) -> Result<()> {
        let skipped = self.rows_to_skip.min(rows.len());
        self.rows_to_skip -= skipped;
        let mut values = rows.values().skip(skipped * self.width);
        let mut cells = Vec::with_capacity(self.width);
        let mut write = || {
            for _ in skipped..rows.len() {
                cells.clear();
                cells.extend(values.by_ref().take(self.width));
                self.layout
                    .write_row(OutputRow { cells: &cells, intervals: &[] }, &mut self.out)?;
            }
            self.layout.flush_rows(&mut self.out)?;
            self.out.flush()
        };
        Ok(write().map_err(OutputError)?)
    }

    pub fn write_last_rows(
        &mut self,
        rows: &[AnswerRow],
        summary: Option<&Footer<'_>>,
    ) -> Result<()> {
        let mut write = || {
            for AnswerRow { cells, intervals } in rows {
                self.layout.write_row(OutputRow { cells, intervals }, &mut self.out)?;
            }
            self.layout.write_end(summary, &mut self.out)?;
            self.out.flush()
        };
        Ok(write().map_err(OutputError)?)
    }
}

impl Printer {
    pub fn new(
        format: OutputFormat,
        headings: Vec<ColumnHeading>,
        looks: &OutputOptions,
        zone: &TimeZone,
    ) -> Result<Self> {
        let width = headings.len();
        let layout: Box<dyn RowWriter> = match format {
            OutputFormat::Table { path_last } => {
                Box::new(table::TableWriter::new(headings, style(looks, zone), path_last))
            }
            OutputFormat::Json => Box::new(json::JsonWriter::new(headings)),
            OutputFormat::Csv => Box::new(records::CsvWriter::new(headings)),
            OutputFormat::Ncdu { with_node } => Box::new(
                ncdu::NcduWriter::new(with_node)
                    .context("cannot make a temporary file; set TMPDIR")?,
            ),
            OutputFormat::Paths { with_node, print0 } => {
                let medium = if io::stdout().is_terminal() {
                    EscapeTarget::Terminal
                } else {
                    EscapeTarget::Pipe
                };
                Box::new(records::PathListWriter { with_node, medium: (!print0).then_some(medium) })
            }
        };
        // The standard library's handle would look for line ends in all that we write.
        let out = io::stdout().as_fd().try_clone_to_owned().map_err(OutputError)?;
        Ok(Self {
            format,
            layout,
            width,
            rows_to_skip: 0,
            out: BufWriter::with_capacity(64 << 10, out.into()),
        })
    }

    /// Prints the remaining rows and then, for a query, how far to trust them.
    pub fn finish(mut self, rows: &[AnswerRow], summary: Option<&Footer<'_>>) -> Result<()> {
        match (summary, self.format) {
            (Some(footer), OutputFormat::Table { .. }) if !footer.nested_roots.is_empty() => {
                let annotated: Vec<_> = rows.iter().map(|row| footer.annotate(row)).collect();
                self.write_last_rows(&annotated, summary)?;
            }
            _ => self.write_last_rows(rows, summary)?,
        }
        if let Some(summary) = summary {
            if self.format != OutputFormat::Json {
                summary.route_lines().iter().for_each(print_message);
            }
            let gaps = summary.missing_data_lines();
            gaps.iter().for_each(|gap| print_message(format!("glance: {gap}")));
            // Formats for programs stay quiet while all is well.
            let is_for_people = matches!(self.format, OutputFormat::Table { .. })
                || matches!(self.format, OutputFormat::Paths { .. }) && io::stdout().is_terminal();
            if is_for_people
                || !gaps.is_empty()
                || !summary.caveats().is_empty()
                || (!summary.exact
                    || summary.relies_on_old_summaries()
                    || !summary.growth_start_notes().is_empty())
                    && self.format != OutputFormat::Json
            {
                print_message(summary.summary_line());
            }
        }
        Ok(())
    }
}

/// Fails if standard output is a pipe that nobody reads any more, without writing to it.
pub fn check_stdout_is_open() -> Result<(), OutputError> {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    match poll(&mut watched, Some(&Timespec::default())) {
        Ok(_) if watched[0].revents().intersects(PollFlags::ERR | PollFlags::HUP) => {
            Err(OutputError(io::ErrorKind::BrokenPipe.into()))
        }
        _ => Ok(()),
    }
}

pub fn print_table((headings, rows): members::StatusTable, looks: &OutputOptions) -> Result<()> {
    let format =
        OutputFormat::from_flags(looks)?.unwrap_or(OutputFormat::Table { path_last: false });
    Printer::new(format, headings, looks, &TimeZone::system())?.finish(&rows, None)
}

pub fn print_line(line: &str) -> Result<(), OutputError> {
    writeln!(io::stdout(), "{line}").map_err(OutputError)
}

/// Writes a message to standard error. Whatever it quotes, it cannot act on a terminal.
pub fn print_message(message: impl AsRef<str>) {
    let plain = |c: char| match c {
        _ if c != '\n' && escape::is_unsafe_on_terminal(c) => {
            escape_for_terminal(c.to_string().as_bytes())
        }
        _ => c.into(),
    };
    let text: String = message.as_ref().chars().chain(['\n']).map(plain).collect();
    // If standard error cannot be written, there is nowhere left to say so.
    let _ = io::stderr().write_all(text.as_bytes());
}
