//! A table for the store's commands, which is printed in batches as the node's replies arrive.

use anyhow::Result;
use jiff::tz::TimeZone;

use crate::frontend::output::{ColumnHeading, OutputFormat, OutputOptions, Printer};
use crate::query::{PackedRows, Value, ValueType};

/// Prints rows as a table, or as JSON or CSV if the flags ask for that.
pub struct StreamingTable(Printer);

impl StreamingTable {
    pub fn new(options: &OutputOptions, columns: &[(&str, ValueType)]) -> Result<Self> {
        let format = OutputFormat::from_flags_or_table(options)?;
        let headings = ColumnHeading::for_columns(columns);
        Ok(Self(Printer::new(format, headings, options, &TimeZone::system())?))
    }

    pub fn print_rows<'a, const N: usize>(
        &mut self,
        rows: impl IntoIterator<Item = [Value<'a>; N]>,
    ) -> Result<()> {
        let mut packed = PackedRows::default();
        for row in rows {
            packed.push(row);
        }
        self.0.print_batch(&packed)
    }

    pub fn finish(self) -> Result<()> {
        self.0.print_last_rows_and_footer(&[], None)
    }
}

pub fn text_or_null(text: Option<String>) -> Value<'static> {
    text.map_or(Value::Null, Value::text)
}
