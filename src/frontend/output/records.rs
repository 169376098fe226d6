//! The formats with one record for each row: CSV, and the paths of `find`.

use std::io::{self, Write};

use super::cell::{MachineValue, to_machine_value};
use super::escape::{EscapeTarget, escape};
use super::{ColumnHeading, Footer, OutputRow, RowWriter};

pub struct CsvWriter {
    headings: Vec<ColumnHeading>,
    /// `None` until the header has been written.
    writer: Option<csv::Writer<Vec<u8>>>,
}

impl CsvWriter {
    pub fn new(headings: Vec<ColumnHeading>) -> Self {
        Self { headings, writer: None }
    }

    fn write_header_once(&mut self) -> io::Result<()> {
        if self.writer.is_none() {
            let names = self
                .headings
                .iter()
                .map(|heading| escape(heading.name.as_bytes(), EscapeTarget::Csv));
            self.writer.insert(csv::Writer::from_writer(Vec::new())).write_record(names)?;
        }
        Ok(())
    }
}

impl RowWriter for CsvWriter {
    fn write_row(&mut self, row: OutputRow<'_>, _: &mut dyn Write) -> io::Result<()> {
        self.write_header_once()?;
        let Some(writer) = &mut self.writer else { return Ok(()) };
        for (value, heading) in row.cells.iter().zip(&self.headings) {
            match to_machine_value(value, heading.value_type) {
                MachineValue::Null => writer.write_field(""),
                MachineValue::Bare(bare) => writer.write_field(bare),
                MachineValue::Text(text) => writer.write_field(escape(&text, EscapeTarget::Csv)),
            }?;
        }
        Ok(writer.write_record(None::<&[u8]>)?)
    }

    fn flush_rows(&mut self, out: &mut dyn Write) -> io::Result<()> {
        let Some(writer) = &mut self.writer else { return Ok(()) };
        let full = std::mem::replace(writer, csv::Writer::from_writer(Vec::new()));
        out.write_all(&full.into_inner().map_err(csv::IntoInnerError::into_error)?)
    }

    fn write_end(&mut self, _: Option<&Footer<'_>>, out: &mut dyn Write) -> io::Result<()> {
        self.write_header_once()?;
        self.flush_rows(out)
    }
}

/// For rows of a node and a path.
pub struct PathListWriter {
    pub with_node: bool,
    /// Without one, the bytes are exact and each path ends with NUL.
    pub medium: Option<EscapeTarget>,
}

impl RowWriter for PathListWriter {
    fn write_row(&mut self, row: OutputRow<'_>, out: &mut dyn Write) -> io::Result<()> {
        let [node, path] = [0, 1].map(|at| row.cells[at].as_text().unwrap_or_default());
        if self.with_node {
            out.write_all(&escape(node, EscapeTarget::Terminal))?;
            out.write_all(b":")?;
        }
        out.write_all(&self.medium.map_or(path.into(), |medium| escape(path, medium)))?;
        out.write_all(if self.medium.is_some() { b"\n" } else { b"\0" })
    }
}
