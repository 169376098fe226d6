//! Tests writers.
