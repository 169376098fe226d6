//! How members are doing, on the wire.

use super::{array, proto};
use crate::cluster::membership::{NodeId, Weight};
use crate::engine::catalog::Health;
use crate::rpc::{MemberStatus, Members, NetError, Presence};
use crate::store::DiskReport;

pub fn encode_members(Members { members, settled }: Members) -> proto::Members {
    let member = |MemberStatus { name, weight, addresses, roots, presence }| proto::Member {
        name,
        weight_millionths: weight.0,
        addresses,
        roots,
        presence: Some(encode_presence(presence)),
    };
    proto::Members { members: members.into_iter().map(member).collect(), settled }
}

pub fn decode_members(
    proto::Members { members, settled }: proto::Members,
) -> Result<Members, NetError> {
    let member = |proto::Member { name, weight_millionths, addresses, roots, presence }| {
        let presence = decode_presence(presence.unwrap_or_default())?;
        Ok(MemberStatus { name, weight: Weight(weight_millionths), addresses, roots, presence })
    };
    Ok(Members {
        members: members.into_iter().map(member).collect::<Result<_, NetError>>()?,
        settled,
    })
}

pub fn encode_presence(presence: Presence) -> proto::Presence {
    let Presence {
        id,
        trouble,
        health,
        records,
        parent,
        summary,
        summary_bytes,
        blocks,
        stored_bytes,
        moving,
        disks,
    } = presence;
    let Health { files, state, troubles, is_settled } = health;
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
    DiskReport { path, weight, state, blocks, bytes, capacity, bandwidth, trouble }: DiskReport,
) -> proto::Disk {
    let path = path.into_os_string().into_encoded_bytes();
    proto::Disk { path, weight, state, blocks, bytes, capacity, bandwidth, trouble }
}

fn decode_disk(
    proto::Disk { path, weight, state, blocks, bytes, capacity, bandwidth, trouble }: proto::Disk,
) -> DiskReport {
    let path = crate::base::path::as_std(&path).into();
    DiskReport { path, weight, state, blocks, bytes, capacity, bandwidth, trouble }
}

pub fn decode_presence(it: proto::Presence) -> Result<Presence, NetError> {
    let parent = it.parent.map(|node| array(&node)).transpose()?;
    Ok(Presence {
        id: NodeId(array(&it.id)?),
        trouble: it.trouble,
        health: Health {
            files: it.files,
            state: it.catalog,
            troubles: it.troubles,
            is_settled: it.settled,
        },
        records: array(&it.records)?,
        parent: parent.map(|node| (NodeId(node), it.similarity)),
        summary: it.summary,
        summary_bytes: it.summary_bytes,
        blocks: it.blocks,
        stored_bytes: it.stored_bytes,
        moving: it.moving,
        disks: it.disks.into_iter().map(decode_disk).collect(),
    })
}
