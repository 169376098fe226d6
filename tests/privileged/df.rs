//! Tests df.
