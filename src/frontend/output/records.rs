//! The output formats with one record for each row: CSV, records that end with a NUL byte, and the
//! list of paths that `find` prints.

use std::io::{self, Write};

use super::cell::{MachineReadableValue, to_machine_readable_value};
use super::escape::{EscapeTarget, escape};
use super::footer::Footer;
use super::row_writer::{ColumnHeading, OutputRow, RowWriter, printed_column_order};

pub struct CsvWriter {
    headings: Vec<ColumnHeading>,
    /// The records of the current batch. This is `None` until the header has been written.
    buffer: Option<csv::Writer<Vec<u8>>>,
}

impl CsvWriter {
    pub fn new(headings: Vec<ColumnHeading>) -> Self {
        Self { headings, buffer: None }
    }

    fn write_header_once(&mut self) -> io::Result<()> {
        if self.buffer.is_none() {
            let names = self
                .headings
                .iter()
                .map(|heading| escape(heading.name.as_bytes(), EscapeTarget::Csv));
            self.buffer.insert(csv::Writer::from_writer(Vec::new())).write_record(names)?;
        }
        Ok(())
    }
}

impl RowWriter for CsvWriter {
    fn omit_header(&mut self) {
        self.buffer = Some(csv::Writer::from_writer(Vec::new()));
    }

    fn write_row(&mut self, row: OutputRow<'_>, _: &mut dyn Write) -> io::Result<()> {
        self.write_header_once()?;
        let Some(buffer) = &mut self.buffer else { return Ok(()) };
        for (value, heading) in row.cells.iter().zip(&self.headings) {
            match to_machine_readable_value(value, heading.value_type) {
                MachineReadableValue::Null => buffer.write_field("")?,
                MachineReadableValue::NumberOrBoolLiteral(literal) => {
                    buffer.write_field(literal)?
                }
                MachineReadableValue::Text(text) => {
                    buffer.write_field(escape(&text, EscapeTarget::Csv))?
                }
            }
        }
        // Writing a record with no more fields ends the line.
        Ok(buffer.write_record(None::<&[u8]>)?)
    }

    fn flush_rows(&mut self, out: &mut dyn Write) -> io::Result<()> {
        let Some(buffer) = &mut self.buffer else { return Ok(()) };
        let filled = std::mem::replace(buffer, csv::Writer::from_writer(Vec::new()));
        out.write_all(&filled.into_inner().map_err(csv::IntoInnerError::into_error)?)
    }

    fn write_end(&mut self, _: Option<&Footer<'_>>, out: &mut dyn Write) -> io::Result<()> {
        self.write_header_once()?;
        self.flush_rows(out)
    }
}

/// Writes the values that CSV would, but unescaped, with tabs between them and a NUL byte after each
/// row. There is no header, so that `xargs -0` gets nothing but rows.
pub struct NulTerminatedWriter {
    headings: Vec<ColumnHeading>,
    column_order: Vec<usize>,
}

impl NulTerminatedWriter {
    pub fn new(headings: Vec<ColumnHeading>, path_last: bool) -> Self {
        Self { column_order: printed_column_order(&headings, path_last), headings }
    }
}

impl RowWriter for NulTerminatedWriter {
    fn write_row(&mut self, row: OutputRow<'_>, out: &mut dyn Write) -> io::Result<()> {
        for (position, &column) in self.column_order.iter().enumerate() {
            if position > 0 {
                out.write_all(b"\t")?;
            }
            match to_machine_readable_value(&row.cells[column], self.headings[column].value_type) {
                MachineReadableValue::Null => {}
                MachineReadableValue::NumberOrBoolLiteral(literal) => {
                    out.write_all(literal.as_bytes())?
                }
                // No file name has a NUL byte, but other text may, and it must not end the record.
                MachineReadableValue::Text(text) if text.contains(&0) => {
                    out.write_all(&escape(&text, EscapeTarget::Pipe))?
                }
                MachineReadableValue::Text(text) => out.write_all(&text)?,
            }
        }
        out.write_all(b"\0")
    }
}

/// Writes `node:path`, or the path alone, for rows whose first two cells are a node and a path.
pub struct PathListWriter {
    pub prints_node_prefix: bool,
    /// This is `None` for `--print0`, which writes each path unescaped and ends it with a NUL byte.
    pub escape_target: Option<EscapeTarget>,
}

impl RowWriter for PathListWriter {
    fn write_row(&mut self, row: OutputRow<'_>, out: &mut dyn Write) -> io::Result<()> {
        if self.prints_node_prefix {
            let node = row.cells[0].as_text().unwrap_or_default();
            out.write_all(&escape(node, EscapeTarget::Terminal))?;
            out.write_all(b":")?;
        }
        let path = row.cells[1].as_text().unwrap_or_default();
        match self.escape_target {
            Some(target) => {
                out.write_all(&escape(path, target))?;
                out.write_all(b"\n")
            }
            None => {
                out.write_all(path)?;
                out.write_all(b"\0")
            }
        }
    }
}
