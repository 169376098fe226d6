//! Converts a partial answer to and from protobuf.
//!
//! A partial can be larger than any message. It travels as any number of pieces of bounded size, which
//! hold its groups and rows, followed by one trailer with everything else.

use itertools::Itertools;
use prost::Message;

use super::node_report::{decode_node_report, encode_node_report};
use super::{EnumWireNames, decode_value, encode_value, proto};
use crate::query::{
    AggregateState, DistinctValues, FanOutHop, GroupRef, HopOutcome, IntervalEstimate, NodeReport,
    PackedRows, PartialResult, PathProblem, Plan, QueryCost, SumAndCount, UnreadEntriesEstimate,
    Value, ValueDigest,
};
use crate::rpc::error::{RpcError, malformed};

/// The size at which a piece is sent, and the next one is started.
const PIECE_TARGET_BYTES: usize = 128 << 10;
/// The most distinct values in one message for a group.
const MAX_DIGESTS_PER_MESSAGE: usize = PIECE_TARGET_BYTES / size_of::<ValueDigest>();
/// The most bytes that a trailer spends on naming the mounts that a query did not enter. A trailer is
/// a single message, and a fleet of container hosts has enough mounts to overfill one.
const MAX_NOT_ENTERED_PATHS_BYTES: usize = 4 << 20;
/// An upper bound on the protobuf tags and lengths around one path and its reason.
const PATH_PROBLEM_FRAMING_BYTES: usize = 12;

const HOP_KIND_NAMES: EnumWireNames<HopOutcome> = EnumWireNames(
    "hop",
    &[
        (HopOutcome::Asked, "asked"),
        (HopOutcome::Skipped, "skipped"),
        (HopOutcome::Failed, "failed"),
    ],
);

/// Splits the groups and sorted rows of a partial answer into pieces of about
/// [`PIECE_TARGET_BYTES`].
pub fn encode_group_and_row_pieces(
    partial: &PartialResult,
) -> impl Iterator<Item = proto::PartialPiece> {
    let mut groups = partial.groups.iter().flat_map(encode_group);
    let mut rows = partial.top_rows.rows().iter();
    // These go in the first piece alone, because the receiver needs them before any group.
    let mut unsampled_group_estimates: Vec<_> =
        partial.groups.unsampled_group_estimates().iter().map(encode_unread_estimate).collect();
    std::iter::from_fn(move || {
        let mut piece = proto::PartialPiece {
            unsampled_group_estimates: std::mem::take(&mut unsampled_group_estimates),
            ..proto::PartialPiece::default()
        };
        let mut sorted_rows = PackedRows::default();
        let mut group_bytes = 0;
        while group_bytes + sorted_rows.byte_len() < PIECE_TARGET_BYTES {
            if let Some(group) = groups.next() {
                group_bytes += group.encoded_len();
                piece.groups.push(group);
            } else if let Some(row) = rows.next() {
                sorted_rows.push(row.iter().map(Value::as_borrowed));
            } else {
                break;
            }
        }
        piece.sorted_rows = sorted_rows.into_packed();
        let is_empty = piece == proto::PartialPiece::default();
        (!is_empty).then_some(piece)
    })
}

