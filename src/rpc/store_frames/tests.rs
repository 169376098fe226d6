//! Checks that every store message survives each encoding, and that two ends agree on an encoding.
//!
//! Messages are compared by their postcard bytes, which serde derives from every field. A field that
//! the hand-written protobuf conversion drops or alters therefore shows.

use super::*;
use crate::cluster::membership::{NodeId, Weight};
use crate::rpc::channel::RpcChannel;
use crate::rpc::store_commands::{DataMoveOptions, LayoutCommand};
use crate::store::*;

const ENCODINGS: [StoreEncoding; 3] =
    [StoreEncoding::Postcard, StoreEncoding::Protobuf, StoreEncoding::Both];
const UPLOAD: UploadId = UploadId([7; 16]);
const VERSION: ObjectVersion = ObjectVersion { counter: 9, upload: UPLOAD };

/// Returns the two ends of a socket that can buffer a whole block.
fn channel_pair() -> (RpcChannel, RpcChannel) {
    let (client, server) = tokio::io::duplex(2 * BLOCK_BYTES);
    (RpcChannel::new(client), RpcChannel::new(server))
}

fn channel_pair_sending(encoding: StoreEncoding) -> (RpcChannel, RpcChannel) {
    let (mut client, server) = channel_pair();
    client.sender.set_store_encoding(encoding);
    (client, server)
}

fn postcard_of(message: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(message).unwrap()
}

fn key() -> ObjectKey {
    b"bucket/\xffname".to_vec().try_into().unwrap()
}

fn block(length: usize) -> ObjectBlock {
    ObjectBlock::new(key(), NodeId([1; 32]), UPLOAD, 3, vec![5; length])
}

fn record(content: ObjectContent) -> ObjectRecord {
    let headers = vec![("content-type".into(), b"text/plain".to_vec())];
    let metadata = ObjectMetadata { etag: Some("etag".into()), headers };
    ObjectRecord { key: key(), version: VERSION, modified: 11, content, metadata }
}

fn part(number: u16) -> ObjectPart {
    let id = PartId { multipart_upload_id: u128::MAX - 1, number };
    ObjectPart { id, upload: UPLOAD, size: 5, hashes: vec![[4; 32]] }
}

fn records_of_every_kind() -> Vec<ObjectRecord> {
    vec![
        record(ObjectContent::Deleted),
        record(ObjectContent::Inline(Vec::new())),
        record(ObjectContent::Inline(b"abc".to_vec())),
        record(ObjectContent::Blocks { size: 5 << 20, hashes: vec![[2; 32], [3; 32]] }),
        record(ObjectContent::Multipart(vec![part(1), part(u16::MAX)])),
    ]
}

fn listed_objects() -> Vec<ListedObject> {
    let listed =
        |size| ListedObject { key: key(), version: VERSION, size, modified: 11, etag: "e".into() };
    vec![listed(None), listed(Some(0)), listed(Some(8))]
}

fn report() -> MaintenanceReport {
    MaintenanceReport {
        checked: 1,
        corrupt: 2,
        copied: 3,
        deleted_copies: 4,
        error: Some("error".into()),
        is_stalled: true,
        ..MaintenanceReport::default()
    }
}

fn every_operation() -> Vec<StoreOperation> {
    let block_id = block(1).label.id;
    vec![
        StoreOperation::ReadRecord(key()),
        StoreOperation::WriteRecords(Vec::new()),
        StoreOperation::WriteRecords(records_of_every_kind()),
        StoreOperation::List { prefix: b"a".to_vec(), after: b"b".to_vec() },
        StoreOperation::PutBlock(block(10)),
        StoreOperation::PutBlock(block(BLOCK_BYTES)),
        StoreOperation::GetBlock(block_id),
        StoreOperation::Offer(vec![
            (ReplicatedItem::Record(key(), VERSION), false),
            (ReplicatedItem::Block(block_id), true),
        ]),
        StoreOperation::DiscardUpload(UPLOAD),
        StoreOperation::IsUploadOpen(UPLOAD),
        StoreOperation::Hint(RepairHint::YouMissedWrite),
        StoreOperation::Hint(RepairHint::SendMissingCopies),
        StoreOperation::Scrub,
        StoreOperation::Repair,
        StoreOperation::Usage,
        StoreOperation::IsWritingKey(key()),
        StoreOperation::ListIntact { prefix: b"a".to_vec(), after: b"b".to_vec() },
        StoreOperation::TrustIndex,
    ]
}

