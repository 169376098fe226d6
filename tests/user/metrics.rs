//! Tests metrics.
