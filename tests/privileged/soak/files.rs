//! Creates and removes files during the soak test, and checks that each answer about them was true
//! at the age that it states.

use std::collections::HashSet;
use std::ops::Range;

use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::journal::Journal;
use crate::support::*;

/// The approximate number of files that exist at any one time.
const TARGET_FILE_COUNT: usize = 400;
/// The slack, in seconds, that allows for ages being rounded to milliseconds.
const AGE_ROUNDING_SECONDS: f64 = 0.002;

/// When one file was created and removed. Each range of times contains the moment of the change.
/// File number N is named `fNx`, and has N bytes.
struct FileLifetime {
    node: String,
    creation_time_bounds: Range<f64>,
    removal_time_bounds: Range<f64>,
}

/// The removal time of a file that still exists.
const NEVER_REMOVED: Range<f64> = f64::INFINITY..f64::INFINITY;

/// The lifetime of every file that the test has created, indexed by the file's number.
#[derive(Default)]
pub struct FileLifetimeHistory(Mutex<Vec<FileLifetime>>);

/// A query to check: list all files, count them, or find the file with one number.
#[derive(Clone, Copy, Debug)]
enum FileQuery {
    List,
    Count,
    Find(usize),
}

impl FileLifetimeHistory {
    /// Creates or removes one random file, and records when that happened.
    pub fn create_or_remove_random_file(
        &self,
        journal: &Journal,
        tree: &TempTree,
        rng: &mut Xoshiro256PlusPlus,
    ) {
        let mut lifetimes = self.0.lock();
        let path = |node: &str, number| format!("all/roots/{node}/d{}/f{number}x", number % 20);
        let present = Vec::from_iter(
            (0..lifetimes.len())
                .filter(|&number| lifetimes[number].removal_time_bounds == NEVER_REMOVED),
        );
        let started = journal.elapsed_seconds();
        if rng.random_range(0..2 * TARGET_FILE_COUNT) < present.len() {
            let number = *present.choose(rng).unwrap();
            std::fs::remove_file(tree.path_of(&path(&lifetimes[number].node, number))).unwrap();
            lifetimes[number].removal_time_bounds = started..journal.elapsed_seconds();
            journal.record_event("file removed", json!(number));
        } else {
            let node = journal.state_dir_by_member.lock().keys().choose(rng).unwrap().clone();
            let number = lifetimes.len();
            tree.write_sparse("all/draft", number as u64);
            std::fs::rename(tree.path_of("all/draft"), tree.create_parents(path(&node, number)))
                .unwrap();
            journal.record_event("file made", json!([number, node]));
            lifetimes.push(FileLifetime {
                node,
                creation_time_bounds: started..journal.elapsed_seconds(),
                removal_time_bounds: NEVER_REMOVED,
            });
        }
    }

    /// Runs a random query on a random member, and checks the answer against the history. The
    /// `permanent_members` are members throughout the test, so every answer must account for them.
    pub fn query_and_check(
        &self,
        journal: &Journal,
        permanent_members: &[String],
        rng: &mut Xoshiro256PlusPlus,
    ) {
        let count = self.0.lock().len();
        let query = match rng.random_range(0..5) {
            0 => FileQuery::List,
            1 => FileQuery::Count,
            2 => FileQuery::Find(rng.random_range(0..count)),
            _ => FileQuery::Find(rng.random_range(count.saturating_sub(10)..count)),
        };
        let text = match query {
            FileQuery::List => "SELECT node, size FROM files".into(),
            FileQuery::Count => "SELECT node, COUNT(*) FROM files GROUP BY node".into(),
            FileQuery::Find(number) => {
                format!("SELECT node, size FROM files WHERE name = 'f{number}x'")
            }
        };
        let mut args = vec!["query", &text, "--json"];
        if rng.random_bool(0.2) {
            args.push("--live");
        }
        let started = journal.elapsed_seconds();
        let (via, run) = journal.run_on_random_member(rng, &args);
        let asked = started..journal.elapsed_seconds();
        if !matches!(run.status, Some(0 | 1)) {
            return journal.record_event("query refused", json!([started, via, args, run.stderr]));
        }
        let answer = run.json();
        let kind = if run.status == Some(0) { "query complete" } else { "query partial" };
        journal.record_event(kind, json!([started, via, args, answer]));
        let result = check_node_reports(&answer, permanent_members, run.status == Some(0))
            .and_then(|()| check_rows_against_file_history(&self.0.lock(), query, &asked, &answer));
        journal.record_violation_if_failed(
            result.map_err(|fault| format!("{args:?} via {via}: {fault}")),
        );
    }
}

/// Returns the report that the answer has for each node.
fn node_reports(answer: &Value) -> impl Iterator<Item = &Value> {
    answer["nodes"].as_array().unwrap().iter()
}

