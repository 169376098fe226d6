//! Converts requests for fingerprints of directories, and the replies, to and from protobuf.

use super::{decode_all, proto};
use crate::base::path;
use crate::engine::walk::{DirFingerprint, ListedDirectory, ListedEntry};
use crate::rpc::error::{RpcError, malformed};

/// A directory inside one of a node's roots.
#[derive(Clone)]
pub struct DirectoryInRoot {
    pub root: Vec<u8>,
    /// The path from the root to the directory, which is empty for the root itself.
    pub path_below_root: Vec<u8>,
}

pub fn encode_request(directories: Vec<DirectoryInRoot>) -> proto::TakeFingerprints {
    let encode = |DirectoryInRoot { root, path_below_root: relative }| proto::DirectoryInRoot {
        root,
        relative,
    };
    proto::TakeFingerprints { directories: directories.into_iter().map(encode).collect() }
}

/// Decodes a request, and refuses any path that could lead out of its root.
pub fn decode_request(request: proto::TakeFingerprints) -> Result<Vec<DirectoryInRoot>, RpcError> {
    decode_all(request.directories, |proto::DirectoryInRoot { root, relative }| {
        if !path::is_normalized_absolute(&[b"/", &relative[..]].concat()) {
            return Err(malformed("a path that does not lead down from a root"));
        }
        Ok(DirectoryInRoot { root, path_below_root: relative })
    })
}

/// Encodes a reply. A directory that could not be read becomes an empty fingerprint.
pub fn encode_reply(fingerprints: Vec<Option<DirFingerprint>>) -> proto::Fingerprints {
    let fingerprints = fingerprints.into_iter().map(Option::unwrap_or_default);
    proto::Fingerprints { fingerprints: fingerprints.map(encode_fingerprint).collect() }
}

pub fn decode_reply(reply: proto::Fingerprints) -> Vec<Option<DirFingerprint>> {
    reply.fingerprints.into_iter().map(decode_fingerprint).collect()
}

fn encode_fingerprint(fingerprint: DirFingerprint) -> proto::Fingerprint {
    let DirFingerprint {
        boot_id_and_device: device,
        file_system_type,
        export_dir,
        file_system_bytes: size,
        fsid,
        inode,
        listings_by_path_hash: directories,
    } = fingerprint;
    let directories = directories.into_iter().map(encode_directory).collect();
    proto::Fingerprint { device, file_system_type, export_dir, size, fsid, inode, directories }
}

fn decode_fingerprint(fingerprint: proto::Fingerprint) -> Option<DirFingerprint> {
    let proto::Fingerprint { device, file_system_type, export_dir, size, fsid, inode, directories } =
        fingerprint;
    if device.is_empty() {
        return None;
    }
    let directories = directories.into_iter().map(decode_directory).collect();
    Some(DirFingerprint {
        boot_id_and_device: device,
        file_system_type,
        export_dir,
        file_system_bytes: size,
        fsid,
        inode,
        listings_by_path_hash: directories,
    })
}

fn encode_directory((hash, directory): (u64, ListedDirectory)) -> proto::ListedDirectory {
    let encode_entry = |(hash, ListedEntry { is_file, size, mtime, ctime })| proto::ListedEntry {
        hash,
        is_file,
        size,
        mtime,
        ctime,
    };
    let entries = directory.entries.into_iter().map(encode_entry).collect();
    proto::ListedDirectory { hash, complete_below: directory.complete_below_hash, entries }
}

fn decode_directory(directory: proto::ListedDirectory) -> (u64, ListedDirectory) {
    let decode_entry = |proto::ListedEntry { hash, is_file, size, mtime, ctime }| {
        (hash, ListedEntry { is_file, size, mtime, ctime })
    };
    let entries = directory.entries.into_iter().map(decode_entry).collect();
    (directory.hash, ListedDirectory { complete_below_hash: directory.complete_below, entries })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_cannot_lead_out_of_a_root() {
        let is_accepted = |relative: &str| {
            let directory =
                DirectoryInRoot { root: "/srv".into(), path_below_root: relative.into() };
            decode_request(encode_request(vec![directory])).is_ok()
        };
        assert_eq!(["", "a/b"].map(is_accepted), [true; 2]);
        assert_eq!(["..", "a/../..", "/etc", "a\0"].map(is_accepted), [false; 4]);
    }
}
