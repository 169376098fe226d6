//! Converts a path that a user typed into the absolute, normalized form that plans and roots use.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::base::path;

/// A path cannot be made absolute, because it is empty or the working directory is unknown.
#[derive(Debug, thiserror::Error)]
#[error("cannot tell where {:?} is", path.display().to_string())]
pub struct AbsolutePathError {
    path: PathBuf,
    source: io::Error,
}

/// Makes `given` absolute and normalizes it. Symbolic links are kept, except those before a `..`,
/// which must be resolved to know which directory the `..` leads to.
pub fn to_absolute_path(given: &Path) -> Result<Vec<u8>, AbsolutePathError> {
    let absolute = std::path::absolute(given)
        .map_err(|source| AbsolutePathError { path: given.to_owned(), source })?;
    let resolved = resolve_up_to_last_dot_dot(&absolute).unwrap_or(absolute);
    Ok(path::normalize(resolved.as_os_str().as_bytes()))
}

/// Resolves the part of a path that ends in its last `..`. Returns `None` if the path has no `..`,
/// or if that part does not exist.
fn resolve_up_to_last_dot_dot(path: &Path) -> Option<PathBuf> {
    let head = path.ancestors().find(|ancestor| ancestor.ends_with(".."))?;
    let tail = path.strip_prefix(head).ok()?;
    Some(head.canonicalize().ok()?.join(tail))
}
