//! The Unix mode and modification time that `store put` saves with a file, and `store get` restores.

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result};
use rustix::fs::{Timespec, Timestamps, UTIME_OMIT};
use serde::{Deserialize, Serialize};

use crate::frontend::output::print_escaped_to_stderr;

/// The first byte of encoded attributes.
const FORMAT_VERSION: u8 = 1;
/// The setuid and setgid bits are never restored. Owners are not stored, so those bits would grant
/// the rights of whoever fetched the file.
const PERMISSION_BITS: u32 = 0o777;
pub const OWNER_BITS: u32 = 0o700;
/// The sticky bit is restored, because a directory that everyone may write to is unsafe without it.
const STICKY_BIT: u32 = 0o1000;

/// The mode and the modification time of one file or directory.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ModeAndMtime {
    mode: u32,
    /// The modification time, as seconds since 1970 and nanoseconds within that second.
    modified: (i64, u32),
}

/// The attributes that are stored with one object. Directories are not objects, so each file also
/// carries the attributes of the directories above it.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct FileAttributes {
    pub file_mode_and_mtime: ModeAndMtime,
    /// The file's own directory comes first, and the directory that was given to `put -r` last.
    pub ancestor_modes_and_mtimes: Vec<ModeAndMtime>,
}

impl FileAttributes {
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![FORMAT_VERSION]).expect("integers and lists always encode")
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let decoded =
            bytes.strip_prefix(&[FORMAT_VERSION]).and_then(|rest| postcard::from_bytes(rest).ok());
        decoded.context("its mode and date were stored by a newer Glance; upgrade glance")
    }
}

impl ModeAndMtime {
    pub fn from_metadata(metadata: &Metadata) -> Self {
        Self { mode: metadata.mode(), modified: (metadata.mtime(), metadata.mtime_nsec() as u32) }
    }

    /// Returns the bits of the mode that are safe to restore.
    pub fn restorable_mode_bits(self) -> u32 {
        self.mode & (PERMISSION_BITS | STICKY_BIT)
    }

    /// Removes the group and other permissions that `existing` does not grant, so that overwriting a
    /// private file does not make it public.
    pub fn restrict_to_existing_permissions(self, existing: Option<&Metadata>) -> Self {
        let allowed =
            existing.map_or(u32::MAX, |existing| existing.mode() | OWNER_BITS | STICKY_BIT);
        Self { mode: self.mode & allowed, ..self }
    }

    /// Combines two records of one directory into the stricter mode and the later date. The records
    /// can differ if the directory's files were stored at different times.
    pub fn with_stricter_mode_and_later_mtime(self, other: Self) -> Self {
        let sticky = (self.mode | other.mode) & STICKY_BIT;
        Self {
            mode: (self.mode & other.mode) | sticky,
            modified: self.modified.max(other.modified),
        }
    }

    /// Sets the mode and the date of `file`. A failure is only a warning, because some file systems
    /// support neither.
    pub fn apply_to_file_or_warn(self, file: &File, path: &Path) {
        if let Err(error) = self.try_apply_to_file(file) {
            print_escaped_to_stderr(format!(
                "glance: cannot set the mode and date of {path:?}: {error}"
            ));
        }
    }

    fn try_apply_to_file(self, file: &File) -> io::Result<()> {
        let (seconds, nanoseconds) = self.modified;
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
            last_modification: Timespec {
                tv_sec: seconds,
                tv_nsec: nanoseconds.min(999_999_999).into(),
            },
        };
        // The mode is set even if setting the date fails.
        let date_result = rustix::fs::futimens(file, &times);
        set_mode_keeping_setgid(file, self.restorable_mode_bits())?;
        Ok(date_result?)
    }
}

/// Sets a file's mode, but keeps an existing setgid bit, which a directory inherits from its parent.
pub fn set_mode_keeping_setgid(file: &File, mode: u32) -> io::Result<()> {
    let inherited = file.metadata()?.mode() & libc::S_ISGID;
    file.set_permissions(Permissions::from_mode(mode | inherited))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded_proptest_config(2000))]

        #[test]
        fn no_stored_bytes_can_cause_a_panic_or_set_a_setuid_or_setgid_bit(
            mode in any::<u32>(),
            modified in any::<(i64, u32)>(),
            damaged_position in any::<Index>(),
            damaged_byte in any::<u8>(),
        ) {
            let file = tempfile::tempfile().unwrap();
            let stored = ModeAndMtime { mode, modified };
            let attributes = FileAttributes { file_mode_and_mtime: stored, ancestor_modes_and_mtimes: vec![stored; 2] };
            let mut bytes = attributes.encode();
            prop_assert_eq!(FileAttributes::decode(&bytes).unwrap(), attributes);
            *damaged_position.get_mut(&mut bytes) = damaged_byte;

            if let Ok(decoded) = FileAttributes::decode(&bytes) {
                decoded.file_mode_and_mtime.try_apply_to_file(&file).unwrap();
            }

            prop_assert_eq!(file.metadata().unwrap().mode() & 0o6000, 0);
        }
    }
}
