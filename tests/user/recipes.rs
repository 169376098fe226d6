//! Tests recipes.
