//! Shows the answer of `glance df --why` to people: a small table for each file system, with the
//! advice for each cause that matters on the line below it.

use std::io::{self, Write};

use jiff::tz::TimeZone;

use super::cell::CellStyle;
use super::footer::Footer;
use super::options::OutputOptions;
use super::row_writer::{ColumnHeading, OutputRow, RowWriter};
use super::table::TableWriter;
use crate::query::{Value, ValueType};

const HEADINGS: [(&str, ValueType); 4] = [
    ("cause", ValueType::Text),
    ("bytes", ValueType::Bytes),
    ("share", ValueType::Number),
    ("detail", ValueType::Text),
];
/// A cause below this percentage of the used space is shown without its advice.
const MIN_PERCENT_WITH_ADVICE: f64 = 1.0;

/// Writes rows with the columns `node mount cause bytes detail advice`. Those of one file system
/// must come together.
pub struct UsedSpaceWriter {
    style: CellStyle,
    has_header: bool,
    rows: Vec<BufferedCause>,
}

struct BufferedCause {
    /// The node and the mount point, as `node:/path`.
    file_system: Vec<u8>,
    cause: Value<'static>,
    bytes: i128,
    detail: Value<'static>,
    advice: Option<Vec<u8>>,
}

impl UsedSpaceWriter {
    pub fn new(options: &OutputOptions, zone: &TimeZone) -> Self {
        Self { style: options.cell_style(zone), has_header: !options.no_header, rows: Vec::new() }
    }

    fn write_file_system(&self, causes: &[BufferedCause], out: &mut dyn Write) -> io::Result<()> {
        let used_bytes = causes.iter().fold(0, |sum: i128, cause| sum.saturating_add(cause.bytes));
        let name = Value::borrowed_text(&causes[0].file_system);
        let name = self.style.format_value(&name, ValueType::Text);
        let used = self.style.format_value(&Value::Int(used_bytes), ValueType::Bytes);
        writeln!(out, "{name} has {used} in use")?;

        let headings = ColumnHeading::for_columns(&HEADINGS);
        let mut table = TableWriter::new(headings, self.style.clone(), false);
        if !self.has_header {
            table.omit_header();
        }
        let mut add_line = |cells: [Value<'_>; 4]| {
            table.write_row(OutputRow { cells: &cells, confidence_intervals: &[] }, out)
        };
        let blank = || Value::text("");
        for cause in causes {
            let percent = 100.0 * cause.bytes as f64 / used_bytes.max(1) as f64;
            let share = Value::text(format!("{}%", percent.round() as i64));
            add_line([cause.cause.clone(), Value::Int(cause.bytes), share, cause.detail.clone()])?;
            if let Some(advice) = &cause.advice
                && percent.abs() >= MIN_PERCENT_WITH_ADVICE
            {
                add_line([blank(), blank(), blank(), Value::text([b"-> ", &advice[..]].concat())])?;
            }
        }
        table.flush_rows(out)
    }
}

impl RowWriter for UsedSpaceWriter {
    fn write_row(&mut self, row: OutputRow<'_>, _: &mut dyn Write) -> io::Result<()> {
        let [node, mount, cause, Value::Int(bytes), detail, advice] = row.cells else {
            return Err(io::Error::other("a node sent a cause without its bytes"));
        };
        let file_system = [node, mount].map(|cell| cell.as_text().unwrap_or_default()).join(&b':');
        self.rows.push(BufferedCause {
            file_system,
            cause: cause.clone().into_owned(),
            bytes: *bytes,
            detail: detail.clone().into_owned(),
            advice: advice.as_text().map(Vec::from),
        });
        Ok(())
    }

    fn write_end(&mut self, _: Option<&Footer<'_>>, out: &mut dyn Write) -> io::Result<()> {
        let file_systems = self.rows.chunk_by(|left, right| left.file_system == right.file_system);
        for (index, causes) in file_systems.enumerate() {
            if index > 0 {
                writeln!(out)?;
            }
            self.write_file_system(causes, out)?;
        }
        Ok(())
    }
}
