//! Tests that plans and partial answers survive the wire, and that damaged plans do no harm.

use std::cell::Cell;
use std::sync::Arc;

use proptest::prelude::any;
use proptest::sample::Index;
use proptest::test_runner::TestRunner;
use prost::Message;

use super::{partial, plan, proto};
use crate::query::{
    Answer, Collector, Column, Entry, EntrySelector, Expr, GroupKeys, LocalTimeFunction,
    PartialResult, Plan, sql,
};
use crate::rpc::channel::MAX_REQUEST_BYTES;
use crate::testing::seeded_proptest_config;

fn plan_with_every_feature() -> Plan {
    let query = "SELECT upper(lower(name)), round(AVG(size / 2 * 3 % 5 - 1 + 1)), MIN(mtime), MAX(abs(mode & 7 | 1)), COUNT(*) > 1,
            COUNT(DISTINCT substr(name, 2) || split_part(replace(path, 'a', label('k')), '/', -1)), MAX(date_trunc('week', ctime))
        FROM dirs d
        WHERE (name NOT LIKE 'a!%' ESCAPE '!' OR path ILIKE '/A%' OR depth IN (1, 2.5) OR ext IS NULL OR uid <> 0
              OR regexp_like(name, '^a+', 'i') OR starts_with(path, dir))
          AND CASE WHEN length(dir) < 2 THEN coalesce(size, 1) ELSE 0 END BETWEEN 0 AND 9
          OR EXISTS (SELECT 1 FROM entries e WHERE e.dir = d.path AND size = 1)
        GROUP BY name HAVING SUM(size) >= 0 ORDER BY 2 DESC NULLS FIRST LIMIT 5 OFFSET 1";
    sql::compile(query, &"2026-03-31T12:00:00+09:00[+09:00]".parse().unwrap()).unwrap()
}

/// Returns a plan that counts the files beneath each directory by their extension.
fn plan_by_directory_and_extension() -> Plan {
    let query = "SELECT path, ext, COUNT(*) FROM files GROUP BY path, ext";
    let mut plan = sql::compile(query, &jiff::ZonedDateTime::now()).unwrap();
    let further_keys = vec![Expr::Column(Column::Ext)];
    plan.grouping.as_mut().unwrap().keys = GroupKeys::Directories { depth: 1, further_keys };
    plan
}

#[test]
fn only_a_plan_that_an_old_node_would_misread_has_revision_2() {
    let with_further_keys = plan_by_directory_and_extension();

    assert_eq!(plan::encode(&plan_with_every_feature()).revision, 1);
    assert_eq!(plan::encode(&with_further_keys).revision, 2);
    assert_eq!(plan::decode(plan::encode(&with_further_keys)).unwrap(), with_further_keys);
}

#[test]
fn the_most_time_zones_that_a_plan_may_have_fit_in_a_request() {
    let zone = jiff::tz::TimeZone::posix("EST5EDT,M3.2.0,M11.1.0").unwrap();
    let calls = ["date_trunc('day', mtime)"; LocalTimeFunction::MAX_PER_PLAN].join(", ");
    let now = jiff::Timestamp::now().to_zoned_datetime(zone);
    let sent = sql::compile(&format!("SELECT {calls} FROM files"), &now).unwrap();

    let message = plan::encode(&sent);

    assert!(message.encoded_len() < MAX_REQUEST_BYTES / 2);
    assert!(plan::decode(message).unwrap() == sent);
}

#[test]
fn a_plan_arrives_as_it_was_sent() {
    assert_eq!(
        plan::decode(plan::encode(&plan_with_every_feature())).unwrap(),
        plan_with_every_feature()
    );
}

#[test]
fn a_plan_from_a_later_revision_is_refused() {
    let later = proto::Plan { revision: 3, ..plan::encode(&plan_with_every_feature()) };
    assert!(plan::decode(later).unwrap_err().to_string().contains("revision 3"));
}

fn partial_of_entries(plan: &Arc<Plan>, count: usize) -> PartialResult {
    let mut collector = Collector::new(plan.clone(), None);
    for number in 0..count {
        collector.add_entry(&Entry::test_file_at(format!("/dir/{number}").as_bytes()));
    }
    collector.take_partial(crate::query::HardLinkCounting::Once)
}

#[test]
fn a_large_partial_goes_in_pieces_and_arrives_whole() {
    for query in [
        "SELECT name, COUNT(*), MAX(path) FROM files GROUP BY name",
        "SELECT path FROM files ORDER BY name DESC",
        "SELECT COUNT(*), COUNT(DISTINCT path), MAX(name), COUNT(DISTINCT name) FROM files",
    ] {
        let plan = Arc::new(sql::compile(query, &jiff::ZonedDateTime::now()).unwrap());
        let mut sent = partial_of_entries(&plan, 9000);
        sent.mark_stopped_early();

        let mut received = PartialResult::new(&plan);
        let mut piece_count = 0;
        for piece in partial::encode_group_and_row_pieces(&sent) {
            partial::decode_piece_into(&mut received, piece, &plan).unwrap();
            piece_count += 1;
        }
        let received =
            partial::finish_with_trailer(received, partial::encode_trailer(sent.clone())).unwrap();

        assert!(piece_count > 1);
        assert_eq!(
            format!("{:?}", Answer::new(received, &plan)),
            format!("{:?}", Answer::new(sent, &plan))
        );
    }
}

/// Decodes a plan and runs it over a few entries. Returns whether that gave an answer.
fn decodes_and_runs(bytes: &[u8]) -> bool {
    let Ok(message) = proto::Plan::decode(bytes) else { return false };
    let Ok(plan) = plan::decode(message).map(Arc::new) else { return false };
    let entry = Entry::test_file_at(b"/a/b");
    let selector = EntrySelector::new(&plan, "alpha");
    // The results do not matter, only that there is no panic.
    let _ = selector.may_select_below(b"/a", 1);
    let _ = selector.passes_name_conditions(&entry);
    let _ = selector.passes_attribute_conditions(&entry);
    Answer::new(partial_of_entries(&plan, 3), &plan).is_ok()
}

#[test]
fn a_damaged_plan_is_refused_or_runs_without_a_panic() {
    let intact = plan::encode(&plan_with_every_feature()).encode_to_vec();
    let accepted_count = Cell::new(0);

    let outcome = TestRunner::new(seeded_proptest_config(3000)).run(
        &any::<(Index, u8)>(),
        |(position, byte)| {
            let mut damaged = intact.clone();
            damaged[position.index(intact.len())] = byte;
            accepted_count.set(accepted_count.get() + usize::from(decodes_and_runs(&damaged)));
            Ok(())
        },
    );

    outcome.unwrap();
    assert!((100..2900).contains(&accepted_count.get()), "{accepted_count:?}");
}