/// Returns the messages for one group. That is one message, unless the group has more distinct
/// values than fit in it. The later messages then hold the rest of those, and empty states otherwise.
fn encode_group(group: GroupRef<'_>) -> impl Iterator<Item = proto::Group> {
    let mut unsent_digests_by_aggregate = Vec::new();
    for (aggregate, state) in group.aggregate_states.iter().enumerate() {
        if let AggregateState::Distinct(values) = state {
            unsent_digests_by_aggregate.push((aggregate, values.digests()));
        }
    }
    let mut is_first = true;
    std::iter::from_fn(move || {
        let has_digests = unsent_digests_by_aggregate.iter().any(|(_, unsent)| unsent.len() > 0);
        if !is_first && !has_digests {
            return None;
        }
        let encode_state = |state: &AggregateState| match state {
            // Merging a least or greatest value twice does no harm, but a total must come once.
            AggregateState::Total(_) if !is_first => {
                encode_aggregate_state(&AggregateState::Total(SumAndCount::default()))
            }
            _ => encode_aggregate_state(state),
        };
        let mut states: Vec<_> = group.aggregate_states.iter().map(encode_state).collect();
        let mut room = MAX_DIGESTS_PER_MESSAGE;
        for (aggregate, unsent) in &mut unsent_digests_by_aggregate {
            let digests: Vec<ValueDigest> = unsent.by_ref().take(room).collect();
            room -= digests.len();
            states[*aggregate].distinct_digests = digests.into_flattened();
        }
        is_first = false;
        let unread = group.unread_estimates.iter().map(encode_unread_estimate).collect();
        Some(proto::Group { key: group.key.to_vec(), states, unread })
    })
}

/// Checks that a piece fits `plan`, and adds its groups and rows to `partial`.
pub fn decode_piece_into(
    partial: &mut PartialResult,
    piece: proto::PartialPiece,
    plan: &Plan,
) -> Result<(), RpcError> {
    if !piece.unsampled_group_estimates.is_empty() {
        let estimates = piece.unsampled_group_estimates.into_iter().map(decode_unread_estimate);
        partial.groups.set_all_unread_estimates(estimates);
    }
    for group in piece.groups {
        decode_group_into(partial, group, plan)?;
    }
    let width = plan.sort_and_output_exprs().count();
    let rows = PackedRows::from_packed(piece.sorted_rows, width)
        .ok_or_else(|| malformed("rows that do not fit the plan"))?;
    let mut values = rows.values().map(Value::into_owned);
    for _ in 0..rows.len() {
        partial.top_rows.push(values.by_ref().take(width).collect(), plan);
    }
    partial.check_memory_limit().map_err(|error| RpcError::Failed(error.to_string()))
}

fn decode_group_into(
    partial: &mut PartialResult,
    group: proto::Group,
    plan: &Plan,
) -> Result<(), RpcError> {
    let does_not_fit = || malformed("a group that does not fit the plan");
    let key_width = plan.grouping.as_ref().ok_or_else(does_not_fit)?.keys.key_column_count();
    let key = PackedRows::from_packed(group.key, key_width).ok_or_else(does_not_fit)?;
    // A key is one row of values, or no row at all if the plan has no grouping keys.
    let fits = key.len() == key_width.min(1)
        && group.states.len() == plan.aggregates().len()
        && group.unread.len() == partial.groups.unsampled_group_estimates().len();
    if !fits {
        return Err(does_not_fit());
    }
    let states: Vec<AggregateState> = std::iter::zip(group.states, plan.aggregates())
        .map(|(state, aggregate)| {
            decode_aggregate_state(state, AggregateState::new(aggregate.function))
        })
        .try_collect()?;
    let position = partial.groups.merge_states_into_group(&key.into_packed(), &states);
    for (slot, estimate) in
        partial.groups.estimates_for_unread_entries_mut(position).iter_mut().zip(group.unread)
    {
        *slot = decode_unread_estimate(estimate);
    }
    Ok(())
}

/// Shortens the longest lists of mounts that were not entered, until all the lists fit in a trailer.
/// Each report gets an equal share of the space that the shorter lists have left.
fn truncate_paths_not_entered(reports: &mut [NodeReport]) {
    let size =
        |mount: &PathProblem| mount.path.len() + mount.reason.len() + PATH_PROBLEM_FRAMING_BYTES;
    let report_count = reports.len();
    let mut shortest_first: Vec<&mut NodeReport> = reports.iter_mut().collect();
    shortest_first
        .sort_by_cached_key(|report| report.skipped_mounts.iter().map(size).sum::<usize>());
    let mut bytes_left = MAX_NOT_ENTERED_PATHS_BYTES;
    for (position, report) in shortest_first.into_iter().enumerate() {
        let share = bytes_left / (report_count - position);
        let mut bytes_used = 0;
        let mut kept_count = 0;
        for mount in &report.skipped_mounts {
            if bytes_used + size(mount) > share {
                break;
            }
            bytes_used += size(mount);
            kept_count += 1;
        }
        report.truncate_skipped_mounts(kept_count);
        bytes_left -= bytes_used;
    }
}

