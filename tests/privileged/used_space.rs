//! Tests used_space.
