//! Finds the files that most resemble a given one.

pub mod indexer;
pub mod nest;
