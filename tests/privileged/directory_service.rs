//! Owners and groups when the directory service does not answer.
