//! Tests that plans and partial answers survive the wire, and that damaged plans do no harm.

use std::cell::Cell;
use std::sync::Arc;

use proptest::prelude::any;
use proptest::sample::Index;
use proptest::test_runner::TestRunner;
use prost::Message;

use super::{partial, plan, proto};
use crate::query::{Answer, Collector, Entry, EntrySelector, PartialResult, Plan, sql};
use crate::testing::seeded_proptest_config;

fn plan_with_every_feature() -> Plan {
    let query = "SELECT upper(lower(name)), round(AVG(size / 2 * 3 % 5 - 1 + 1)), MIN(mtime), MAX(abs(mode & 7 | 1)), COUNT(*) > 1
        FROM dirs d
        WHERE (name NOT LIKE 'a!%' ESCAPE '!' OR path ILIKE '/A%' OR depth IN (1, 2.5) OR ext IS NULL OR uid <> 0)
          AND CASE WHEN length(dir) < 2 THEN coalesce(size, 1) ELSE 0 END BETWEEN 0 AND 9
          OR EXISTS (SELECT 1 FROM entries e WHERE e.dir = d.path AND size = 1)
        GROUP BY name HAVING SUM(size) >= 0 ORDER BY 2 DESC NULLS FIRST LIMIT 5 OFFSET 1";
    sql::compile(query, &jiff::ZonedDateTime::now()).unwrap()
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
    let later = proto::Plan { revision: 2, ..plan::encode(&plan_with_every_feature()) };
    assert!(plan::decode(later).unwrap_err().to_string().contains("revision 2"));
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
