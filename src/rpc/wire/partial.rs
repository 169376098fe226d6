//! Partials on the wire: any number of pieces of bounded size, then a summary.

use std::time::Duration;

use prost::Message;

use super::{WireNames, decode_array, decode_value, encode_value, malformed, proto};
use crate::query::{
    AggregateState, AnswerStatus, CatalogAge, GroupKeys, HopKind, IntervalEstimate, MountOffer,
    NodeReport, PackedRows, Partial, PathProblem, Plan, QueryCost, RootPeriod, RootTotal, RouteHop,
    SumAndCount, UnreadEstimate, Value,
};
use crate::rpc::RpcError;

/// A piece is closed once it holds this many bytes.
const PIECE_TARGET_BYTES: usize = 128 << 10;
/// The most bytes that a summary spends on naming what was not entered. It is one message, and
/// a fleet of container hosts has enough mounts to overfill it.
const MAX_NOT_ENTERED_BYTES: usize = 4 << 20;

const NODE_STATUS_NAMES: WireNames<AnswerStatus> = WireNames(
    "status",
    &[
        (AnswerStatus::Answered, "answered"),
        (AnswerStatus::Skipped, "skipped"),
        (AnswerStatus::TimedOut, "timed-out"),
        (AnswerStatus::Unreachable, "unreachable"),
    ],
);

const HOP_KIND_NAMES: WireNames<HopKind> = WireNames(
    "hop",
    &[(HopKind::Asked, "asked"), (HopKind::Skipped, "skipped"), (HopKind::Failed, "failed")],
);

pub fn encode_pieces(partial: &Partial) -> impl Iterator<Item = proto::Piece> {
    let (mut groups, mut rows) = (partial.groups.iter(), partial.ranking.rows().iter());
    // The first piece alone has these, so that they are there before any group is.
    let mut unmet: Vec<proto::Unseen> =
        partial.groups.unsampled_group_estimates().iter().map(encode_unseen).collect();
    std::iter::from_fn(move || {
        let mut piece =
            proto::Piece { unmet: std::mem::take(&mut unmet), ..proto::Piece::default() };
        let (mut ranked, mut size) = (PackedRows::default(), 0);
        while size + ranked.byte_len() < PIECE_TARGET_BYTES {
            if let Some(group) = groups.next() {
                let (tallies, unseen) =
                    (group.states.iter().map(encode_tally), group.unread.iter().map(encode_unseen));
                let group = proto::Group {
                    key: group.key.to_vec(),
                    tallies: tallies.collect(),
                    unseen: unseen.collect(),
                };
                size += group.encoded_len();
                piece.groups.push(group);
            } else if let Some(row) = rows.next() {
                ranked.push(row.iter().map(Value::as_borrowed));
            } else {
                break;
            }
        }
        piece.ranked = ranked.into_packed();
        (piece != proto::Piece::default()).then_some(piece)
    })
}

pub fn decode_piece_into(
    partial: &mut Partial,
    piece: proto::Piece,
    plan: &Plan,
) -> Result<(), RpcError> {
    if !piece.unmet.is_empty() {
        partial.groups.set_all_unread_estimates(piece.unmet.into_iter().map(decode_unseen));
    }
    let key_width = plan.grouping.as_ref().map(|grouping| GroupKeys::width(&grouping.keys));
    for proto::Group { key, tallies, unseen } in piece.groups {
        let key = key_width.and_then(|width| {
            PackedRows::from_packed(key, width).filter(|key| key.len() == width.min(1))
        });
        let fits = tallies.len() == plan.aggregates().len()
            && unseen.len() == partial.groups.unsampled_group_estimates().len();
        let key =
            key.filter(|_| fits).ok_or_else(|| malformed("a group that does not fit the plan"))?;
        let tallies = tallies
            .into_iter()
            .zip(plan.aggregates())
            .map(|(tally, aggregate)| decode_tally(tally, AggregateState::new(aggregate.function)));
        let position =
            partial.groups.add(&key.into_packed(), &tallies.collect::<Result<Vec<_>, _>>()?);
        partial
            .groups
            .unread_estimates_mut(position)
            .iter_mut()
            .zip(unseen)
            .for_each(|(held, unseen)| *held = decode_unseen(unseen));
    }
    let width = plan.sort_and_output_exprs().count();
    let ranked = PackedRows::from_packed(piece.ranked, width)
        .ok_or_else(|| malformed("rows that do not fit the plan"))?;
    let mut values = ranked.values().map(Value::into_owned);
    for _ in 0..ranked.len() {
        partial.ranking.push(values.by_ref().take(width).collect(), plan);
    }
    partial.check_size().map_err(|error| RpcError::Failed(error.to_string()))
}

