//! Converts the status of the cluster and of its nodes to and from protobuf.

use std::time::{Duration, SystemTime};

use super::store_objects::{decode_disk_report, encode_disk_report};
use super::{EnumWireNames, decode_all, decode_array, decode_node_id, proto};
use crate::base::worker::{WorkerError, WorkerReport, WorkerState};
use crate::cluster::membership::{SoftwareVersion, Weight};
use crate::engine::catalog::CatalogHealth;
use crate::rpc::error::RpcError;
use crate::rpc::status::{ClusterStatus, MemberStatus, NodeStatus};

const WORKER_STATE_NAMES: EnumWireNames<WorkerState> = EnumWireNames(
    "worker state",
    &[(WorkerState::Idle, "idle"), (WorkerState::Busy, "busy"), (WorkerState::Failed, "failed")],
);

pub fn encode_cluster_status(cluster: ClusterStatus) -> proto::ClusterStatus {
    let members = cluster.members.into_iter().map(encode_member_status).collect();
    proto::ClusterStatus { members, is_settled: cluster.is_settled }
}

pub fn decode_cluster_status(cluster: proto::ClusterStatus) -> Result<ClusterStatus, RpcError> {
    let members = decode_all(cluster.members, decode_member_status)?;
    Ok(ClusterStatus { members, is_settled: cluster.is_settled })
}

fn encode_member_status(member: MemberStatus) -> proto::MemberStatus {
    let MemberStatus { name, weight, addresses, root_directories: roots, status } = member;
    let status = Some(encode_node_status(status));
    proto::MemberStatus { name, weight_millionths: weight.0, addresses, roots, status }
}

fn decode_member_status(member: proto::MemberStatus) -> Result<MemberStatus, RpcError> {
    let proto::MemberStatus { name, weight_millionths, addresses, roots, status } = member;
    let status = decode_node_status(status.unwrap_or_default())?;
    Ok(MemberStatus {
        name,
        weight: Weight(weight_millionths),
        addresses,
        root_directories: roots,
        status,
    })
}

pub fn encode_node_status(status: NodeStatus) -> proto::NodeStatus {
    let CatalogHealth { file_count, phase_description: state, warnings, has_caught_up: is_settled } =
        status.catalog_health;
    proto::NodeStatus {
        id: status.id.0.to_vec(),
        down_reason: status.down_reason,
        file_count,
        catalog_state: state,
        warnings,
        is_settled,
        member_log_digest: status.member_log_digest.to_vec(),
        parent: status.parent_and_closeness.map(|(node, _)| node.0.to_vec()),
        parent_similarity: status.parent_and_closeness.map_or(0.0, |(_, similarity)| similarity),
        summary_state: status.summary_state,
        summary_bytes: status.summary_bytes,
        blocks: status.stored_block_count,
        stored_bytes: status.stored_bytes,
        resync_state: status.resync_progress_text,
        disks: status.disks.iter().map(encode_disk_report).collect(),
        software: status.software.map(encode_software),
        workers: status.workers.into_iter().map(encode_worker).collect(),
    }
}

pub fn decode_node_status(status: proto::NodeStatus) -> Result<NodeStatus, RpcError> {
    let parent = status.parent.as_deref().map(decode_node_id).transpose()?;
    Ok(NodeStatus {
        id: decode_node_id(&status.id)?,
        down_reason: status.down_reason,
        catalog_health: CatalogHealth {
            file_count: status.file_count,
            phase_description: status.catalog_state,
            warnings: status.warnings,
            has_caught_up: status.is_settled,
        },
        member_log_digest: decode_array(&status.member_log_digest)?,
        parent_and_closeness: parent.map(|node| (node, status.parent_similarity)),
        summary_state: status.summary_state,
        summary_bytes: status.summary_bytes,
        stored_block_count: status.blocks,
        stored_bytes: status.stored_bytes,
        resync_progress_text: status.resync_state,
        disks: status.disks.into_iter().map(decode_disk_report).collect(),
        software: status.software.map(decode_software),
        workers: status.workers.into_iter().map(decode_worker).collect(),
    })
}

fn encode_software(software: SoftwareVersion) -> proto::SoftwareVersion {
    proto::SoftwareVersion {
        version: software.version.unwrap_or_default(),
        feature_level: software.feature_level.0,
    }
}

fn decode_software(software: proto::SoftwareVersion) -> SoftwareVersion {
    SoftwareVersion::from_untrusted(software.version, software.feature_level)
}

fn encode_worker(
    WorkerReport { name, state, progress, last_error }: WorkerReport,
) -> proto::WorkerReport {
    let encode_error = |WorkerError { message, time }| {
        let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        proto::WorkerError { message, time_millis: since_epoch.as_millis() as u64 }
    };
    let state = WORKER_STATE_NAMES.encode(state);
    proto::WorkerReport { name, state, progress, last_error: last_error.map(encode_error) }
}

fn decode_worker(worker: proto::WorkerReport) -> WorkerReport {
    let decode_error = |proto::WorkerError { message, time_millis }| {
        let time = SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(time_millis));
        WorkerError { message, time: time.unwrap_or(SystemTime::UNIX_EPOCH) }
    };
    WorkerReport {
        name: worker.name,
        // A state from a later version must not cost the operator the whole status.
        state: WORKER_STATE_NAMES.decode(&worker.state).unwrap_or(WorkerState::Busy),
        progress: worker.progress,
        last_error: worker.last_error.map(decode_error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::membership::NodeId;

    #[test]
    fn the_software_version_and_workers_arrive_as_they_were_sent() {
        let error = WorkerError {
            message: "a block is corrupt".into(),
            time: SystemTime::UNIX_EPOCH + Duration::from_millis(1_800_000_000_123),
        };
        let workers =
            [WorkerState::Idle, WorkerState::Busy, WorkerState::Failed].map(|state| WorkerReport {
                name: "scrub".into(),
                state,
                progress: Some("3 of 4 blocks".into()),
                last_error: Some(error.clone()),
            });
        for software in [None, Some(SoftwareVersion::default()), Some(SoftwareVersion::current())] {
            let mut sent = NodeStatus::without_details(NodeId([1; 32]), None);
            sent.software = software.clone();
            sent.workers = workers.to_vec();

            let received = decode_node_status(encode_node_status(sent)).unwrap();

            assert_eq!(received.software, software);
            assert_eq!(received.workers, workers);
        }
    }
}
