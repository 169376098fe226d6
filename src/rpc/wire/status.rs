//! How members are doing, on the wire.

use super::{decode_array, proto};
use crate::cluster::membership::{NodeId, Weight};
use crate::engine::catalog::CatalogHealth;
use crate::rpc::{ClusterStatus, MemberStatus, NodeStatus, RpcError};
use crate::store::DiskReport;

pub fn encode_cluster_status(
    ClusterStatus { members, is_settled: settled }: ClusterStatus,
) -> proto::Members {
    let member =
        |MemberStatus { name, weight, addresses, roots, status: presence }| proto::Member {
            name,
            weight_millionths: weight.0,
            addresses,
            roots,
            presence: Some(encode_node_status(presence)),
        };
    proto::Members { members: members.into_iter().map(member).collect(), settled }
}

pub fn decode_cluster_status(
    proto::Members { members, settled }: proto::Members,
) -> Result<ClusterStatus, RpcError> {
    let member = |proto::Member { name, weight_millionths, addresses, roots, presence }| {
        let presence = decode_node_status(presence.unwrap_or_default())?;
        Ok(MemberStatus {
            name,
            weight: Weight(weight_millionths),
            addresses,
            roots,
            status: presence,
        })
    };
    Ok(ClusterStatus {
        members: members.into_iter().map(member).collect::<Result<_, RpcError>>()?,
        is_settled: settled,
    })
}

pub fn encode_node_status(presence: NodeStatus) -> proto::Presence {
    let NodeStatus {
        id,
        down_reason: trouble,
        health,
        member_log_digest: records,
        parent,
        summary_state: summary,
        summary_bytes,
        blocks,
        stored_bytes,
        resync_state: moving,
        disks,
    } = presence;
    let CatalogHealth { file_count: files, state, warnings: troubles, is_settled } = health;
    proto::Presence {
        id: id.0.to_vec(),
        trouble,
        files,
        catalog: state,
        troubles,
        settled: is_settled,
        records: records.to_vec(),
        parent: parent.map(|(node, _)| node.0.to_vec()),
        similarity: parent.map_or(0.0, |(_, similarity)| similarity),
        summary,
        summary_bytes,
        blocks,
        stored_bytes,
        moving,
        disks: disks.into_iter().map(encode_disk).collect(),
    }
}

fn encode_disk(
    DiskReport { path, weight, state, blocks, bytes, capacity, bandwidth, warning: trouble }: DiskReport,
) -> proto::Disk {
    let path = path.into_os_string().into_encoded_bytes();
    proto::Disk { path, weight, state, blocks, bytes, capacity, bandwidth, trouble }
}

fn decode_disk(
    proto::Disk { path, weight, state, blocks, bytes, capacity, bandwidth, trouble }: proto::Disk,
) -> DiskReport {
    let path = crate::base::path::as_std_path(&path).into();
    DiskReport { path, weight, state, blocks, bytes, capacity, bandwidth, warning: trouble }
}

pub fn decode_node_status(it: proto::Presence) -> Result<NodeStatus, RpcError> {
    let parent = it.parent.map(|node| decode_array(&node)).transpose()?;
    Ok(NodeStatus {
        id: NodeId(decode_array(&it.id)?),
        down_reason: it.trouble,
        health: CatalogHealth {
            file_count: it.files,
            state: it.catalog,
            warnings: it.troubles,
            is_settled: it.settled,
        },
        member_log_digest: decode_array(&it.records)?,
        parent: parent.map(|node| (NodeId(node), it.similarity)),
        summary_state: it.summary,
        summary_bytes: it.summary_bytes,
        blocks: it.blocks,
        stored_bytes: it.stored_bytes,
        resync_state: it.moving,
        disks: it.disks.into_iter().map(decode_disk).collect(),
    })
}
