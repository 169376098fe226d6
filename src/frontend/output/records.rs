//! The formats with one record for each row: CSV, and the paths of `find`.

use std::io::{self, Write};

use super::cell::{Datum, datum};
use super::escape::{Medium, escape};
use super::{Footer, Heading, Layout, Row};

pub struct Csv {
    headings: Vec<Heading>,
    /// `None` until the header has been written.
    writer: Option<csv::Writer<Vec<u8>>>,
}

impl Csv {
    pub fn new(headings: Vec<Heading>) -> Self {
        Self { headings, writer: None }
    }

    fn start(&mut self) -> io::Result<()> {
        if self.writer.is_none() {
            let names =
                self.headings.iter().map(|heading| escape(heading.name.as_bytes(), Medium::Csv));
            self.writer.insert(csv::Writer::from_writer(Vec::new())).write_record(names)?;
        }
        Ok(())
    }
}

impl Layout for Csv {
    fn row(&mut self, row: Row<'_>, _: &mut dyn Write) -> io::Result<()> {
        self.start()?;
        let Some(writer) = &mut self.writer else { return Ok(()) };
        for (value, heading) in row.cells.iter().zip(&self.headings) {
            match datum(value, heading.value_type) {
                Datum::Null => writer.write_field(""),
                Datum::Bare(bare) => writer.write_field(bare),
                Datum::Text(text) => writer.write_field(escape(&text, Medium::Csv)),
            }?;
        }
        Ok(writer.write_record(None::<&[u8]>)?)
    }

    fn pause(&mut self, out: &mut dyn Write) -> io::Result<()> {
        let Some(writer) = &mut self.writer else { return Ok(()) };
        let full = std::mem::replace(writer, csv::Writer::from_writer(Vec::new()));
        out.write_all(&full.into_inner().map_err(csv::IntoInnerError::into_error)?)
    }

    fn end(&mut self, _: Option<&Footer<'_>>, out: &mut dyn Write) -> io::Result<()> {
        self.start()?;
        self.pause(out)
    }
}

/// For rows of a node and a path.
pub struct Paths {
    pub with_node: bool,
    /// Without one, the bytes are exact and each path ends with NUL.
    pub medium: Option<Medium>,
}

impl Layout for Paths {
    fn row(&mut self, row: Row<'_>, out: &mut dyn Write) -> io::Result<()> {
        let [node, path] = [0, 1].map(|at| row.cells[at].as_text().unwrap_or_default());
        if self.with_node {
            out.write_all(&escape(node, Medium::Terminal))?;
            out.write_all(b":")?;
        }
        out.write_all(&self.medium.map_or(path.into(), |medium| escape(path, medium)))?;
        out.write_all(if self.medium.is_some() { b"\n" } else { b"\0" })
    }
}
