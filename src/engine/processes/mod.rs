//! Finds the files that processes hold open.
