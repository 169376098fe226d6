//! The sample queries that several fuzz targets share, and a way to run any plan without a disk.

use std::hint::black_box;
use std::sync::{Arc, LazyLock};

use jiff::ZonedDateTime;

use crate::engine::summary::NodePruningFilter;
use crate::frontend::cli;
use crate::query::{
    self, Answer, Collector, Entry, EntrySelector, HardLinkCounting, InodeAttributes,
    PartialResult, Plan, sql,
};

/// The current time for all fuzz targets. It is fixed so that an input always behaves the same.
pub static NOW: LazyLock<ZonedDateTime> =
    LazyLock::new(|| "2026-03-29T01:30:00+01:00[+01:00]".parse().expect("it is a time"));

pub const QUERIES: [&str; 10] = [
    "SELECT path, size FROM files WHERE size > '10 KiB' AND name ILIKE 'a!%_' ESCAPE '!'",
    "SELECT COUNT(*), SUM(size / links), AVG(size) FROM files WHERE ext IN ('txt', 'doc') AND owner <> 'root'",
    "SELECT upper(ext), MAX(mtime), round(SUM(size) * 1.5) AS n FROM entries GROUP BY ext HAVING COUNT(*) > 1 ORDER BY n DESC LIMIT 5 OFFSET 1",
    "SELECT path FROM dirs WHERE mtime BETWEEN now() - interval '24 hours' AND '2026-03-01' ORDER BY ctime DESC LIMIT 10",
    "SELECT COUNT(*) FROM dirs d WHERE EXISTS (SELECT 1 FROM files f WHERE f.dir = d.path AND f.mode & 7 = 0)",
    "SELECT CASE WHEN length(dir) % 2 < 1 THEN coalesce(-depth, 1) ELSE abs(inode - uid) END FROM files WHERE NOT path LIKE '/a/%' ORDER BY 1",
    "SELECT split_part(path, '/', -2) AS top, COUNT(DISTINCT substr(name, 2, 3) || ':' || size + 1) FROM files GROUP BY top",
    r"SELECT replace(name, 'b', ext), substring(dir FROM depth FOR 2) FROM entries WHERE regexp_like(name, '^[^[:digit:]x-z]+\.\w{1,3}\y', 'ix') OR starts_with(path, '/a_')",
    "SELECT date_trunc('quarter', mtime, 'UTC') AS q, label('rack'), MAX('at ' || date_trunc('hour', ctime)) FROM files GROUP BY 1, 2",
    "SELECT type, SUM(used) AS used FROM filesystems WHERE percent > '90%' OR days_left IS NULL GROUP BY type HAVING used > 1G",
];

/// The plans of [`QUERIES`], followed by those of `du`, `find`, `similar` and `growth`.
pub static PLANS: LazyLock<Vec<Plan>> = LazyLock::new(|| {
    let mut plans = Vec::new();
    for text in QUERIES {
        plans.push(sql::compile(text, &NOW).expect("the query is valid"));
    }
    let commands: [&[&str]; 4] =
        [&["du", "--error=5%"], &["find", "a/*"], &["similar", "--like=name=a"], &["growth"]];
    for args in commands {
        plans.push(cli::plan_from_args(args).expect("the command is valid"));
    }
    plans
});

/// Runs a plan over three made-up files, one of which has extreme attributes.
pub fn run_on_sample_entries(plan: &Plan) -> PartialResult {
    let selector = EntrySelector::new(plan, "alpha");
    let mut collector = Collector::new(Arc::new(plan.clone()), None);
    black_box(NodePruningFilter::for_plan(plan));
    black_box(selector.may_select_below(b"/a", 1));
    let extreme = InodeAttributes {
        size: u64::MAX,
        inode: u64::MAX,
        mtime: i128::from(i64::MIN) * 1_000_000_000,
        ..InodeAttributes::default()
    };
    for entry in [
        Entry::test_file_at(b"/a/b.txt"),
        Entry::test_file_at(b"/c.txt"),
        Entry { attributes: &extreme, ..Entry::test_file_at(b"/a/\xff.doc") },
    ] {
        black_box(selector.passes_name_conditions(&entry));
        black_box(selector.passes_attribute_conditions(&entry));
        collector.add_entry(&entry);
    }
    collector.take_partial(HardLinkCounting::Once)
}

/// Merges a partial result with a copy of itself, and turns it into an answer.
pub fn merge_and_finalize(mut partial: PartialResult, plan: &Plan) {
    if partial.merge(partial.clone(), plan).is_ok() {
        black_box(query::meets_error_target(&partial, plan));
        // A sum that overflows is an error, which is acceptable as long as it does not panic.
        let _ = Answer::new(partial, plan);
    }
}
