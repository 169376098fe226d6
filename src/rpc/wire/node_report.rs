//! Converts to and from protobuf the report that says what one node contributed to an answer.

use std::time::Duration;

use super::{WireNames, decode_array, proto};
use crate::query::{
    AnswerStatus, CatalogAge, MountOffer, NodeReport, PathProblem, RootPeriod, RootTotal,
};
use crate::rpc::error::RpcError;

const ANSWER_STATUS_NAMES: WireNames<AnswerStatus> = WireNames(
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
        name,
        key,
        status,
        reason,
        unreadable,
        malformed,
        problems,
        deferred,
        catalog_age,
        period,
        not_entered,
        not_entered_unnamed,
        warnings,
        root_periods,
        root_totals,
        offers,
    } = report;
    let micros = |duration: Duration| duration.as_micros() as u64;
    let encode_age = |CatalogAge { age, since_scan }| proto::CatalogAge {
        age_micros: micros(age),
        since_scan_micros: micros(since_scan),
    };
    let encode_period =
        |RootPeriod { path, period }| proto::RootPeriod { path, period_micros: micros(period) };
    let encode_total = |RootTotal { path, bytes, files }| proto::RootTotal { path, bytes, files };
    proto::NodeReport {
        name,
        key: key.to_vec(),
        status: ANSWER_STATUS_NAMES.encode(status),
        reason,
        unreadable,
        malformed,
        problems: problems.into_iter().map(encode_problem).collect(),
        deferred,
        catalog_age: catalog_age.map(encode_age),
        period_micros: period.map(micros),
        root_periods: root_periods.into_iter().map(encode_period).collect(),
        root_totals: root_totals.into_iter().map(encode_total).collect(),
        offers: offers.into_iter().map(encode_offer).collect(),
        not_entered: not_entered.into_iter().map(encode_problem).collect(),
        not_entered_unnamed,
        warnings,
    }
}

pub fn decode_node_report(report: proto::NodeReport) -> Result<NodeReport, RpcError> {
    let decode_age = |proto::CatalogAge { age_micros, since_scan_micros }| CatalogAge {
        age: Duration::from_micros(age_micros),
        since_scan: Duration::from_micros(since_scan_micros),
    };
    let decode_period = |proto::RootPeriod { path, period_micros }| RootPeriod {
        path,
        period: Duration::from_micros(period_micros),
    };
    let decode_total = |proto::RootTotal { path, bytes, files }| RootTotal { path, bytes, files };
    Ok(NodeReport {
        name: report.name,
        key: decode_array(&report.key)?,
        status: ANSWER_STATUS_NAMES.decode(&report.status)?,
        reason: report.reason,
        unreadable: report.unreadable,
        malformed: report.malformed,
        problems: report.problems.into_iter().map(decode_problem).collect(),
        deferred: report.deferred,
        catalog_age: report.catalog_age.map(decode_age),
        period: report.period_micros.map(Duration::from_micros),
        root_periods: report.root_periods.into_iter().map(decode_period).collect(),
        root_totals: report.root_totals.into_iter().map(decode_total).collect(),
        offers: report.offers.into_iter().map(decode_offer).collect(),
        not_entered: report.not_entered.into_iter().map(decode_problem).collect(),
        not_entered_unnamed: report.not_entered_unnamed,
        warnings: report.warnings,
    })
}

fn encode_offer(offer: MountOffer) -> proto::MountOffer {
    let MountOffer { path, position, is_read, root, mount, relative } = offer;
    proto::MountOffer { path, position, is_read, root, mount, relative }
}

fn decode_offer(offer: proto::MountOffer) -> MountOffer {
    let proto::MountOffer { path, position, is_read, root, mount, relative } = offer;
    MountOffer { path, position, is_read, root, mount, relative }
}

fn encode_problem(PathProblem { path, reason }: PathProblem) -> proto::PathProblem {
    proto::PathProblem { path, reason }
}

fn decode_problem(proto::PathProblem { path, reason }: proto::PathProblem) -> PathProblem {
    PathProblem { path, reason }
}
