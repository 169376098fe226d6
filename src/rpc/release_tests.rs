//! Reads conversations that were recorded between programs of release 2fb758b.
//!
//! Every recorded message must decode. Where the current code would say the same thing to a
//! released program, it must also encode the message back to exactly the recorded bytes.

use std::io::Cursor;

use data_encoding::HEXLOWER;
use tokio::io::{AsyncReadExt, DuplexStream};

use super::{
    HierarchyBatch, MembershipMessage, MessageReceiver, MessageSender, RpcChannel, RpcError,
    RpcReply, RpcRequest, StoreEncoding,
};

const RECORDING: &str = include_str!("../../tests/fixtures/wire-1.txt");

/// This is more than any recorded conversation holds.
const MAX_RECORDED_BYTES: usize = 1 << 20;

/// Both directions of one recorded channel.
struct Conversation {
    from_caller: Vec<u8>,
    to_caller: Vec<u8>,
}

/// Returns the recorded conversations of one protocol.
fn conversations(protocol: &str) -> Vec<Conversation> {
    let decode = |hex: &str| HEXLOWER.decode(hex.trim_matches('-').as_bytes()).unwrap();
    let mut found = Vec::new();
    for line in RECORDING.lines().filter(|line| !line.starts_with('#')) {
        let fields: Vec<&str> = line.split(' ').collect();
        if fields[0] == protocol {
            found.push(Conversation {
                from_caller: decode(fields[1]),
                to_caller: decode(fields[2]),
            });
        }
    }
    assert!(!found.is_empty(), "nothing was recorded of {protocol}");
    found
}

fn receiver_of(bytes: &[u8]) -> MessageReceiver {
    RpcChannel::new(Cursor::new(bytes.to_vec())).receiver
}

/// Returns the received message, or `None` at the end of the recording.
fn unless_closed<T>(received: Result<T, RpcError>) -> Option<T> {
    match received {
        Ok(message) => Some(message),
        Err(RpcError::Closed) => None,
        Err(error) => panic!("a released message was refused: {error}"),
    }
}

/// Collects the bytes that the current code would send to a released program.
struct Capture {
    sender: MessageSender,
    other_end: DuplexStream,
}

impl Capture {
    fn new() -> Self {
        let (own_end, other_end) = tokio::io::duplex(MAX_RECORDED_BYTES);
        let mut sender = RpcChannel::new(own_end).sender;
        sender.set_store_encoding(StoreEncoding::Postcard);
        Self { sender, other_end }
    }

    async fn assert_has_sent(mut self, recorded: &[u8]) {
        self.sender.close_write_side().await;
        let mut sent = Vec::new();
        self.other_end.read_to_end(&mut sent).await.unwrap();
        assert_eq!(HEXLOWER.encode(&sent), HEXLOWER.encode(recorded));
    }
}

#[tokio::test]
async fn released_requests_are_unchanged_and_each_gets_a_final_reply() {
    for conversation in conversations("call") {
        let mut requests = receiver_of(&conversation.from_caller);
        let mut capture = Capture::new();
        let mut called_plan = None;
        while let Some(request) = unless_closed(requests.receive_request().await) {
            if let RpcRequest::Query { plan, .. } | RpcRequest::SubQuery { plan, .. } = &request {
                called_plan = Some(plan.clone());
            }
            capture.sender.send_request(request).await.unwrap();
        }
        capture.assert_has_sent(&conversation.from_caller).await;

        let mut replies = receiver_of(&conversation.to_caller);
        let mut last_reply = None;
        while let Some(reply) = unless_closed(replies.receive_reply(called_plan.as_deref()).await) {
            last_reply = Some(reply);
        }
        match last_reply.unwrap() {
            RpcReply::FinalPartialAnswer(_) => assert!(called_plan.is_some()),
            RpcReply::ClusterStatus(_)
            | RpcReply::NodeStatuses(_)
            | RpcReply::InviteOrAuthToken(_) => {
                assert!(called_plan.is_none())
            }
            _ => panic!("the call has no final reply"),
        }
    }
}

#[tokio::test]
async fn released_calls_between_replicas_are_unchanged() {
    for conversation in conversations("replica") {
        let request = receiver_of(&conversation.from_caller).receive_store_request().await.unwrap();
        let mut capture = Capture::new();
        capture.sender.send_store_request(&request).await.unwrap();
        capture.assert_has_sent(&conversation.from_caller).await;

        let response = receiver_of(&conversation.to_caller).receive_store_response().await.unwrap();
        let mut capture = Capture::new();
        capture.sender.send_store_response(&response).await.unwrap();
        capture.assert_has_sent(&conversation.to_caller).await;
    }
}

#[tokio::test]
async fn released_store_commands_and_their_replies_are_unchanged() {
    for conversation in conversations("commands") {
        let mut commands = receiver_of(&conversation.from_caller);
        let mut capture = Capture::new();
        let request = commands.receive_request().await.unwrap();
        assert!(matches!(request, RpcRequest::StoreCommands));
        capture.sender.send_request(request).await.unwrap();
        while let Some(command) = unless_closed(commands.receive_store_command().await) {
            assert!(command.extension.is_none());
            capture.sender.send_postcard(&command.head, &command.body).await.unwrap();
        }
        capture.assert_has_sent(&conversation.from_caller).await;

        let mut replies = receiver_of(&conversation.to_caller);
        let mut capture = Capture::new();
        while let Some(reply) = unless_closed(replies.receive_store_command_reply().await) {
            capture.sender.send_store_command_reply(&reply.head, None, &reply.body).await.unwrap();
        }
        capture.assert_has_sent(&conversation.to_caller).await;
    }
}

#[tokio::test]
async fn released_membership_messages_decode_and_their_signatures_hold() {
    let mut record_count = 0;
    for conversation in conversations("membership") {
        for bytes in [conversation.from_caller, conversation.to_caller] {
            let mut messages = receiver_of(&bytes);
            while let Some(message) = unless_closed(messages.receive_membership_message().await) {
                if let MembershipMessage::Records(records) = message {
                    record_count += records.len();
                }
            }
        }
    }
    assert!(record_count > 0);
}

#[tokio::test]
async fn released_hierarchy_messages_are_unchanged() {
    for conversation in conversations("hierarchy") {
        let mut batches = receiver_of(&conversation.from_caller);
        let mut capture = Capture::new();
        while let Some(bytes) =
            unless_closed(batches.receive_hierarchy_batch(MAX_RECORDED_BYTES).await)
        {
            let encoded = HierarchyBatch::decode(&bytes).unwrap().encode();
            capture.sender.send_hierarchy_batch(&encoded).await.unwrap();
        }
        capture.assert_has_sent(&conversation.from_caller).await;
    }
}
