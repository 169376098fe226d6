//! Converts between the keys of objects and the names of files.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};

use crate::base::path;
use crate::store::ObjectKey;

pub fn parse_object_key(bytes: Vec<u8>) -> Result<ObjectKey> {
    ObjectKey::try_from(bytes).map_err(|reason| anyhow!(reason))
}

/// Returns whether one component of a key can safely be used as the name of a file.
pub fn is_safe_file_name(component: &[u8]) -> bool {
    !matches!(component, b"" | b"." | b"..") && !component.contains(&0)
}

/// Returns where `get` writes by default: the key's last component, in the current directory.
pub fn default_download_path(key: &[u8]) -> Result<PathBuf> {
    let name = &key[path::file_name_offset(key)..];
    ensure!(is_safe_file_name(name), "that key does not end in a file's name; give a FILE");
    Ok(Path::new(".").join(OsStr::from_bytes(name)))
}

pub fn without_trailing_slash(key: &OsStr) -> &[u8] {
    key.as_bytes().strip_suffix(b"/").unwrap_or(key.as_bytes())
}
