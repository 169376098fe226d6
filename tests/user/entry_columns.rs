//! Tests entry_columns.
