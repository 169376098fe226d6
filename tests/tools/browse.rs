//! Tests browse.
