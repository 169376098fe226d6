//! Tests sql_functions.
