//! Tests du_flags.
