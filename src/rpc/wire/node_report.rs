//! Converts to and from protobuf the report that says what one node contributed to an answer.

use std::time::Duration;

use super::{EnumWireNames, decode_array, proto};
use crate::query::{
    AnswerStatus, CatalogAge, NodeReport, PathProblem, RootGrowthPeriod, RootTotal,
    SharedMountReadOffer,
};
use crate::rpc::error::RpcError;

const ANSWER_STATUS_NAMES: EnumWireNames<AnswerStatus> = EnumWireNames(
    "status",
    &[
        (AnswerStatus::Answered, "answered"),
        (AnswerStatus::Skipped, "skipped"),
        (AnswerStatus::TimedOut, "timed-out"),
        (AnswerStatus::Unreachable, "unreachable"),
    ],
);

pub fn encode_node_report(report: NodeReport) -> proto::NodeReport {
    // The report is taken apart in full, so that a new field cannot be left off the wire by mistake.
    let NodeReport {
        node_name: name,
        public_key: key,
        status,
        no_answer_reason: reason,
        unreadable_dir_count: unreadable,
        malformed_xml_count: malformed,
        listed_path_problems: problems,
        paths_left_to_other_nodes: deferred,
        catalog_age,
        longest_growth_period: period,
        skipped_mounts: not_entered,
        unlisted_skipped_mount_count: not_entered_unnamed,
        warnings,
        root_growth_periods: root_periods,
        root_totals,
        shared_mount_read_offers: offers,
    } = report;
    let micros = |duration: Duration| duration.as_micros() as u64;
    let encode_age = |CatalogAge { age, time_since_full_scan: since_scan }| proto::CatalogAge {
        age_micros: micros(age),
        since_scan_micros: micros(since_scan),
    };
    let encode_period = |RootGrowthPeriod { path, period }| proto::RootPeriod {
        path,
        period_micros: micros(period),
    };
    let encode_total = |RootTotal { path, bytes, files }| proto::RootTotal { path, bytes, files };
    proto::NodeReport {
        name,
        key: key.to_vec(),
        status: ANSWER_STATUS_NAMES.encode(status),
        reason,
        unreadable,
        malformed,
        problems: problems.into_iter().map(encode_path_problem).collect(),
        deferred,
        catalog_age: catalog_age.map(encode_age),
        period_micros: period.map(micros),
        root_periods: root_periods.into_iter().map(encode_period).collect(),
        root_totals: root_totals.into_iter().map(encode_total).collect(),
        offers: offers.into_iter().map(encode_mount_offer).collect(),
        not_entered: not_entered.into_iter().map(encode_path_problem).collect(),
        not_entered_unnamed,
        warnings,
    }
}

pub fn decode_node_report(report: proto::NodeReport) -> Result<NodeReport, RpcError> {
    let decode_age = |proto::CatalogAge { age_micros, since_scan_micros }| CatalogAge {
        age: Duration::from_micros(age_micros),
        time_since_full_scan: Duration::from_micros(since_scan_micros),
    };
    let decode_period = |proto::RootPeriod { path, period_micros }| RootGrowthPeriod {
        path,
        period: Duration::from_micros(period_micros),
    };
    let decode_total = |proto::RootTotal { path, bytes, files }| RootTotal { path, bytes, files };
    Ok(NodeReport {
        node_name: report.name,
        public_key: decode_array(&report.key)?,
        status: ANSWER_STATUS_NAMES.decode(&report.status)?,
        no_answer_reason: report.reason,
        unreadable_dir_count: report.unreadable,
        malformed_xml_count: report.malformed,
        listed_path_problems: report.problems.into_iter().map(decode_path_problem).collect(),
        paths_left_to_other_nodes: report.deferred,
        catalog_age: report.catalog_age.map(decode_age),
        longest_growth_period: report.period_micros.map(Duration::from_micros),
        root_growth_periods: report.root_periods.into_iter().map(decode_period).collect(),
        root_totals: report.root_totals.into_iter().map(decode_total).collect(),
        shared_mount_read_offers: report.offers.into_iter().map(decode_mount_offer).collect(),
        skipped_mounts: report.not_entered.into_iter().map(decode_path_problem).collect(),
        unlisted_skipped_mount_count: report.not_entered_unnamed,
        warnings: report.warnings,
    })
}

fn encode_mount_offer(offer: SharedMountReadOffer) -> proto::MountOffer {
    let SharedMountReadOffer {
        path,
        plan_path_index: position,
        is_already_read: is_read,
        enclosing_root: root,
        encoded_mount_identity: mount,
        path_below_mount_point: relative,
    } = offer;
    proto::MountOffer { path, position, is_read, root, mount, relative }
}

fn decode_mount_offer(offer: proto::MountOffer) -> SharedMountReadOffer {
    let proto::MountOffer { path, position, is_read, root, mount, relative } = offer;
    SharedMountReadOffer {
        path,
        plan_path_index: position,
        is_already_read: is_read,
        enclosing_root: root,
        encoded_mount_identity: mount,
        path_below_mount_point: relative,
    }
}

fn encode_path_problem(PathProblem { path, reason }: PathProblem) -> proto::PathProblem {
    proto::PathProblem { path, reason }
}

fn decode_path_problem(proto::PathProblem { path, reason }: proto::PathProblem) -> PathProblem {
    PathProblem { path, reason }
}
