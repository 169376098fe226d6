//! The command `glance find`, whose flags follow those of `fd`.
//!
//! `args` declares the flags and builds the plan, and `filters` turns the flags on type, size, time
//! and owner into conditions. `command_line` does what only a command line may, such as reading a
//! file of patterns, and `pattern_lines` decodes such a file.

mod args;
mod command_line;
mod filters;
mod pattern_lines;

pub use args::FindArgs;
pub use pattern_lines::parse_pattern_lines;
