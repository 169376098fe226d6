//! Both ends of the exchange in which two nodes synchronise their member logs.
//!
//! The nodes compare digests of their logs. If those differ, each sends the ids of its records, and
//! gets back the records that it lacks. The exchange also serves as the handshake on a new
//! connection, and as the health check on an open one.

use std::collections::HashSet;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::timeout;

use super::peers::{ClusterHandle, NodeCloned, NodeRemoved};
use super::pool::HandshakeError;
use crate::cluster::membership::{MemberRecord, NodeId, RecordId};
use crate::rpc::{
    Connection, MembershipMessage, MembershipRefusal, RefusalKind, RpcChannel, RpcError,
    SILENCE_TIMEOUT, StreamProtocol, SyncHello, SyncHelloReply,
};

/// When a new process appears under a peer's identity, the previous process gets this long to show
/// that it is still running, in which case the new one is a clone.
const CLONE_PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// Exchanges member records with a peer, so that each node ends with those that either had.
pub async fn sync_with_peer(
    peers: &ClusterHandle,
    connection: &Connection,
) -> Result<SyncHelloReply, HandshakeError> {
    sync_with_admission_chain(peers, connection, Vec::new()).await
}

/// Exchanges member records on a new connection. It starts with the records that prove this node's
/// admission, in case the peer has not heard that it joined.
pub(super) async fn prove_admission_and_sync_log(
    peers: &ClusterHandle,
    connection: &Connection,
) -> Result<SyncHelloReply, HandshakeError> {
    let credentials = peers.membership.snapshot().log.admission_chain(peers.local_id);
    sync_with_admission_chain(peers, connection, credentials).await
}

/// Exchanges member records with every peer to which a connection is open.
pub async fn sync_with_connected_peers(peers: &ClusterHandle) {
    let connections = peers.connection_pool.open_connections();
    join_all(connections.iter().map(|connection| sync_with_peer(peers, connection))).await;
}

async fn sync_with_admission_chain(
    peers: &ClusterHandle,
    connection: &Connection,
    credentials: Vec<MemberRecord>,
) -> Result<SyncHelloReply, HandshakeError> {
    let digest = peers.membership.roster().member_log_digest;
    let hello = SyncHello {
        process_instance_id: peers.process_instance_id,
        member_log_digest: digest,
        admission_chain: credentials,
    };
    let opening = timeout(SILENCE_TIMEOUT, connection.open_channel(StreamProtocol::Membership));
    let mut channel = opening.await.map_err(|_| RpcError::Silent(SILENCE_TIMEOUT))??;
    channel.sender.send_membership_message(MembershipMessage::Hello(hello)).await?;
    let mut welcome = receive_welcome(&mut channel).await?;
    if welcome.member_log_digest != digest {
        pull_missing_records(peers, connection.peer, &mut channel).await?;
        push_missing_records(peers, &mut channel).await?;
        welcome = receive_welcome(&mut channel).await?;
    }
    channel.sender.close_write_side().await;
    Ok(welcome)
}

/// Answers a peer that has started an exchange of member records.
pub async fn handle_sync_request(
    peers: &ClusterHandle,
    connection: &Connection,
    mut channel: RpcChannel,
) -> Result<(), RpcError> {
    let MembershipMessage::Hello(hello) = channel.receiver.receive_join_or_hello().await? else {
        return Err(unexpected_message_error());
    };
    if let Some(refusal) = reason_to_refuse(peers, connection, &hello).await {
        channel.sender.send_membership_message(MembershipMessage::Refusal(refusal)).await?;
        channel.sender.close_write_side().await;
        return Ok(());
    }
    let current_welcome = || SyncHelloReply {
        process_instance_id: peers.process_instance_id,
        member_log_digest: peers.membership.roster().member_log_digest,
        must_redial: !connection.was_peer_member_at_connect,
    };
    let mut welcome = current_welcome();
    if welcome.member_log_digest != hello.member_log_digest {
        channel.sender.send_membership_message(MembershipMessage::Welcome(welcome)).await?;
        push_missing_records(peers, &mut channel).await?;
        pull_missing_records(peers, connection.peer, &mut channel).await?;
        welcome = current_welcome();
    }
    // The peer is marked as up before the last message is sent, so that by the time it considers
    // itself connected, this node does too.
    if connection.was_peer_member_at_connect {
        peers.connection_pool.entry(connection.peer).mark_up(connection, hello.process_instance_id);
    }
    channel.sender.send_membership_message(MembershipMessage::Welcome(welcome)).await?;
    channel.sender.close_write_side().await;
    Ok(())
}

