//! Converts the requests to a replica of the object store, and its responses, to and from protobuf.
//!
//! Only the label of a block is converted here. Its bytes travel beside the message.

use super::decode_all;
use super::proto::offered_item::Item;
use super::proto::store_request::Operation;
use super::proto::store_response::Kind;
use super::proto::{self, Empty};
use super::store_objects::{
    decode_block_id, decode_block_label, decode_key, decode_listed_object,
    decode_maintenance_report, decode_record, decode_upload_id, decode_version, encode_block_id,
    encode_block_label, encode_key, encode_listed_object, encode_maintenance_report, encode_record,
    encode_version,
};
use crate::rpc::error::{RpcError, malformed};
use crate::store::{
    ObjectBlock, RepairHint, ReplicatedItem, StoreOperation, StoreRequest, StoreResponse,
    StoreUsage,
};

pub fn encode_request(request: &StoreRequest) -> proto::StoreRequest {
    let operation = Some(encode_operation(&request.operation));
    proto::StoreRequest { layout_digest: request.layout_digest, operation }
}

pub fn decode_request(request: proto::StoreRequest) -> Result<StoreRequest, RpcError> {
    let operation = request.operation.ok_or_else(|| malformed("an unknown store request"))?;
    Ok(StoreRequest {
        layout_digest: request.layout_digest,
        operation: decode_operation(operation)?,
    })
}

fn encode_operation(operation: &StoreOperation) -> Operation {
    match operation {
        StoreOperation::ReadRecord(key) => Operation::ReadRecord(encode_key(key)),
        StoreOperation::WriteRecords(records) => Operation::WriteRecords(proto::ObjectRecords {
            records: records.iter().map(encode_record).collect(),
        }),
        StoreOperation::List { prefix, after } => {
            Operation::List(proto::ListRange { prefix: prefix.clone(), after: after.clone() })
        }
        StoreOperation::PutBlock(block) => Operation::PutBlock(encode_block_label(&block.label)),
        StoreOperation::GetBlock(id) => Operation::GetBlock(encode_block_id(*id)),
        StoreOperation::Offer(items) => Operation::Offer(proto::OfferedItems {
            items: items.iter().map(encode_offered_item).collect(),
        }),
        StoreOperation::DiscardUpload(upload) => Operation::DiscardUpload(upload.0.to_vec()),
        StoreOperation::IsUploadOpen(upload) => Operation::IsUploadOpen(upload.0.to_vec()),
        StoreOperation::Hint(RepairHint::YouMissedWrite) => Operation::HintMissedWrite(Empty {}),
        StoreOperation::Hint(RepairHint::SendMissingCopies) => {
            Operation::HintSendMissingCopies(Empty {})
        }
        StoreOperation::Scrub => Operation::Scrub(Empty {}),
        StoreOperation::Repair => Operation::Repair(Empty {}),
        StoreOperation::Usage => Operation::Usage(Empty {}),
        StoreOperation::IsWritingKey(key) => Operation::IsWritingKey(encode_key(key)),
        StoreOperation::ListIntact { prefix, after } => {
            Operation::ListIntact(proto::ListRange { prefix: prefix.clone(), after: after.clone() })
        }
        StoreOperation::TrustIndex => Operation::TrustIndex(Empty {}),
    }
}

fn decode_operation(operation: Operation) -> Result<StoreOperation, RpcError> {
    Ok(match operation {
        Operation::ReadRecord(key) => StoreOperation::ReadRecord(decode_key(key)?),
        Operation::WriteRecords(proto::ObjectRecords { records }) => {
            StoreOperation::WriteRecords(decode_all(records, decode_record)?)
        }
        Operation::List(proto::ListRange { prefix, after }) => {
            StoreOperation::List { prefix, after }
        }
        Operation::PutBlock(label) => StoreOperation::PutBlock(decode_block_without_bytes(label)?),
        Operation::GetBlock(id) => StoreOperation::GetBlock(decode_block_id(id)?),
        Operation::Offer(proto::OfferedItems { items }) => {
            StoreOperation::Offer(decode_all(items, decode_offered_item)?)
        }
        Operation::DiscardUpload(upload) => {
            StoreOperation::DiscardUpload(decode_upload_id(&upload)?)
        }
        Operation::IsUploadOpen(upload) => StoreOperation::IsUploadOpen(decode_upload_id(&upload)?),
        Operation::HintMissedWrite(_) => StoreOperation::Hint(RepairHint::YouMissedWrite),
        Operation::HintSendMissingCopies(_) => StoreOperation::Hint(RepairHint::SendMissingCopies),
        Operation::Scrub(_) => StoreOperation::Scrub,
        Operation::Repair(_) => StoreOperation::Repair,
        Operation::Usage(_) => StoreOperation::Usage,
        Operation::IsWritingKey(key) => StoreOperation::IsWritingKey(decode_key(key)?),
        Operation::ListIntact(proto::ListRange { prefix, after }) => {
            StoreOperation::ListIntact { prefix, after }
        }
        Operation::TrustIndex(_) => StoreOperation::TrustIndex,
    })
}