/// Encodes everything in a partial answer apart from its groups and rows.
pub fn encode_trailer(mut partial: PartialResult) -> proto::PartialTrailer {
    truncate_paths_not_entered(&mut partial.node_reports);
    let QueryCost {
        dirs_read,
        files_statted,
        nodes_asked,
        longest_forwarding_chain: hops,
        sampling_entries_done: work_done,
        sampling_entries_expected: work_expected,
    } = partial.cost;
    proto::PartialTrailer {
        route: partial.fan_out_hops.into_iter().map(encode_hop).collect(),
        exact: partial.is_exact,
        nodes: partial.node_reports.into_iter().map(encode_node_report).collect(),
        paths_found: partial.found_path_indexes.into_iter().collect(),
        dirs_read,
        files_statted,
        nodes_asked,
        hops,
        work_done,
        work_expected,
    }
}

/// Completes a partial answer whose groups and rows have all been decoded.
pub fn finish_with_trailer(
    mut partial: PartialResult,
    trailer: proto::PartialTrailer,
) -> Result<PartialResult, RpcError> {
    for hop in trailer.route {
        partial.fan_out_hops.push(decode_hop(hop)?);
    }
    for report in trailer.nodes {
        partial.add_node_report(decode_node_report(report)?);
    }
    partial.is_exact = trailer.exact;
    partial.found_path_indexes = trailer.paths_found.into_iter().collect();
    partial.cost = QueryCost {
        dirs_read: trailer.dirs_read,
        files_statted: trailer.files_statted,
        nodes_asked: trailer.nodes_asked,
        longest_forwarding_chain: trailer.hops,
        sampling_entries_done: trailer.work_done,
        sampling_entries_expected: trailer.work_expected,
    };
    Ok(partial)
}

fn encode_hop(
    FanOutHop {
        from,
        to,
        outcome: kind,
        branch_node_count: nodes,
        skip_or_failure_reason: reason,
        hops_from_coordinator: level,
    }: FanOutHop,
) -> proto::RouteHop {
    proto::RouteHop { from, to, kind: HOP_KIND_NAMES.encode(kind), nodes, reason, level }
}

fn decode_hop(hop: proto::RouteHop) -> Result<FanOutHop, RpcError> {
    let proto::RouteHop { from, to, kind, nodes, reason, level } = hop;
    Ok(FanOutHop {
        from,
        to,
        outcome: HOP_KIND_NAMES.decode(&kind)?,
        branch_node_count: nodes,
        skip_or_failure_reason: reason,
        hops_from_coordinator: level,
    })
}

/// Encodes the state of an aggregate, but for its distinct values, which [`encode_group`] adds.
fn encode_aggregate_state(state: &AggregateState) -> proto::AggregateState {
    match state {
        &AggregateState::Total(SumAndCount {
            sum_integer_part: whole,
            sum_fractional_part: fraction,
            count,
        }) => proto::AggregateState {
            value: encode_value(&Value::Int(whole)),
            fraction,
            count,
            distinct_digests: Vec::new(),
        },
        AggregateState::Distinct(_) => {
            proto::AggregateState { value: encode_value(&Value::Null), ..Default::default() }
        }
        AggregateState::Min(value) | AggregateState::Max(value) => {
            proto::AggregateState { value: encode_value(value), ..proto::AggregateState::default() }
        }
    }
}

