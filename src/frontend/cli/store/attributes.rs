//! The mode and date of a stored file, and of the directories that were stored with it.

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result};
use rustix::fs::{Timespec, Timestamps, UTIME_OMIT};
use serde::{Deserialize, Serialize};

use crate::frontend::output::print_message;

const FORMAT_VERSION: u8 = 1;
/// Owners are not stored, so a setuid or setgid bit would pass to whoever fetched the file.
const PERMISSION_BITS: u32 = 0o777;
pub const OWNER_BITS: u32 = 0o700;
/// It is kept, since a directory that all may write to relies on it.
const STICKY_BIT: u32 = 0o1000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ModeAndDate {
    mode: u32,
    /// The time of the last change of content, in seconds since 1970 and nanoseconds.
    modified: (i64, u32),
}

/// Directories are not objects, so each file carries those above it.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct FileAttributes {
    pub file: ModeAndDate,
    /// The nearest comes first, and the one that was given to `put -r` last.
    pub parents: Vec<ModeAndDate>,
}

impl FileAttributes {
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![FORMAT_VERSION]).expect("it is plain data")
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let decoded =
            bytes.strip_prefix(&[FORMAT_VERSION]).and_then(|rest| postcard::from_bytes(rest).ok());
        decoded.context("its mode and date were stored by a newer Glance; upgrade glance")
    }
}

impl ModeAndDate {
    pub fn of(metadata: &Metadata) -> Self {
        Self { mode: metadata.mode(), modified: (metadata.mtime(), metadata.mtime_nsec() as u32) }
    }

    pub fn mode(self) -> u32 {
        self.mode & (PERMISSION_BITS | STICKY_BIT)
    }

    /// Takes from the group and from others what the file that is being replaced does not give them.
    pub fn no_wider_than(self, existing: Option<&Metadata>) -> Self {
        let allowed =
            existing.map_or(u32::MAX, |existing| existing.mode() | OWNER_BITS | STICKY_BIT);
        Self { mode: self.mode & allowed, ..self }
    }

    /// For a directory whose files were stored at different times: the narrower mode, and the later date.
    pub fn merge(self, other: Self) -> Self {
        let sticky = (self.mode | other.mode) & STICKY_BIT;
        Self { mode: self.mode & other.mode | sticky, modified: self.modified.max(other.modified) }
    }

    /// Some file systems have no modes or dates, so a failure is only a warning.
    pub fn restore(self, file: &File, path: &Path) {
        if let Err(error) = self.try_restore(file) {
            print_message(format!("glance: cannot set the mode and date of {path:?}: {error}"));
        }
    }

    fn try_restore(self, file: &File) -> io::Result<()> {
        let (seconds, nanoseconds) = self.modified;
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
            last_modification: Timespec {
                tv_sec: seconds,
                tv_nsec: nanoseconds.min(999_999_999).into(),
            },
        };
        let dated = rustix::fs::futimens(file, &times);
        set_mode(file, self.mode())?;
        Ok(dated?)
    }
}

/// Keeps a setgid bit that is there already, as a directory inherits one from its parent.
pub fn set_mode(file: &File, mode: u32) -> io::Result<()> {
    let inherited = file.metadata()?.mode() & libc::S_ISGID;
    file.set_permissions(Permissions::from_mode(mode | inherited))
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn no_stored_bytes_can_cause_a_panic_or_set_a_setuid_or_setgid_bit() {
        let mut rng = SmallRng::seed_from_u64(1);
        let file = tempfile::tempfile().unwrap();
        for _ in 0..2000 {
            let random = ModeAndDate { mode: rng.random(), modified: rng.random() };
            let attributes = FileAttributes { file: random, parents: vec![random; 2] };
            let mut bytes = attributes.encode();
            assert_eq!(FileAttributes::decode(&bytes).unwrap(), attributes);
            let at = rng.random_range(..bytes.len());
            bytes[at] = rng.random();

            if let Ok(decoded) = FileAttributes::decode(&bytes) {
                decoded.file.try_restore(&file).unwrap();
            }

            assert_eq!(file.metadata().unwrap().mode() & 0o6000, 0);
        }
    }
}
