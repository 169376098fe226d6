//! Functions on absolute paths that are held as bytes. A path has no trailing slash, except for `/`
//! itself.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Returns the part of `path` below `ancestor`, without a leading slash. It is empty if the two are
/// equal, and `None` if `path` is outside `ancestor`.
pub fn strip_ancestor<'a>(path: &'a [u8], ancestor: &[u8]) -> Option<&'a [u8]> {
    match path.strip_prefix(ancestor)? {
        [b'/', rest @ ..] => Some(rest),
        rest if rest.is_empty() || ancestor == b"/" => Some(rest),
        _ => None,
    }
}

/// Returns whether `path` is `ancestor` or lies beneath it.
pub fn is_within(path: &[u8], ancestor: &[u8]) -> bool {
    strip_ancestor(path, ancestor).is_some()
}

/// Appends a relative path to `path`, and returns the offset at which the appended part begins.
pub fn push(path: &mut Vec<u8>, relative: &[u8]) -> usize {
    if !relative.is_empty() && !path.is_empty() && !path.ends_with(b"/") {
        path.push(b'/');
    }
    path.extend_from_slice(relative);
    path.len() - relative.len()
}

pub fn join(path: &[u8], relative: &[u8]) -> Vec<u8> {
    let mut joined = path.to_vec();
    push(&mut joined, relative);
    joined
}

/// Returns the offset at which the last component of `path` begins. The last component of `/` is
/// `/`.
pub fn file_name_offset(path: &[u8]) -> usize {
    match memchr::memrchr(b'/', path) {
        Some(slash) if path.len() > 1 => slash + 1,
        _ => 0,
    }
}

/// Returns the directory that is `levels` above `path`, stopping at `/`.
pub fn ancestor(mut path: &[u8], levels: u32) -> &[u8] {
    for _ in 0..levels {
        match memchr::memrchr(b'/', path) {
            Some(0) => return &path[..1],
            Some(slash) => path = &path[..slash],
            None => break,
        }
    }
    path
}

pub fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|part| !part.is_empty())
}

/// Returns whether `path` is absolute, with no `.`, `..`, NUL, or doubled or trailing slash.
pub fn is_normalized_absolute(path: &[u8]) -> bool {
    let is_name = |part: &[u8]| !matches!(part, b"" | b"." | b"..") && !part.contains(&0);
    match path {
        b"/" => true,
        [b'/', rest @ ..] => rest.split(|&byte| byte == b'/').all(is_name),
        _ => false,
    }
}

/// Removes `.` and extra slashes from an absolute path, and resolves `..` lexically, without
/// following symbolic links.
pub fn normalize(absolute: &[u8]) -> Vec<u8> {
    let mut normal = b"/".to_vec();
    for part in components(absolute) {
        match part {
            b"." => {}
            b".." => normal.truncate(ancestor(&normal, 1).len()),
            name => drop(push(&mut normal, name)),
        }
    }
    normal
}

pub fn as_std_path(path: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sibling_with_a_longer_name_is_not_within() {
        assert_eq!(strip_ancestor(b"/usr/lib64", b"/usr/lib"), None);
        assert_eq!(strip_ancestor(b"/usr/lib/x", b"/usr"), Some(&b"lib/x"[..]));
        assert_eq!(strip_ancestor(b"/usr", b"/"), Some(&b"usr"[..]));
        assert_eq!(strip_ancestor(b"/", b"/"), Some(&b""[..]));
    }

    #[test]
    fn normalizing_leaves_a_normal_path() {
        for (given, normal) in [("//a/./b/../c/", "/a/c"), ("/../..", "/"), ("/a/..", "/")] {
            assert!(!is_normalized_absolute(given.as_bytes()));
            assert_eq!(normalize(given.as_bytes()), normal.as_bytes());
            assert!(is_normalized_absolute(normal.as_bytes()));
        }
    }
}
