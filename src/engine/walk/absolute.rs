//! Converts a path that a user typed into the absolute, normalized form that plans and roots use.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};

use crate::base::path;

/// Makes `given` absolute and normalizes it. Symbolic links are kept, except those before a `..`,
/// which must be resolved to know which directory the `..` leads to.
pub fn to_absolute_path(given: &Path) -> Result<Vec<u8>> {
    let whole = std::path::absolute(given)
        .with_context(|| format!("cannot tell where {:?} is", given.display().to_string()))?;
    let last_step_up = whole.ancestors().find(|ancestor| ancestor.ends_with(".."));
    let followed = last_step_up
        .and_then(|head| Some(head.canonicalize().ok()?.join(whole.strip_prefix(head).ok()?)));
    Ok(path::normalize(followed.as_ref().unwrap_or(&whole).as_os_str().as_bytes()))
}
