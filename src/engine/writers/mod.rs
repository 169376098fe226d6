//! Measures which files are growing.