fn every_response() -> Vec<StoreResponse> {
    let usage = StoreUsage {
        blocks: 1,
        bytes: 2,
        capacity: Some(3),
        activity: "moving".into(),
        warnings: vec!["warning".into()],
        is_settled: true,
    };
    vec![
        StoreResponse::LayoutMismatch,
        StoreResponse::Failed("reason".into()),
        StoreResponse::Done,
        StoreResponse::Record(None),
        StoreResponse::Record(records_of_every_kind().pop()),
        StoreResponse::Page(listed_objects(), true),
        StoreResponse::Block(None),
        StoreResponse::Block(Some(block(MAX_COALESCED_BODY_BYTES + 1))),
        StoreResponse::Stored(vec![None, Some(String::new()), Some("disk".into())]),
        StoreResponse::IsOpen(false),
        StoreResponse::IsOpen(true),
        StoreResponse::Report(report()),
        StoreResponse::Usage(usage),
    ]
}

fn every_command() -> Vec<StoreCommand> {
    let dry_run = DataMoveOptions { dry_run: true, force: false };
    let force = DataMoveOptions { dry_run: false, force: true };
    let disk = DiskSpec { path: "/disk".into(), capacity: Some(1), bandwidth: Some(2) };
    vec![
        StoreCommand::Put(key()),
        StoreCommand::PutNextBlock,
        StoreCommand::Get { key: key(), start: 1, end: u64::MAX },
        StoreCommand::List { prefix: b"a".to_vec(), after: b"b".to_vec() },
        StoreCommand::Remove(key()),
        StoreCommand::Locate(key()),
        StoreCommand::Check,
        StoreCommand::ListDisks,
        StoreCommand::AddDisk(disk, dry_run),
        StoreCommand::RemoveDisk("/disk".into(), force),
        StoreCommand::ChangeLayout(LayoutCommand::SetWeight("a".into(), Weight(5)), dry_run),
        StoreCommand::ChangeLayout(LayoutCommand::RemoveNode("a".into()), force),
        StoreCommand::ChangeLayout(LayoutCommand::SetReplicas(2), dry_run),
        StoreCommand::ChangeLayout(LayoutCommand::RetireOldLayouts, force),
        StoreCommand::CreateKey("bucket".into()),
        StoreCommand::ListKeys,
        StoreCommand::RevokeKey("id".into()),
        StoreCommand::AcceptSalvagedIndexes,
        StoreCommand::Reclaim,
    ]
}

fn every_command_reply() -> Vec<StoreCommandReply> {
    let disk = DiskReport {
        path: "/disk".into(),
        weight: 0.5,
        state: "state".into(),
        blocks: 1,
        bytes: 2,
        capacity: 3,
        bandwidth: 4,
        warning: Some("warning".into()),
    };
    let location = BlockLocation { block: 1, node: "a".into(), disk: Some("disk".into()) };
    let access_key =
        AccessKey { id: "id".into(), secret: "secret".into(), bucket: "bucket".into(), created: 1 };
    vec![
        StoreCommandReply::Done,
        StoreCommandReply::Failed(StoreError::NotFound(key())),
        StoreCommandReply::Failed(StoreError::Changed(key())),
        StoreCommandReply::Failed(StoreError::Failed("reason".into())),
        StoreCommandReply::Message("text".into()),
        StoreCommandReply::Disks(vec![disk]),
        StoreCommandReply::Working,
        StoreCommandReply::Size(0),
        StoreCommandReply::ObjectData,
        StoreCommandReply::ListPage(listed_objects()),
        StoreCommandReply::Copies(vec![location]),
        StoreCommandReply::Checked("a".into(), report()),
        StoreCommandReply::UnderReplicated(key(), true),
        StoreCommandReply::Keys(vec![access_key], Some("http://host".into())),
        StoreCommandReply::Warning("warning".into()),
    ]
}

#[tokio::test]
async fn every_request_arrives_as_it_was_sent() {
    for (encoding, operation) in itertools::iproduct!(ENCODINGS, every_operation()) {
        for layout_digest in [None, Some(0), Some(u64::MAX)] {
            let (mut client, mut server) = channel_pair_sending(encoding);
            let sent = StoreRequest { layout_digest, operation: operation.clone() };

            client.sender.send_store_request(&sent).await.unwrap();
            let received = server.receiver.receive_store_request().await.unwrap();

            assert_eq!(postcard_of(&received), postcard_of(&sent), "{encoding:?}");
            assert!(received.body() == sent.body(), "{encoding:?}");
        }
    }
}

#[tokio::test]
async fn every_response_arrives_as_it_was_sent() {
    for encoding in ENCODINGS {
        let (mut server, mut client) = channel_pair_sending(encoding);
        for sent in every_response() {
            server.sender.send_store_response(&sent).await.unwrap();
            let received = client.receiver.receive_store_response().await.unwrap();

            assert_eq!(postcard_of(&received), postcard_of(&sent), "{encoding:?}");
            assert!(received.body() == sent.body(), "{encoding:?}");
        }
    }
}

