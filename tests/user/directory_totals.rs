//! Tests directory_totals.
