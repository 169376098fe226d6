//! Prints answers and status as a table, JSON, CSV, a list of paths or an ncdu export.
//!
//! [`Printer`] is the entry point. It passes rows, as they arrive, to the `RowWriter` of one format,
//! and then prints the [`Footer`] that says how complete and how exact the answer is.

mod cell;
pub mod df;
mod escape;
mod footer;
mod json;
pub mod ncdu;
mod options;
mod printer;
mod records;
mod row_writer;
pub mod status;
mod streams;
mod table;
mod tree;
pub mod used_space;

pub use cell::{CellStyle, format_duration};
pub use escape::{escape_for_terminal, unescape};
pub use footer::{Footer, format_missing_node_names};
pub use options::{OutputFormat, OutputOptions};
pub use printer::{Printer, RunningEstimateFormatter, print_table};
pub use row_writer::ColumnHeading;
pub use streams::{
    StdoutWriteError, check_stdout_is_open, print_escaped_to_stderr, print_line_to_stdout,
};
