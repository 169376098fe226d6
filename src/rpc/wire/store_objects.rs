//! Converts to and from protobuf the parts that the store's messages share: keys, records, block
//! labels, listings and reports.

use std::path::{Path, PathBuf};

use super::proto;
use crate::base::path::as_std_path;
use crate::store::DiskReport;

pub fn encode_path(path: &Path) -> Vec<u8> {
    path.as_os_str().as_encoded_bytes().to_vec()
}

pub fn decode_path(bytes: &[u8]) -> PathBuf {
    as_std_path(bytes).into()
}

pub fn encode_disk_report(disk: &DiskReport) -> proto::DiskReport {
    let DiskReport { path, weight, state, blocks, bytes, capacity, bandwidth, warning } =
        disk.clone();
    let path = encode_path(&path);
    proto::DiskReport { path, weight, state, blocks, bytes, capacity, bandwidth, warning }
}

pub fn decode_disk_report(disk: proto::DiskReport) -> DiskReport {
    let proto::DiskReport { path, weight, state, blocks, bytes, capacity, bandwidth, warning } =
        disk;
    let path = decode_path(&path);
    DiskReport { path, weight, state, blocks, bytes, capacity, bandwidth, warning }
}