/// Shortens the longest lists of what was not entered, until all of them fit in a summary.
fn truncate_not_entered_to_fit(reports: &mut [NodeReport]) {
    const FRAMING_BYTES: usize = 12;
    let size = |place: &PathProblem| place.path.len() + place.reason.len() + FRAMING_BYTES;
    let mut shortest_first: Vec<&mut NodeReport> = reports.iter_mut().collect();
    shortest_first.sort_by_cached_key(|report| report.not_entered.iter().map(size).sum::<usize>());
    let mut room = MAX_NOT_ENTERED_BYTES;
    let count = shortest_first.len();
    for (position, report) in shortest_first.into_iter().enumerate() {
        let share = room / (count - position);
        let mut used = 0;
        let mut kept = 0;
        for place in &report.not_entered {
            if used + size(place) > share {
                break;
            }
            used += size(place);
            kept += 1;
        }
        report.truncate_not_entered(kept);
        room -= used;
    }
}

pub fn encode_trailer(mut partial: Partial) -> proto::Summary {
    truncate_not_entered_to_fit(&mut partial.nodes);
    let QueryCost { dirs_read, files_statted, nodes_asked, hops, work_done, work_expected } =
        partial.cost;
    let (nodes, paths_found) = (
        partial.nodes.into_iter().map(encode_report).collect(),
        partial.paths_found.into_iter().collect(),
    );
    let hop = |RouteHop { from, to, kind, nodes, reason, level }| proto::Hop {
        from,
        to,
        kind: HOP_KIND_NAMES.encode(kind),
        nodes,
        reason,
        level,
    };
    proto::Summary {
        route: partial.route.into_iter().map(hop).collect(),
        exact: partial.exact,
        nodes,
        paths_found,
        dirs_read,
        files_statted,
        nodes_asked,
        hops,
        work_done,
        work_expected,
    }
}

pub fn finish_with_trailer(
    mut partial: Partial,
    summary: proto::Summary,
) -> Result<Partial, RpcError> {
    let proto::Summary {
        exact,
        nodes,
        paths_found,
        dirs_read,
        files_statted,
        nodes_asked,
        hops,
        work_done,
        work_expected,
        route,
    } = summary;
    for proto::Hop { from, to, kind, nodes, reason, level } in route {
        partial.route.push(RouteHop {
            from,
            to,
            kind: HOP_KIND_NAMES.decode(&kind)?,
            nodes,
            reason,
            level,
        });
    }
    for report in nodes {
        partial.add_report(decode_report(report)?);
    }
    let cost = QueryCost { dirs_read, files_statted, nodes_asked, hops, work_done, work_expected };
    Ok(Partial { exact, paths_found: paths_found.into_iter().collect(), cost, ..partial })
}

fn encode_report(report: NodeReport) -> proto::NodeReport {
    let NodeReport {
        name,
        key,
        status,
        reason,
        unreadable,
        malformed,
        problems,
        deferred,
        catalog_age: recency,
        period,
        not_entered,
        not_entered_unnamed,
        warnings,
        root_periods,
        root_totals,
        offers,
    } = report;
    let micros = |length: Duration| length.as_micros() as u64;
    proto::NodeReport {
        name,
        key: key.to_vec(),
        malformed,

        status: NODE_STATUS_NAMES.encode(status),
        reason,
        unreadable,
        problems: problems.into_iter().map(encode_problem).collect(),
        deferred,
        recency: recency.map(|it| proto::Recency {
            age_micros: micros(it.age),
            since_scan_micros: micros(it.since_scan),
        }),
        period_micros: period.map(micros),
        root_periods: root_periods
            .into_iter()
            .map(|RootPeriod { path, period }| proto::RootPeriod {
                path,
                period_micros: micros(period),
            })
            .collect(),
        root_totals: root_totals
            .into_iter()
            .map(|RootTotal { path, bytes, files }| proto::RootTotal { path, bytes, files })
            .collect(),
        offers: offers.into_iter().map(encode_offer).collect(),
        not_entered: not_entered.into_iter().map(encode_problem).collect(),
        not_entered_unnamed,
        warnings,
    }
}

fn encode_offer(offer: MountOffer) -> proto::OfferedPath {
    let MountOffer { path, position, is_read, root, mount, relative } = offer;
    proto::OfferedPath { path, position, is_read, root, mount, relative }
}

fn decode_offer(offer: proto::OfferedPath) -> MountOffer {
    let proto::OfferedPath { path, position, is_read, root, mount, relative } = offer;
    MountOffer { path, position, is_read, root, mount, relative }
}

