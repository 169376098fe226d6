//! Tests node_paths.
