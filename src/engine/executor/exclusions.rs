//! Applies a node's exclusions to a query whose path leads into a root through a symbolic link.
//!
//! Exclusions are matched against paths as answers show them. Such a query shows its own spelling
//! of each path, so the exclusions must be spelt that way too.

use std::sync::Arc;

use crate::base::path;
use crate::engine::walk::{Root, StartDir, is_excluded};
use crate::query::Pattern;

/// The bytes that have a special meaning in a glob.
const GLOB_SPECIAL_BYTES: &[u8] = b"*?[\\";

/// Returns the node's exclusions together with their spellings under each start directory, and
/// removes the start directories that are themselves excluded.
pub fn exclusions_for_start_dirs(
    excludes: &[Pattern],
    roots: &[Root],
    starts: &mut Vec<Arc<StartDir>>,
) -> Vec<Pattern> {
    let mut patterns = excludes.to_vec();
    starts.retain(|start| {
        let containing_roots =
            roots.iter().filter(|root| path::is_within(&start.real_path, &root.real_path));
        let Some(root) = containing_roots.max_by_key(|root| root.real_path.len()) else {
            return true;
        };
        let relative = path::strip_ancestor(&start.real_path, &root.real_path).unwrap_or_default();
        let path_in_root = path::join(&root.path, relative);
        if path_in_root == start.display_path {
            return true;
        }
        for pattern in excludes.iter().filter(|pattern| pattern.glob_text().contains(&b'/')) {
            let any_levels: &[u8] = if pattern.is_anchored_at_root() { b"" } else { b"/**/" };
            let absolute_glob = [any_levels, pattern.glob_text()].concat();
            let spellings = rebase_glob(&absolute_glob, &path_in_root, &start.display_path);
            patterns.extend(spellings.iter().flat_map(|spelling| Pattern::for_exclude(spelling)));
        }
        !is_excluded(excludes, &path_in_root, &root.path)
    });
    patterns
}

/// Returns globs that match beneath the directory `to` exactly what the absolute `glob` matches
/// beneath the directory `from`.
pub fn rebase_glob(glob: &[u8], from: &[u8], to: &[u8]) -> Vec<Vec<u8>> {
    let components: Vec<&[u8]> = path::components(glob).collect();
    let prefix_matches_from = |length: usize| {
        let prefix = Pattern::for_exclude(&path::join(b"/", &components[..length].join(&b'/')));
        prefix.is_ok_and(|prefix| prefix.matches(from, &from[path::file_name_offset(from)..]))
    };
    let mut globs = Vec::new();
    for split in 0..components.len() {
        // A `**` can match the last levels of `from` and further levels beneath it too, so it stays
        // in the part after the split.
        if split > 0 && components[split - 1] == b"**" {
            continue;
        }
        if prefix_matches_from(split)
            || (components[split] == b"**" && prefix_matches_from(split + 1))
        {
            globs.push(path::join(&escape_glob(to), &components[split..].join(&b'/')));
        }
    }
    globs
}

/// Returns a glob that matches exactly these bytes.
pub fn escape_glob(literal: &[u8]) -> Vec<u8> {
    let mut escaped = Vec::new();
    for &byte in literal {
        if GLOB_SPECIAL_BYTES.contains(&byte) {
            escaped.push(b'\\');
        }
        escaped.push(byte);
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_glob_is_rebased_onto_another_path_of_the_same_directory() {
        for (glob, from, expected) in [
            ("/data/a/cache", "/data/a", &["/link/cache"][..]),
            ("/data/*/cache", "/data/a", &["/link/cache"]),
            ("/data/**/cache", "/data/a/b", &["/link/**/cache"]),
            ("/data/**", "/data", &["/link/**"]),
            ("/**/a/cache", "/data/a", &["/link/**/a/cache", "/link/cache"]),
            ("/cache", "/", &["/link/cache"]),
            ("/data/b/cache", "/data/a", &[]),
            ("/data/a", "/data/a", &[]),
        ] {
            let spellings = rebase_glob(glob.as_bytes(), from.as_bytes(), b"/link");
            let expected: Vec<&[u8]> = expected.iter().map(|text| text.as_bytes()).collect();
            assert_eq!(spellings, expected, "{glob} from {from}");
        }
    }
}