/// Returns whether the node either answered or was ruled out by its summary.
fn node_answered_or_was_skipped(report: &Value) -> bool {
    report["status"] == "answered" || report["status"] == "skipped"
}

/// Checks that the answer lists each permanent member once, and claims to be complete exactly if it
/// covers every node.
fn check_node_reports(
    answer: &Value,
    permanent_members: &[String],
    exits_with_0: bool,
) -> Result<(), String> {
    let is_named =
        |name: &String| node_reports(answer).filter(|report| report["name"] == *name).count() == 1;
    let is_whole = node_reports(answer).all(node_answered_or_was_skipped);
    if permanent_members.iter().all(is_named)
        && is_whole == exits_with_0
        && answer["complete"] == is_whole
    {
        Ok(())
    } else {
        Err(format!("it misstates who is in it: {}", answer["nodes"]))
    }
}

/// Checks that each node's rows include every file that certainly existed from the stated age until
/// the query ended, and no file that cannot have existed in that time.
fn check_rows_against_file_history(
    lifetimes: &[FileLifetime],
    query: FileQuery,
    asked: &Range<f64>,
    answer: &Value,
) -> Result<(), String> {
    let rows = answer["rows"].as_array().unwrap();
    let is_from_no_node =
        |row: &&Value| node_reports(answer).all(|report| report["name"] != row[0]);
    if let Some(row) = rows.iter().find(is_from_no_node) {
        return Err(format!("{row} is from nobody"));
    }
    for report in node_reports(answer) {
        let own = rows.iter().filter(|row| row[0] == report["name"]);
        let got = Vec::from_iter(own.map(|row| row[1].as_u64().unwrap() as usize));
        // A node that is missing may have sent some rows before it failed.
        let as_of = match node_answered_or_was_skipped(report) {
            true => asked.start - report["age_seconds"].as_f64().unwrap() - AGE_ROUNDING_SECONDS,
            false => f64::NEG_INFINITY,
        };
        let files_where = |test: &dyn Fn(&FileLifetime) -> bool| -> HashSet<usize> {
            let is_meant =
                |number: usize| !matches!(query, FileQuery::Find(wanted) if wanted != number);
            let own =
                (0..lifetimes.len()).filter(|&number| report["name"] == lifetimes[number].node);
            own.filter(|&number| is_meant(number) && test(&lifetimes[number])).collect()
        };
        let certain = files_where(&|lifetime| {
            lifetime.creation_time_bounds.end < as_of
                && lifetime.removal_time_bounds.start > asked.end
        });
        let possible = files_where(&|lifetime| {
            lifetime.creation_time_bounds.start < asked.end
                && lifetime.removal_time_bounds.end > as_of
        });
        if let FileQuery::Count = query {
            let count = got.iter().sum();
            let bounds = certain.len()..=possible.len();
            if !bounds.contains(&count) {
                return Err(format!("{count} files, not {bounds:?}, from {report}"));
            }
            continue;
        }
        let listed = HashSet::from_iter(got.iter().copied());
        let lacking = &certain - &listed;
        let unexpected = &listed - &possible;
        let repeats = got.len() - listed.len();
        if lacking.len() + unexpected.len() + repeats > 0 {
            return Err(format!(
                "lacks {lacking:?}, has {unexpected:?}, repeats {repeats}, from {report}"
            ));
        }
    }
    Ok(())
}

#[test]
fn the_check_allows_what_the_stated_age_excuses_and_nothing_else() {
    let lifetime = |created: f64, removed| FileLifetime {
        node: "a".into(),
        creation_time_bounds: created..created,
        removal_time_bounds: removed,
    };
    let lifetimes =
        [lifetime(1.0, NEVER_REMOVED), lifetime(1.0, 8.0..8.0), lifetime(8.0, NEVER_REMOVED)];
    let passes = |query, age: f64, numbers: &[u64]| {
        let rows = Vec::from_iter(numbers.iter().map(|number| json!(["a", number])));
        let nodes = json!([{"name": "a", "status": "answered", "age_seconds": age}]);
        check_rows_against_file_history(
            &lifetimes,
            query,
            &(10.0..11.0),
            &json!({"rows": rows, "nodes": nodes}),
        )
        .is_ok()
    };

    assert!(passes(FileQuery::List, 0.0, &[0, 2]) && passes(FileQuery::List, 3.0, &[0, 1]));
    for wrong in [&[0][..], &[0, 1, 2], &[0, 2, 2]] {
        assert!(!passes(FileQuery::List, 0.0, wrong));
    }
    assert!(passes(FileQuery::Find(2), 3.0, &[]) && !passes(FileQuery::Find(2), 1.0, &[]));
    assert!(passes(FileQuery::Count, 0.0, &[2]) && !passes(FileQuery::Count, 0.0, &[3]));
}
