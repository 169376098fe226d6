//! The one envelope for every file that Glance keeps.
//!
//! A file is the eight bytes that name its format, a little-endian `u32` version, the value in
//! postcard, and the BLAKE3 hash of all that. It is private to its owner and replaced atomically.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use super::integrity::checks_out;

pub trait Stored: Serialize + DeserializeOwned {
    const FILE: &str;
    const MAGIC: [u8; 8];
    const VERSION: u32;
    /// What to tell a user whose file is damaged.
    const REMEDY: &str;

    /// Whether it keeps the rules that its users rely on, and its type cannot state.
    fn is_sound(&self) -> bool {
        true
    }
}

#[derive(Debug, thiserror::Error)]
pub enum StoredError {
    #[error("cannot {verb} {}: {error}", path.display())]
    Io { verb: &'static str, path: PathBuf, error: io::Error },
    #[error("{} is damaged, and has been left as it is; {remedy}", path.display())]
    Damaged { path: PathBuf, remedy: &'static str },
    #[error("{} has format {found}, from a newer Glance, and has been left as it is; upgrade glanced", path.display())]
    Newer { path: PathBuf, found: u32 },
}

impl StoredError {
    pub fn damaged<T: Stored>(dir: &Path) -> Self {
        Self::Damaged { path: dir.join(T::FILE), remedy: T::REMEDY }
    }
}

/// `None` if there is no such file.
pub fn load<T: Stored>(dir: &Path) -> Result<Option<T>, StoredError> {
    let path = dir.join(T::FILE);
    let bytes = match std::fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(StoredError::Io { verb: "read", path, error }),
        Ok(bytes) => bytes,
    };
    unseal(&bytes, &path).map(Some)
}

/// `path` is where the bytes are from.
pub fn unseal<T: Stored>(bytes: &[u8], path: &Path) -> Result<T, StoredError> {
    let opened = bytes.split_last_chunk().and_then(|(content, hash)| {
        let (version, value) = content.strip_prefix(&T::MAGIC)?.split_first_chunk()?;
        checks_out(blake3::hash(content).as_bytes() == hash)
            .then_some((u32::from_le_bytes(*version), value))
    });
    if let Some((found, _)) = opened.filter(|(found, _)| *found > T::VERSION) {
        return Err(StoredError::Newer { path: path.into(), found });
    }
    let value = opened.and_then(|(_, value)| postcard::from_bytes(value).ok()).filter(T::is_sound);
    value.ok_or_else(|| StoredError::Damaged { path: path.into(), remedy: T::REMEDY })
}

pub fn seal<T: Stored>(value: &T) -> Vec<u8> {
    let header = [&T::MAGIC[..], &T::VERSION.to_le_bytes()].concat();
    let mut bytes = postcard::to_extend(value, header).expect("it is plain data");
    bytes.extend(*blake3::hash(&bytes).as_bytes());
    bytes
}

pub fn save<T: Stored>(dir: &Path, value: &T) -> Result<(), StoredError> {
    let path = dir.join(T::FILE);
    let write = || {
        // The content is synced before the rename, and the rename before we return. A crash at
        // any point leaves the old file or the new one, whole.
        let draft = path.with_extension("new");
        let mut file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(&seal(value))?;
        file.sync_all()?;
        std::fs::rename(&draft, &path)?;
        File::open(dir)?.sync_all()
    };
    write().map_err(|error| StoredError::Io { verb: "write", path: path.clone(), error })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, serde::Deserialize)]
    struct Note<const VERSION: u32>(String);

    impl<const VERSION: u32> Stored for Note<VERSION> {
        const FILE: &str = "note";
        const MAGIC: [u8; 8] = *b"GLNCNOTE";
        const VERSION: u32 = VERSION;
        const REMEDY: &str = "write it again";
    }

    #[test]
    fn any_damage_is_noticed() {
        let dir = tempfile::tempdir().unwrap();
        save(dir.path(), &Note::<1>("hello".into())).unwrap();
        assert_eq!(load(dir.path()).unwrap(), Some(Note::<1>("hello".into())));
        let whole = std::fs::read(dir.path().join("note")).unwrap();

        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 1;
            for damaged in [&flipped[..], &whole[..at]] {
                std::fs::write(dir.path().join("note"), damaged).unwrap();
                assert!(matches!(load::<Note<1>>(dir.path()), Err(StoredError::Damaged { .. })));
            }
        }
    }

    #[test]
    fn a_file_from_a_newer_version_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        save(dir.path(), &Note::<2>("hello".into())).unwrap();
        assert!(matches!(load::<Note<1>>(dir.path()), Err(StoredError::Newer { found: 2, .. })));
    }
}
