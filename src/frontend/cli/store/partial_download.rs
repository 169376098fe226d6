//! Writes a downloaded file so that it only appears under its name once it is complete.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Mode, OFlags};

/// A temporary file in the directory of its target, which replaces the target once it is complete.
pub struct PartialDownload {
    pub temp_file: File,
    /// This is `None` if the file system supports unnamed files (`O_TMPFILE`). Such a file leaves
    /// nothing behind, even if the process is killed.
    temp_path: Option<tempfile::TempPath>,
    target_dir: PathBuf,
    target: PathBuf,
}

impl PartialDownload {
    /// Creates the temporary file with `mode` less the umask, so that it is at no time readable by
    /// more users than the finished file.
    pub fn create(target: &Path, mode: u32) -> io::Result<Self> {
        let target = std::fs::canonicalize(target).unwrap_or(target.into());
        let dir = target.parent().filter(|dir| !dir.as_os_str().is_empty());
        let dir = dir.unwrap_or(Path::new(".")).to_path_buf();
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let (file, temp_path) = match rustix::fs::open(&dir, flags, Mode::from_raw_mode(mode)) {
            // An unnamed file can only be given a name through /proc.
            Ok(unnamed) if Path::new("/proc/self/fd").exists() => (File::from(unnamed), None),
            _ => {
                let named =
                    temp_name_builder().permissions(Permissions::from_mode(mode)).tempfile_in(&dir);
                let (file, temp_path) = named.map_err(|error| error.kind())?.into_parts();
                (file, Some(temp_path))
            }
        };
        Ok(Self { temp_file: file, temp_path, target_dir: dir, target })
    }

    /// Syncs the file to disk, and renames it to its target.
    pub fn sync_and_rename_to_target(self) -> io::Result<()> {
        self.temp_file.sync_data()?;
        let descriptor_path = format!("/proc/self/fd/{}", self.temp_file.as_raw_fd());
        let link_as = |name: &Path| {
            Ok(rustix::fs::linkat(CWD, &descriptor_path, CWD, name, AtFlags::SYMLINK_FOLLOW)?)
        };
        // A link cannot replace an existing file, so an unnamed file gets a temporary name first.
        let temp_path = match self.temp_path {
            Some(temp_path) => temp_path,
            None => temp_name_builder().make_in(&self.target_dir, link_as)?.into_temp_path(),
        };
        Ok(temp_path.persist(&self.target)?)
    }
}

fn temp_name_builder() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".glance-");
    builder
}
