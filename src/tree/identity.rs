//! Names for file systems, by which two mounts of the same files are recognised.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::mounts::{Mount, NETWORK};
use crate::query::path;

/// Which files a path holds, in terms that mean the same on every machine.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    pub file_system: String,
    /// The path within that file system.
    pub inner: Vec<u8>,
}

impl Volume {
    pub(super) fn of(mount: Option<&Mount>, real: &[u8], device: u64) -> Self {
        let inner = mount.map_or_else(|| real.to_vec(), |mount| mount.inner(real));
        match mount.and_then(Mount::origin) {
            Some((file_system, top)) => {
                Self { file_system, inner: path::normalize(&path::join(&top, &inner)) }
            }
            None => Self { file_system: format!("{} {device:x}", *THIS_MACHINE), inner },
        }
    }

    /// Reads `server:/export` or `//server/share`.
    pub fn remote(source: &str) -> Option<Self> {
        remote_origin(source).map(|(file_system, inner)| Self { file_system, inner })
    }

    /// The way down from `outer` to this, if it lies within.
    pub fn below(&self, outer: &Self) -> Option<&[u8]> {
        path::below(&self.inner, &outer.inner).filter(|_| self.file_system == outer.file_system)
    }
}

impl Mount {
    /// A name for the files that this mount shows, the same wherever they are mounted, and the
    /// directory among them that its file system starts from. `None` if only the device tells.
    pub fn origin(&self) -> Option<(String, Vec<u8>)> {
        let subtype = self.file_system.strip_prefix("fuse").filter(|rest| *rest != "blk");
        if subtype.is_none() && !NETWORK.contains(&self.file_system.as_str()) {
            return None;
        }
        if let Some(remote) = remote_origin(&self.source) {
            return Some(remote);
        }
        // Any other source, such as a directory, means something on this machine alone, and
        // many FUSE programs give only their own name.
        let says_nothing = ["", "none", "fuse", "/dev/fuse", subtype?.trim_start_matches('.')]
            .contains(&self.source.as_str());
        (!says_nothing).then(|| {
            (format!("{} {} {}", *THIS_MACHINE, self.file_system, self.source), b"/".to_vec())
        })
    }
}

/// Splits `server:/export` or `//server/share`.
fn remote_origin(source: &str) -> Option<(String, Vec<u8>)> {
    let (server, export) = match source.strip_prefix("//") {
        Some(rest) => rest.split_once('/')?,
        None if source.starts_with('/') => return None,
        None => source.split_once(":/").or_else(|| source.rsplit_once(':'))?,
    };
    let mut server = server.to_lowercase();
    let host = server.rsplit('@').next().unwrap_or_default();
    if ["localhost", "[::1]", ""].contains(&host) || host.starts_with("127.") {
        server = format!("{} {server}", *THIS_MACHINE);
    }
    Some((server, path::normalize(export.as_bytes())))
}

/// Tells this kernel from every other. Unlike a disk's UUID or `/etc/machine-id`, it is not
/// copied with a machine image, and containers that share the kernel's devices share it too.
pub static THIS_MACHINE: LazyLock<String> = LazyLock::new(|| {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
    boot.map_or_else(|_| format!("{:032x}", rand::random::<u128>()), |id| id.trim().into())
});

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(file_system: &str, source: &str) -> Option<(String, Vec<u8>)> {
        Mount::parse(format!("2 1 0:9 / /mnt rw shared:1 - {file_system} {source} rw").as_bytes())
            .unwrap()
            .origin()
    }

    #[test]
    fn an_export_has_one_origin_however_it_is_mounted() {
        let expected = Some(("filer".to_owned(), b"/vol/my home".to_vec()));
        assert_eq!(origin("nfs4", r"Filer:/vol/my\040home/"), expected);
        assert_eq!(origin("fuse", r"filer:/vol/my\040home"), expected);
        assert_eq!(origin("cifs", r"//filer/vol/my\040home"), expected);
    }

    #[test]
    fn a_source_that_means_something_else_on_each_machine_is_not_shared_between_them() {
        assert_eq!(origin("ext4", "/dev/sda1"), None);
        assert_eq!(origin("fuse.encfs", "encfs"), None);
        for (file_system, source) in
            [("nfs", "localhost:/srv"), ("fuse", "/srv"), ("fuse.mergerfs", "/a:/b")]
        {
            assert!(origin(file_system, source).unwrap().0.starts_with(&*THIS_MACHINE));
        }
    }
}
