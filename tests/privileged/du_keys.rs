//! Tests that `du --by` from a catalog groups the files of many owners, types and ages as a loop over
//! them does. Giving files away needs root.

use std::collections::BTreeMap;
use std::os::unix::fs::chown;
use std::time::{Duration, SystemTime};

use crate::support::*;

/// This is enough to fill several blocks of a catalog.
const FILE_COUNT: usize = 4000;
const AGES_IN_DAYS_AND_LABELS: [(u64, &str); 4] =
    [(0, "under 1 day"), (3, "1 to 7 days"), (100, "30 to 365 days"), (3000, "over 5 years")];
/// These ids have no account, so answers show them as numbers.
const IDS: [u32; 3] = [54_321, 54_322, 54_323];

/// A file's length, and its value for each key of `du --by`.
struct KnownFile {
    length: u64,
    value_by_key: BTreeMap<&'static str, String>,
}

fn create_random_file(tree: &TempTree, number: usize, random: &mut SeededRandom) -> KnownFile {
    let extension = random.pick(&["log", "iso", "c"]);
    let (days, age) = random.pick(&AGES_IN_DAYS_AND_LABELS);
    let uid = random.pick(&IDS);
    let gid = random.pick(&IDS);
    let length = 1 + random.below(100_000);

    let name = format!("{}/{number}.{extension}", number / 300);
    tree.write_sparse(&name, length);
    tree.set_mtime(&name, SystemTime::now() - Duration::from_secs(days * 86_400));
    chown(tree.path_of(&name), Some(uid), Some(gid)).unwrap();
    let value_by_key = BTreeMap::from([
        ("node", "alpha".into()),
        ("ext", extension.into()),
        ("age", age.into()),
        ("owner", uid.to_string()),
        ("group", gid.to_string()),
    ]);
    KnownFile { length, value_by_key }
}

#[test]
fn each_group_has_the_bytes_and_the_files_that_a_loop_counts() {
    let tree = TempTree::new(&[]);
    let mut random = SeededRandom::new(1);
    let files: Vec<KnownFile> =
        (0..FILE_COUNT).map(|number| create_random_file(&tree, number, &mut random)).collect();
    let [node] = Node::cluster([tree.root_path()]);

    for by in ["node", "ext", "age", "owner", "group", "owner,age", "group,ext,node"] {
        let mut expected: BTreeMap<Vec<String>, [u64; 2]> = BTreeMap::new();
        for file in &files {
            let values = by.split(',').map(|key| file.value_by_key[key].clone());
            let [bytes, file_count] = expected.entry(values.collect()).or_default();
            *bytes += file.length;
            *file_count += 1;
        }

        let rows = node.rows(&["du", "--apparent-size", "--by", by]);

        let mut found = BTreeMap::new();
        for row in rows.as_array().unwrap() {
            let (keys, totals) = row.as_array().unwrap().split_last_chunk::<2>().unwrap();
            let keys: Vec<String> = keys.iter().map(|key| key.as_str().unwrap().into()).collect();
            found.insert(keys, totals.each_ref().map(|total| total.as_u64().unwrap()));
        }
        // The directories have no length, and may be alone in their group.
        found.retain(|_, totals| *totals != [0, 0]);
        assert_eq!(found, expected, "--by {by}");
    }
}
