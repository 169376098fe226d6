//! Reads what this machine has mounted and what it exports, without touching the mounted file
//! systems, any of which might hang.

pub mod automount;
pub mod exports;
pub mod table;
pub mod watcher;
