//! Answers a plan from the files of one machine.

pub mod catalog;
pub mod executor;
pub mod sampling;
pub mod similarity;
pub mod summary;
pub mod walk;
pub mod xml;
