//! Finds the files whose names and metadata are most like those of a given file, for `glance similar`.
//!
//! Each file is a point in a space of features. [`nest`] is the nearest-neighbour index of such points,
//! and [`indexer`] keeps one such index current for each catalog of a node.

pub mod indexer;
pub mod nest;