/// Authenticates a peer: it must be a current member, and the only process with its identity.
async fn reason_to_refuse(
    peers: &ClusterHandle,
    connection: &Connection,
    hello: &SyncHello,
) -> Option<MembershipRefusal> {
    let refusal = |kind, reason: String| Some(MembershipRefusal { kind, reason });
    let peer = connection.peer;
    let roster = peers.membership.roster();
    if roster.is_removed(peer) {
        refusal(RefusalKind::Removed, NodeRemoved.to_string())
    } else if !roster.is_member_or_admitted(peer, &hello.admission_chain) {
        refusal(RefusalKind::Other, "it is not known as a member".into())
    } else if peer == peers.local_id
        || is_other_instance_alive(peers, peer, hello.process_instance_id).await
    {
        refusal(RefusalKind::Cloned, NodeCloned.to_string())
    } else {
        None
    }
}

/// Returns whether a process other than `instance` still answers under the peer's identity. If
/// none does, the peer has merely restarted.
async fn is_other_instance_alive(peers: &ClusterHandle, peer: NodeId, instance: u64) -> bool {
    let Some(other) = peers.connection_pool.entry(peer).connection_to_other_instance(instance)
    else {
        return false;
    };
    matches!(timeout(CLONE_PROBE_TIMEOUT, sync_with_peer(peers, &other)).await, Ok(Ok(_)))
}

/// Sends the ids of this node's records, and merges the records that the peer sends in reply.
async fn pull_missing_records(
    peers: &ClusterHandle,
    peer: NodeId,
    channel: &mut RpcChannel,
) -> Result<(), RpcError> {
    let own_ids = peers.membership.snapshot().log.record_ids().collect();
    channel.sender.send_membership_message(MembershipMessage::RecordIds(own_ids)).await?;
    let reply = channel.receiver.receive_membership_message().await?;
    let MembershipMessage::Records(records) = reply else { return Err(unexpected_message_error()) };
    peers.membership.merge_records(peer, records);
    Ok(())
}

/// Receives the ids of the peer's records, and replies with the records that the peer lacks.
async fn push_missing_records(
    peers: &ClusterHandle,
    channel: &mut RpcChannel,
) -> Result<(), RpcError> {
    let message = channel.receiver.receive_membership_message().await?;
    let MembershipMessage::RecordIds(peer_ids) = message else {
        return Err(unexpected_message_error());
    };
    let peer_ids: HashSet<RecordId> = peer_ids.into_iter().collect();
    let missing =
        peers.membership.snapshot().log.records_except(|id| peer_ids.contains(id)).collect();
    channel.sender.send_membership_message(MembershipMessage::Records(missing)).await
}

async fn receive_welcome(channel: &mut RpcChannel) -> Result<SyncHelloReply, HandshakeError> {
    match channel.receiver.receive_membership_message().await? {
        MembershipMessage::Welcome(welcome) => Ok(welcome),
        MembershipMessage::Refusal(refusal) => Err(HandshakeError::Refused(refusal)),
        _ => Err(unexpected_message_error().into()),
    }
}

fn unexpected_message_error() -> RpcError {
    RpcError::Malformed("a greeting out of turn".into())
}
