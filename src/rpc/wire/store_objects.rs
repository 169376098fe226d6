//! Converts to and from protobuf the parts that the store's messages share: keys, records, block
//! labels, listings and reports.

use std::path::{Path, PathBuf};

use super::proto::{self, object_record::Content};
use super::{decode_all, decode_array, decode_node_id};
use crate::base::path::as_std_path;
use crate::rpc::error::{RpcError, malformed};
use crate::store::{
    BlockId, BlockLabel, DiskReport, ListedObject, MaintenanceReport, ObjectContent, ObjectKey,
    ObjectMetadata, ObjectPart, ObjectRecord, ObjectVersion, PartId, UploadId,
};

pub fn encode_key(key: &ObjectKey) -> Vec<u8> {
    key.as_bytes().to_vec()
}

pub fn decode_key(bytes: Vec<u8>) -> Result<ObjectKey, RpcError> {
    ObjectKey::try_from(bytes).map_err(|_| malformed("an invalid object key"))
}

pub fn encode_path(path: &Path) -> Vec<u8> {
    path.as_os_str().as_encoded_bytes().to_vec()
}

pub fn decode_path(bytes: &[u8]) -> PathBuf {
    as_std_path(bytes).into()
}

pub fn decode_upload_id(bytes: &[u8]) -> Result<UploadId, RpcError> {
    decode_array(bytes).map(UploadId)
}

pub fn encode_version(version: ObjectVersion) -> proto::ObjectVersion {
    proto::ObjectVersion { counter: version.counter, upload: version.upload.0.to_vec() }
}

pub fn decode_version(version: Option<proto::ObjectVersion>) -> Result<ObjectVersion, RpcError> {
    let proto::ObjectVersion { counter, upload } = version.unwrap_or_default();
    Ok(ObjectVersion { counter, upload: decode_upload_id(&upload)? })
}

pub fn encode_record(record: &ObjectRecord) -> proto::ObjectRecord {
    let ObjectRecord { key, version, modified, content, metadata } = record;
    let ObjectMetadata { etag, headers } = metadata.clone();
    let headers = headers.into_iter().map(|(name, value)| proto::ObjectHeader { name, value });
    proto::ObjectRecord {
        key: encode_key(key),
        version: Some(encode_version(*version)),
        modified_micros: *modified,
        content: Some(encode_content(content)),
        etag,
        headers: headers.collect(),
    }
}

pub fn decode_record(record: proto::ObjectRecord) -> Result<ObjectRecord, RpcError> {
    let proto::ObjectRecord { key, version, modified_micros, content, etag, headers } = record;
    // Unknown content must not be taken for a tombstone, which would delete the object.
    let content = content.ok_or_else(|| malformed("an object with unknown content"))?;
    let headers = headers.into_iter().map(|header| (header.name, header.value)).collect();
    Ok(ObjectRecord {
        key: decode_key(key)?,
        version: decode_version(version)?,
        modified: modified_micros,
        content: decode_content(content)?,
        metadata: ObjectMetadata { etag, headers },
    })
}

fn encode_content(content: &ObjectContent) -> Content {
    match content {
        ObjectContent::Deleted => Content::Deleted(proto::Empty {}),
        ObjectContent::Inline(bytes) => Content::Inline(bytes.clone()),
        ObjectContent::Blocks { size, hashes } => Content::Blocks(encode_block_list(*size, hashes)),
        ObjectContent::Multipart(parts) => Content::Multipart(proto::ObjectParts {
            parts: parts.iter().map(encode_part).collect(),
        }),
    }
}

fn decode_content(content: Content) -> Result<ObjectContent, RpcError> {
    Ok(match content {
        Content::Deleted(_) => ObjectContent::Deleted,
        Content::Inline(bytes) => ObjectContent::Inline(bytes),
        Content::Blocks(proto::BlockList { size, hashes }) => {
            ObjectContent::Blocks { size, hashes: decode_hashes(&hashes)? }
        }
        Content::Multipart(proto::ObjectParts { parts }) => {
            ObjectContent::Multipart(decode_all(parts, decode_part)?)
        }
    })
}

