//! Reads and writes the envelope in which Glance stores its files.
//!
//! An envelope holds eight bytes that name the format, a little-endian `u32` version, the value in
//! postcard, and the BLAKE3 hash of all that. A value of an earlier version is migrated as it is
//! read. A file is readable only by its owner, and is replaced atomically.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

pub use super::integrity::accept_if_valid;
use super::migration::{self, MigrationError, Versioned};

/// A type that is stored in a file with an envelope: magic bytes and a version before the value,
/// and a checksum after it.
pub trait Stored: Versioned {
    /// The name of the file that holds the value.
    const FILE: &str;
    /// The first bytes of the envelope, which are the same in every version of the format.
    const MAGIC: [u8; 8];
    /// What to tell a user whose file is damaged.
    const REMEDY: &str;

    /// Returns whether a decoded value keeps the invariants that its type cannot express.
    fn is_valid(&self) -> bool {
        true
    }
}

/// The reason why a stored file could not be read or written.
#[derive(Debug, thiserror::Error)]
pub enum StoredFileError {
    #[error("cannot {verb} {}: {error}", path.display())]
    Io { verb: &'static str, path: PathBuf, error: io::Error },
    #[error("{} is damaged, and has been left as it is; {remedy}", path.display())]
    Damaged { path: PathBuf, remedy: &'static str },
    #[error("{} has format {found}, from a newer Glance, and has been left as it is; upgrade glanced", path.display())]
    Newer { path: PathBuf, found: u32 },
}

impl StoredFileError {
    /// Returns the error that says that the file of `T` in `dir` is damaged.
    pub fn damaged<T: Stored>(dir: &Path) -> Self {
        Self::Damaged { path: dir.join(T::FILE), remedy: T::REMEDY }
    }
}

/// Reads the file of `T` from `dir`. Returns `None` if there is no such file.
pub fn load<T: Stored>(dir: &Path) -> Result<Option<T>, StoredFileError> {
    let path = dir.join(T::FILE);
    match std::fs::read(&path) {
        Ok(bytes) => decode_envelope(&bytes, &path).map(Some),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(StoredFileError::Io { verb: "read", path, error }),
    }
}

/// Verifies an envelope and decodes its value. Errors name `path` as the origin of the bytes.
pub fn decode_envelope<T: Stored>(bytes: &[u8], path: &Path) -> Result<T, StoredFileError> {
    let damaged = || StoredFileError::Damaged { path: path.into(), remedy: T::REMEDY };
    let (version, payload) = verify_envelope(bytes, &T::MAGIC).ok_or_else(damaged)?;
    match migration::decode_and_migrate::<T>(version, payload) {
        Ok(value) if value.is_valid() => Ok(value),
        Ok(_) | Err(MigrationError::Malformed) => Err(damaged()),
        Err(MigrationError::NewerVersion) => {
            Err(StoredFileError::Newer { path: path.into(), found: version })
        }
    }
}

/// Returns the version and the payload of an envelope, if its magic bytes and its hash are right.
fn verify_envelope<'a>(bytes: &'a [u8], magic: &[u8; 8]) -> Option<(u32, &'a [u8])> {
    let (content, hash) = bytes.split_last_chunk()?;
    let after_magic = content.strip_prefix(magic)?;
    let (version, payload) = after_magic.split_first_chunk()?;
    let is_intact = accept_if_valid(blake3::hash(content).as_bytes() == hash);
    is_intact.then_some((u32::from_le_bytes(*version), payload))
}

/// Encodes a value in an envelope of the current version.
pub fn encode_envelope<T: Stored>(value: &T) -> Vec<u8> {
    let header = [&T::MAGIC[..], &T::VERSION.to_le_bytes()].concat();
    let mut bytes = postcard::to_extend(value, header).expect("stored types are plain data");
    let hash = blake3::hash(&bytes);
    bytes.extend(hash.as_bytes());
    bytes
}

/// Writes the file of `T` in `dir`, and returns once it is durable.
pub fn save<T: Stored>(dir: &Path, value: &T) -> Result<(), StoredFileError> {
    let path = dir.join(T::FILE);
    replace_atomically(dir, &path, &encode_envelope(value)).map_err(|error| StoredFileError::Io {
        verb: "write",
        path,
        error,
    })
}

/// Replaces the file at `path`, which lies in `dir`.
///
/// The content is synced before the rename, and the rename before this returns. A crash at any
/// point therefore leaves either the whole old file or the whole new one.
fn replace_atomically(dir: &Path, path: &Path, content: &[u8]) -> io::Result<()> {
    let temporary = path.with_extension("new");
    let mut file =
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&temporary)?;
    file.write_all(content)?;
    file.sync_all()?;
    std::fs::rename(&temporary, path)?;
    File::open(dir)?.sync_all()
}

#[cfg(test)]
mod tests {
    use serde::{Deserialize, Serialize};

    use super::*;
    use crate::base::migration::FirstVersion;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct NoteV1(String);

    impl FirstVersion for NoteV1 {}

    impl Stored for NoteV1 {
        const FILE: &str = "note";
        const MAGIC: [u8; 8] = *b"GLNCNOTE";
        const REMEDY: &str = "write it again";
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct NoteV2 {
        lines: Vec<String>,
    }

    impl Versioned for NoteV2 {
        type Previous = NoteV1;

        fn migrate(previous: NoteV1) -> Self {
            Self { lines: previous.0.lines().map(String::from).collect() }
        }
    }

    impl Stored for NoteV2 {
        const FILE: &str = NoteV1::FILE;
        const MAGIC: [u8; 8] = NoteV1::MAGIC;
        const REMEDY: &str = NoteV1::REMEDY;
    }

    #[test]
    fn any_flipped_bit_or_truncation_is_noticed() {
        let dir = tempfile::tempdir().unwrap();
        save(dir.path(), &NoteV1("hello".into())).unwrap();
        assert_eq!(load(dir.path()).unwrap(), Some(NoteV1("hello".into())));
        let intact = std::fs::read(dir.path().join("note")).unwrap();

        for offset in 0..intact.len() {
            let mut flipped = intact.clone();
            flipped[offset] ^= 1;
            for damaged in [&flipped[..], &intact[..offset]] {
                std::fs::write(dir.path().join("note"), damaged).unwrap();
                assert!(matches!(load::<NoteV1>(dir.path()), Err(StoredFileError::Damaged { .. })));
            }
        }
    }

    #[test]
    fn a_file_from_a_newer_version_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        save(dir.path(), &NoteV2 { lines: vec!["hello".into()] }).unwrap();

        assert!(matches!(load::<NoteV1>(dir.path()), Err(StoredFileError::Newer { found: 2, .. })));
    }

    #[test]
    fn a_file_from_an_earlier_version_is_migrated() {
        let dir = tempfile::tempdir().unwrap();
        save(dir.path(), &NoteV1("one\ntwo".into())).unwrap();

        let note: NoteV2 = load(dir.path()).unwrap().unwrap();

        assert_eq!(note.lines, ["one", "two"]);
    }
}