/// Decodes the state of an aggregate. The wire does not say which kind it is, so `initial` does.
fn decode_aggregate_state(
    proto::AggregateState { value, fraction, count, distinct_digests }: proto::AggregateState,
    initial: AggregateState,
) -> Result<AggregateState, RpcError> {
    match (initial, decode_value(value)?) {
        (AggregateState::Total(_), Value::Int(whole)) => Ok(AggregateState::Total(SumAndCount {
            sum_integer_part: whole,
            sum_fractional_part: fraction,
            count,
        })),
        (AggregateState::Total(_), _) => Err(malformed("a sum that is not a number")),
        (AggregateState::Min(_), value) => Ok(AggregateState::Min(value)),
        (AggregateState::Max(_), value) => Ok(AggregateState::Max(value)),
        (AggregateState::Distinct(_), _) => {
            let (digests, []) = distinct_digests.as_chunks() else {
                return Err(malformed("a distinct value that is cut short"));
            };
            let mut values = DistinctValues::default();
            values.insert_digests(digests.iter().copied());
            Ok(AggregateState::Distinct(values))
        }
    }
}

fn encode_unread_estimate(estimate: &UnreadEntriesEstimate) -> proto::UnreadEstimate {
    let encode_interval = |IntervalEstimate { mean, lower_margin, upper_margin }| {
        proto::IntervalEstimate { mean, lower_margin, upper_margin }
    };
    proto::UnreadEstimate {
        sum: Some(encode_interval(estimate.sum)),
        count: Some(encode_interval(estimate.count)),
        covariance: estimate.covariance,
    }
}

fn decode_unread_estimate(estimate: proto::UnreadEstimate) -> UnreadEntriesEstimate {
    UnreadEntriesEstimate {
        sum: decode_interval(estimate.sum),
        count: decode_interval(estimate.count),
        covariance: estimate.covariance,
    }
}

/// Decodes an interval. One that is missing or makes no sense becomes an unknown quantity.
fn decode_interval(interval: Option<proto::IntervalEstimate>) -> IntervalEstimate {
    match interval {
        Some(proto::IntervalEstimate { mean, lower_margin, upper_margin })
            if mean.is_finite() && lower_margin >= 0.0 && upper_margin >= 0.0 =>
        {
            IntervalEstimate { mean, lower_margin, upper_margin }
        }
        _ => IntervalEstimate::UNKNOWN,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::shorthand;

    fn report_with_mounts(name: &str, count: usize) -> NodeReport {
        let mut report = NodeReport::for_answering_node(name);
        for number in 0..count {
            let path = format!("/mnt/{number:0200}").into_bytes();
            report.add_skipped_mount(PathProblem { path, reason: "it is a mount of tmpfs".into() });
        }
        report
    }

    /// Returns the reports as they arrive, and the length of the message that carried them.
    fn round_trip(reports: Vec<NodeReport>) -> (Vec<NodeReport>, usize) {
        let empty = PartialResult::new(&shorthand::all_entries_plan([]));
        let message = encode_trailer(PartialResult { node_reports: reports, ..empty.clone() });
        let length = message.encoded_len();
        (finish_with_trailer(empty, message).unwrap().node_reports, length)
    }

    #[test]
    fn what_was_not_entered_and_warnings_arrive_as_they_were_sent() {
        let mut report = report_with_mounts("alpha", 3);
        report.add_warning("This may be counted twice.".into());

        assert_eq!(round_trip(vec![report.clone()]).0, [report]);
    }

    #[test]
    fn mounts_that_would_overfill_a_message_are_counted_instead_of_named() {
        let mut reports = vec![report_with_mounts("few", 5)];
        reports.extend((0..5).map(|number| report_with_mounts(&format!("many{number}"), 10_007)));

        let (received, length) = round_trip(reports);

        assert!(length < 5 << 20, "{length}");
        assert_eq!(received[0].skipped_mounts.len(), 5);
        for report in &received[1..] {
            assert!(report.skipped_mounts.len() > 3000);
            assert_eq!(
                report.skipped_mounts.len() as u64 + report.unlisted_skipped_mount_count,
                10_007
            );
        }
    }
}