fn encode_block_list(size: u64, hashes: &[[u8; 32]]) -> proto::BlockList {
    proto::BlockList { size, hashes: hashes.as_flattened().to_vec() }
}

fn decode_hashes(concatenated: &[u8]) -> Result<Vec<[u8; 32]>, RpcError> {
    concatenated.chunks(32).map(decode_array).collect()
}

fn encode_part(ObjectPart { id, upload, size, hashes }: &ObjectPart) -> proto::ObjectPart {
    proto::ObjectPart {
        multipart_upload_id: id.multipart_upload_id.to_be_bytes().to_vec(),
        number: id.number.into(),
        upload: upload.0.to_vec(),
        blocks: Some(encode_block_list(*size, hashes)),
    }
}

fn decode_part(part: proto::ObjectPart) -> Result<ObjectPart, RpcError> {
    let id = PartId {
        multipart_upload_id: u128::from_be_bytes(decode_array(&part.multipart_upload_id)?),
        number: part.number.try_into().map_err(|_| malformed("a part number that is too high"))?,
    };
    let upload = decode_upload_id(&part.upload)?;
    let proto::BlockList { size, hashes } = part.blocks.unwrap_or_default();
    Ok(ObjectPart { id, upload, size, hashes: decode_hashes(&hashes)? })
}

pub fn encode_block_id(BlockId { upload, index, length }: BlockId) -> proto::BlockId {
    proto::BlockId { upload: upload.0.to_vec(), index, length }
}

pub fn decode_block_id(id: proto::BlockId) -> Result<BlockId, RpcError> {
    Ok(BlockId { upload: decode_upload_id(&id.upload)?, index: id.index, length: id.length })
}

pub fn encode_block_label(
    BlockLabel { id, hash, key, writer_node: writer }: &BlockLabel,
) -> proto::BlockLabel {
    proto::BlockLabel {
        id: Some(encode_block_id(*id)),
        hash: hash.to_vec(),
        key: encode_key(key),
        writer: writer.0.to_vec(),
    }
}

pub fn decode_block_label(label: proto::BlockLabel) -> Result<BlockLabel, RpcError> {
    Ok(BlockLabel {
        id: decode_block_id(label.id.unwrap_or_default())?,
        hash: decode_array(&label.hash)?,
        key: decode_key(label.key)?,
        writer_node: decode_node_id(&label.writer)?,
    })
}

pub fn encode_listed_object(object: &ListedObject) -> proto::ListedObject {
    let ListedObject { key, version, size, modified, etag } = object;
    proto::ListedObject {
        key: encode_key(key),
        version: Some(encode_version(*version)),
        size: *size,
        modified_micros: *modified,
        etag: etag.clone(),
    }
}

pub fn decode_listed_object(object: proto::ListedObject) -> Result<ListedObject, RpcError> {
    Ok(ListedObject {
        key: decode_key(object.key)?,
        version: decode_version(object.version)?,
        size: object.size,
        modified: object.modified_micros,
        etag: object.etag,
    })
}

pub fn encode_maintenance_report(report: &MaintenanceReport) -> proto::MaintenanceReport {
    proto::MaintenanceReport {
        checked: report.checked,
        corrupt: report.corrupt,
        copied: report.copied,
        reclaimed: report.deleted_copies,
        error: report.error.clone(),
        is_stalled: report.is_stalled,
    }
}

pub fn decode_maintenance_report(report: proto::MaintenanceReport) -> MaintenanceReport {
    let proto::MaintenanceReport { checked, corrupt, copied, reclaimed, error, is_stalled } =
        report;
    MaintenanceReport {
        checked,
        corrupt,
        copied,
        deleted_copies: reclaimed,
        error,
        is_stalled,
        ..MaintenanceReport::default()
    }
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
