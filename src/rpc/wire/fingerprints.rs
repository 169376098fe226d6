//! Requests for fingerprints of directories, and the replies.

use super::{malformed, proto};
use crate::base::path;
use crate::engine::walk::{DirFingerprint, ListedDirectory, ListedEntry};
use crate::rpc::{DirectoryInRoot, RpcError};

pub fn encode_request(directories: Vec<DirectoryInRoot>) -> proto::TakeFingerprints {
    let encode = |DirectoryInRoot { root, relative }| proto::RootDirectory { root, relative };
    proto::TakeFingerprints { directories: directories.into_iter().map(encode).collect() }
}

pub fn decode_request(request: proto::TakeFingerprints) -> Result<Vec<DirectoryInRoot>, RpcError> {
    let decode = |proto::RootDirectory { root, relative }| {
        if !path::is_normal(&[b"/", &relative[..]].concat()) {
            return Err(malformed("a path that does not lead down from a root"));
        }
        Ok(DirectoryInRoot { root, relative })
    };
    request.directories.into_iter().map(decode).collect()
}

pub fn encode_reply(fingerprints: Vec<Option<DirFingerprint>>) -> proto::Fingerprints {
    let entry = |(hash, ListedEntry { is_file, size, mtime, ctime })| proto::ListedEntry {
        hash,
        is_file,
        size,
        mtime,
        ctime,
    };
    let directory = |(hash, ListedDirectory { complete_below, entries })| proto::ListedDirectory {
        hash,
        complete_below,
        entries: entries.into_iter().map(entry).collect(),
    };
    let encode = |fingerprint: Option<DirFingerprint>| {
        let DirFingerprint {
            device,
            file_system_type: file_system,
            export_dir: top,
            size,
            fsid,
            inode,
            directories,
        } = fingerprint.unwrap_or_default();
        let directories = directories.into_iter().map(directory).collect();
        proto::Fingerprint { device, file_system, top, size, fsid, inode, directories }
    };
    proto::Fingerprints { fingerprints: fingerprints.into_iter().map(encode).collect() }
}

pub fn decode_reply(reply: proto::Fingerprints) -> Vec<Option<DirFingerprint>> {
    let entry = |proto::ListedEntry { hash, is_file, size, mtime, ctime }| {
        (hash, ListedEntry { is_file, size, mtime, ctime })
    };
    let directory = |proto::ListedDirectory { hash, complete_below, entries }| {
        (
            hash,
            ListedDirectory { complete_below, entries: entries.into_iter().map(entry).collect() },
        )
    };
    let decode = |fingerprint: proto::Fingerprint| {
        let proto::Fingerprint { device, file_system, top, size, fsid, inode, directories } =
            fingerprint;
        let directories = directories.into_iter().map(directory).collect();
        let is_taken = !device.is_empty();
        is_taken.then_some(DirFingerprint {
            device,
            file_system_type: file_system,
            export_dir: top,
            size,
            fsid,
            inode,
            directories,
        })
    };
    reply.fingerprints.into_iter().map(decode).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_cannot_lead_out_of_a_root() {
        let is_accepted = |relative: &str| {
            let directory = DirectoryInRoot { root: "/srv".into(), relative: relative.into() };
            decode_request(encode_request(vec![directory])).is_ok()
        };
        assert_eq!(["", "a/b"].map(is_accepted), [true; 2]);
        assert_eq!(["..", "a/../..", "/etc", "a\0"].map(is_accepted), [false; 4]);
    }
}
