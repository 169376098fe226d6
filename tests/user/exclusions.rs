//! Tests exclusions.
