//! Adds up everything beneath each directory.
