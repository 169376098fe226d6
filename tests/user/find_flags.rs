//! Tests find_flags.
