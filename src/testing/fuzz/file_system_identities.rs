//! The fuzz target for the identities of file systems, which a coordinator receives from its peers.

use std::hint::black_box;

use crate::engine::file_systems::{FileSystemIdentity, MountedFileSystem, group_by_file_system};
use crate::engine::walk::MountTable;

pub fn seeds() -> Vec<Vec<u8>> {
    let disk = MountedFileSystem::for_tests("id", "/", 1);
    let table = MountTable::parse(b"2 1 0:9 / /home rw - nfs4 filer:/home rw");
    let export = MountedFileSystem { mounts: table.all_mounts().to_vec(), ..disk.clone() };
    let identities =
        [&disk, &export, &export].map(|mounted| mounted.identity(&[], &table).encode());
    vec![identities.join(&b'\n')]
}

/// Decodes an identity from each line of the input, and compares them all.
pub fn fuzz_identities(input: &[u8]) -> bool {
    let decoded = input.split(|&byte| byte == b'\n').map(FileSystemIdentity::decode);
    let Some(identities) = decoded.collect::<Option<Vec<_>>>() else { return false };
    black_box(group_by_file_system(&identities.iter().collect::<Vec<_>>()));
    black_box(identities.windows(2).any(|pair| pair[0].may_be_the_same_as(&pair[1])));
    true
}
