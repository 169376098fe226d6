//! Tests a path against the `--exclude` patterns, which also exclude everything beneath a match.

use crate::base::path;
use crate::query::Pattern;

/// Returns whether `shown_path`, or a directory between it and `top`, matches an exclusion pattern.
/// `top` itself is never excluded.
pub fn is_excluded(excludes: &[Pattern], shown_path: &[u8], top: &[u8]) -> bool {
    let mut current = shown_path;
    while current.len() > top.len().max(1) {
        let name = &current[path::file_name_offset(current)..];
        if excludes.iter().any(|pattern| pattern.matches(current, name)) {
            return true;
        }
        current = path::ancestor(current, 1);
    }
    false
}