fn decode_block_without_bytes(label: proto::BlockLabel) -> Result<ObjectBlock, RpcError> {
    Ok(ObjectBlock::unverified(decode_block_label(label)?, Vec::new()))
}

fn encode_offered_item((item, must_verify): &(ReplicatedItem, bool)) -> proto::OfferedItem {
    let item = match item {
        ReplicatedItem::Record(key, version) => Item::Record(proto::RecordVersion {
            key: encode_key(key),
            version: Some(encode_version(*version)),
        }),
        ReplicatedItem::Block(id) => Item::Block(encode_block_id(*id)),
    };
    proto::OfferedItem { item: Some(item), must_verify: *must_verify }
}

fn decode_offered_item(offered: proto::OfferedItem) -> Result<(ReplicatedItem, bool), RpcError> {
    let item = match offered.item.ok_or_else(|| malformed("an offer of an unknown item"))? {
        Item::Record(proto::RecordVersion { key, version }) => {
            ReplicatedItem::Record(decode_key(key)?, decode_version(version)?)
        }
        Item::Block(id) => ReplicatedItem::Block(decode_block_id(id)?),
    };
    Ok((item, offered.must_verify))
}

pub fn encode_response(response: &StoreResponse) -> proto::StoreResponse {
    let kind = match response {
        StoreResponse::LayoutMismatch => Kind::LayoutMismatch(Empty {}),
        StoreResponse::Failed(reason) => Kind::Failed(reason.clone()),
        StoreResponse::Done => Kind::Done(Empty {}),
        StoreResponse::Record(Some(record)) => Kind::Record(encode_record(record)),
        StoreResponse::Record(None) => Kind::NoRecord(Empty {}),
        StoreResponse::Page(objects, has_more) => Kind::Page(proto::ListedObjects {
            objects: objects.iter().map(encode_listed_object).collect(),
            has_more: *has_more,
        }),
        StoreResponse::Block(Some(block)) => Kind::Block(encode_block_label(&block.label)),
        StoreResponse::Block(None) => Kind::NoBlock(Empty {}),
        StoreResponse::Stored(disks) => {
            let locations = disks.iter().map(|disk| proto::ItemLocation { disk: disk.clone() });
            Kind::Stored(proto::ItemLocations { locations: locations.collect() })
        }
        StoreResponse::IsOpen(is_open) => Kind::IsOpen(*is_open),
        StoreResponse::Report(report) => Kind::Report(encode_maintenance_report(report)),
        StoreResponse::Usage(usage) => Kind::Usage(encode_usage(usage.clone())),
    };
    proto::StoreResponse { kind: Some(kind) }
}

pub fn decode_response(response: proto::StoreResponse) -> Result<StoreResponse, RpcError> {
    Ok(match response.kind.ok_or_else(|| malformed("an unknown store response"))? {
        Kind::LayoutMismatch(_) => StoreResponse::LayoutMismatch,
        Kind::Failed(reason) => StoreResponse::Failed(reason),
        Kind::Done(_) => StoreResponse::Done,
        Kind::Record(record) => StoreResponse::Record(Some(decode_record(record)?)),
        Kind::NoRecord(_) => StoreResponse::Record(None),
        Kind::Page(proto::ListedObjects { objects, has_more }) => {
            StoreResponse::Page(decode_all(objects, decode_listed_object)?, has_more)
        }
        Kind::Block(label) => StoreResponse::Block(Some(decode_block_without_bytes(label)?)),
        Kind::NoBlock(_) => StoreResponse::Block(None),
        Kind::Stored(proto::ItemLocations { locations }) => {
            StoreResponse::Stored(locations.into_iter().map(|location| location.disk).collect())
        }
        Kind::IsOpen(is_open) => StoreResponse::IsOpen(is_open),
        Kind::Report(report) => StoreResponse::Report(decode_maintenance_report(report)),
        Kind::Usage(usage) => StoreResponse::Usage(decode_usage(usage)),
    })
}

fn encode_usage(usage: StoreUsage) -> proto::StoreUsage {
    let StoreUsage { blocks, bytes, capacity, activity, warnings, is_settled } = usage;
    proto::StoreUsage { blocks, bytes, capacity, activity, warnings, is_settled }
}

fn decode_usage(usage: proto::StoreUsage) -> StoreUsage {
    let proto::StoreUsage { blocks, bytes, capacity, activity, warnings, is_settled } = usage;
    StoreUsage { blocks, bytes, capacity, activity, warnings, is_settled }
}