fn encode_problem(PathProblem { path, reason }: PathProblem) -> proto::Problem {
    proto::Problem { path, reason }
}

fn decode_problem(proto::Problem { path, reason }: proto::Problem) -> PathProblem {
    PathProblem { path, reason }
}

fn decode_report(report: proto::NodeReport) -> Result<NodeReport, RpcError> {
    let proto::NodeReport {
        name,
        status,
        reason,
        unreadable,
        problems,
        deferred,
        recency,
        period_micros,
        key,
        malformed,
        not_entered,
        not_entered_unnamed,
        warnings,
        root_periods,
        root_totals,
        offers,
    } = report;
    let length = Duration::from_micros;
    Ok(NodeReport {
        name,
        key: decode_array(&key)?,
        malformed,

        status: NODE_STATUS_NAMES.decode(&status)?,
        reason,
        unreadable,
        problems: problems.into_iter().map(decode_problem).collect(),
        deferred,
        catalog_age: recency.map(|it| CatalogAge {
            age: length(it.age_micros),
            since_scan: length(it.since_scan_micros),
        }),
        period: period_micros.map(length),
        root_periods: root_periods
            .into_iter()
            .map(|root| RootPeriod { path: root.path, period: length(root.period_micros) })
            .collect(),
        root_totals: root_totals
            .into_iter()
            .map(|proto::RootTotal { path, bytes, files }| RootTotal { path, bytes, files })
            .collect(),
        offers: offers.into_iter().map(decode_offer).collect(),
        not_entered: not_entered.into_iter().map(decode_problem).collect(),
        not_entered_unnamed,
        warnings,
    })
}

fn encode_tally(tally: &AggregateState) -> proto::Tally {
    match tally {
        &AggregateState::Total(SumAndCount { whole, fraction, count }) => {
            proto::Tally { value: encode_value(&Value::Int(whole)), fraction, count }
        }
        AggregateState::Min(value) | AggregateState::Max(value) => {
            proto::Tally { value: encode_value(value), ..proto::Tally::default() }
        }
    }
}

fn decode_tally(
    proto::Tally { value, fraction, count }: proto::Tally,
    blank: AggregateState,
) -> Result<AggregateState, RpcError> {
    match (blank, decode_value(value)?) {
        (AggregateState::Total(_), Value::Int(whole)) => {
            Ok(AggregateState::Total(SumAndCount { whole, fraction, count }))
        }
        (AggregateState::Total(_), _) => Err(malformed("a sum that is not a number")),
        (AggregateState::Min(_), value) => Ok(AggregateState::Min(value)),
        (AggregateState::Max(_), value) => Ok(AggregateState::Max(value)),
    }
}

fn encode_unseen(&UnreadEstimate { sum, count, covariance }: &UnreadEstimate) -> proto::Unseen {
    let guess = |IntervalEstimate { mean, lower_margin: below, upper_margin: above }| {
        Some(proto::Guess { mean, below, above })
    };
    proto::Unseen { sum: guess(sum), count: guess(count), covariance }
}

fn decode_unseen(proto::Unseen { sum, count, covariance }: proto::Unseen) -> UnreadEstimate {
    let guess = |guess: Option<proto::Guess>| match guess {
        Some(proto::Guess { mean, below, above })
            if mean.is_finite() && below >= 0.0 && above >= 0.0 =>
        {
            IntervalEstimate { mean, lower_margin: below, upper_margin: above }
        }
        _ => IntervalEstimate::UNKNOWN,
    };
    UnreadEstimate { sum: guess(sum), count: guess(count), covariance }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::shorthand;

    fn report_with_mounts(name: &str, count: usize) -> NodeReport {
        let mut report = NodeReport::answered(name);
        for number in 0..count {
            let path = format!("/mnt/{number:0200}").into_bytes();
            report.add_not_entered(PathProblem { path, reason: "it is a mount of tmpfs".into() });
        }
        report
    }

    /// Returns the reports as they arrive, and the length of the message that carried them.
    fn round_trip(reports: Vec<NodeReport>) -> (Vec<NodeReport>, usize) {
        let empty = Partial::new(&shorthand::all_entries([]));
        let message = encode_trailer(Partial { nodes: reports, ..empty.clone() });
        let length = message.encoded_len();
        (finish_with_trailer(empty, message).unwrap().nodes, length)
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
        assert_eq!(received[0].not_entered.len(), 5);
        for report in &received[1..] {
            assert!(report.not_entered.len() > 3000);
            assert_eq!(report.not_entered.len() as u64 + report.not_entered_unnamed, 10_007);
        }
    }
}
