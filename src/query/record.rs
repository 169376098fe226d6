//! A row that is not a directory entry, such as a file system or a growing file.

use super::source::Column;
use super::value::Value;

/// The values that one row has in the columns of its source.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Record(Vec<(Column, Value<'static>)>);

impl Record {
    /// Returns the record with this value in `column`.
    pub fn with(mut self, column: Column, value: impl Into<Value<'static>>) -> Self {
        self.0.retain(|(existing, _)| *existing != column);
        self.0.push((column, value.into()));
        self
    }

    /// Returns the value in a column, which is NULL if none was set.
    pub fn column_value(&self, column: Column) -> Value<'_> {
        let found = self.0.iter().find(|(existing, _)| *existing == column);
        found.map_or(Value::Null, |(_, value)| value.as_borrowed())
    }
}