#[tokio::test]
async fn every_command_arrives_as_it_was_sent() {
    let extension = CommandExtension { file_attributes: Some(b"mode".to_vec()) };
    for encoding in ENCODINGS {
        let (mut client, mut server) = channel_pair_sending(encoding);
        for sent in every_command() {
            client.sender.send_store_command(&sent, &extension, b"body").await.unwrap();
            let received = server.receiver.receive_store_command().await.unwrap();

            assert_eq!(postcard_of(&received.head), postcard_of(&sent), "{encoding:?}");
            assert_eq!(received.extension.unwrap().file_attributes, extension.file_attributes);
            assert_eq!(received.body, b"body");
        }
    }
}

#[tokio::test]
async fn every_command_reply_arrives_as_it_was_sent() {
    let extensions = [None, Some(&CommandExtension::default())];
    for (encoding, extension) in itertools::iproduct!(ENCODINGS, extensions) {
        let (mut server, mut client) = channel_pair_sending(encoding);
        for sent in every_command_reply() {
            server.sender.send_store_command_reply(&sent, extension, b"body").await.unwrap();
            let received = client.receiver.receive_store_command_reply().await.unwrap();

            assert_eq!(postcard_of(&received.head), postcard_of(&sent), "{encoding:?}");
            assert_eq!(received.extension.is_some(), extension.is_some());
            assert_eq!(received.body, b"body");
        }
    }
}

#[tokio::test]
async fn the_record_of_the_largest_object_fits_in_a_protobuf_message() {
    let hashes = vec![[0xff; 32]; MAX_OBJECT_BYTES as usize / BLOCK_BYTES];
    let largest = record(ObjectContent::Blocks { size: MAX_OBJECT_BYTES, hashes });
    let (mut server, _client) = channel_pair_sending(StoreEncoding::Protobuf);

    server.sender.send_store_response(&StoreResponse::Record(Some(largest))).await.unwrap();
}

#[tokio::test]
async fn a_node_answers_a_level_0_client_in_postcard() {
    let (mut client, mut node) = channel_pair();
    client.sender.send_postcard(&StoreCommand::ListDisks, &[]).await.unwrap();
    node.receiver.receive_store_command().await.unwrap();
    node.sender.send_store_command_reply(&StoreCommandReply::Done, None, &[]).await.unwrap();

    let (frame, _) = client.receiver.receive_frame().await.unwrap();

    assert_eq!((frame.postcard, frame.protobuf), (postcard_of(&StoreCommandReply::Done), None));
}

#[tokio::test]
async fn a_client_keeps_to_postcard_once_a_level_0_node_has_answered() {
    let (mut client, mut node) = channel_pair();
    let extension = CommandExtension::default();
    client.sender.send_store_command(&StoreCommand::Check, &extension, &[]).await.unwrap();
    let (command, _) = node.receiver.receive_postcard().await.unwrap();
    node.sender.send_postcard(&StoreCommandReply::Done, &[]).await.unwrap();
    let reply = client.receiver.receive_store_command_reply().await.unwrap();

    assert!(matches!((command, reply.head), (StoreCommand::Check, StoreCommandReply::Done)));
    assert_eq!(client.sender.store_encoding.get(), StoreEncoding::Postcard);
}

#[tokio::test]
async fn a_client_and_a_node_at_level_1_settle_on_protobuf() {
    let (mut client, mut node) = channel_pair();
    let extension = CommandExtension::default();
    client.sender.send_store_command(&StoreCommand::Check, &extension, &[]).await.unwrap();
    node.receiver.receive_store_command().await.unwrap();
    node.sender.send_store_command_reply(&StoreCommandReply::Done, None, &[]).await.unwrap();

    let (frame, _) = client.receiver.receive_frame().await.unwrap();

    assert!(frame.postcard.is_empty());
    assert_eq!(client.sender.store_encoding.get(), StoreEncoding::Protobuf);
}

#[tokio::test]
async fn a_protobuf_request_with_an_unknown_operation_or_a_bad_key_is_malformed() {
    let bad_key = proto::store_request::Operation::ReadRecord(b"no-bucket".to_vec());
    for operation in [None, Some(bad_key)] {
        let (mut client, mut node) = channel_pair();
        let request = Protobuf::Request(proto::StoreRequest { layout_digest: None, operation });
        let frame = proto::StoreFrame { protobuf: Some(request), ..Default::default() };
        client.sender.send_frame(frame, &[]).await.unwrap();

        assert!(matches!(node.receiver.receive_store_request().await, Err(RpcError::Malformed(_))));
        assert_eq!(node.sender.store_encoding.get(), StoreEncoding::Protobuf);
    }
}

#[tokio::test]
async fn oversized_file_attributes_are_refused_in_every_encoding() {
    let extension =
        CommandExtension { file_attributes: Some(vec![0; MAX_FILE_ATTRIBUTES_BYTES + 1]) };
    for encoding in ENCODINGS {
        let (mut client, mut node) = channel_pair_sending(encoding);
        client.sender.send_store_command(&StoreCommand::Put(key()), &extension, &[]).await.unwrap();

        assert!(matches!(node.receiver.receive_store_command().await, Err(RpcError::Malformed(_))));
    }
}
