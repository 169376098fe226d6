//! Splits a file system's used space into its causes.
