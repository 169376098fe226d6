//! Decides from their fingerprints whether two mounts show the same files.
//!
//! Files can change while they are being read, so each mount is fingerprinted twice, and both first
//! fingerprints are taken before both second ones. A difference counts only if it appears both
//! times. Even then it may come from a client's stale cache, so recent changes do not tell two
//! mounts apart if other files match.

use std::collections::BTreeSet;

use super::{DirFingerprint, ListedEntry};

const NANOS_PER_SECOND: i64 = 1_000_000_000;
/// How far out of date a network file system client's cache is assumed to be at most.
const MAX_CLIENT_CACHE_AGE_NANOS: i64 = 3600 * NANOS_PER_SECOND;
/// File system sizes count as different only if they differ by more than one part in this many,
/// since the sizes of ZFS and btrfs drift.
const SIZE_TOLERANCE_DIVISOR: u64 = 64;

/// The first and the second fingerprint of one directory, taken through one mount.
pub type FingerprintPair<'a> = [&'a DirFingerprint; 2];

/// Whether two mounts show the same files, and how certain that is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FingerprintMatch {
    Same,
    ProbablySame,
    ProbablyDifferent,
    Different,
}

impl FingerprintMatch {
    pub fn is_same(self) -> bool {
        matches!(self, Self::Same | Self::ProbablySame)
    }

    /// Returns the result to use when the fingerprints do not decide the question.
    pub fn presumed(is_presumed_same: bool) -> Self {
        if is_presumed_same { Self::ProbablySame } else { Self::ProbablyDifferent }
    }
}

/// Decides whether two mounts show the same files. `is_presumed_same` says whether their sources
/// name the same server. `now` is in nanoseconds since 1970.
pub fn compare_fingerprints(
    one: FingerprintPair<'_>,
    other: FingerprintPair<'_>,
    is_presumed_same: bool,
    now: i64,
) -> FingerprintMatch {
    if one[0].device == other[0].device {
        return FingerprintMatch::Same;
    }
    let ids_differ = |id: fn(&DirFingerprint) -> u64| {
        differs_in_every_pair(one, other, |a, b| id(a) != 0 && id(b) != 0 && id(a) != id(b))
    };
    if ids_differ(|look| look.fsid) || ids_differ(|look| look.inode) {
        return FingerprintMatch::Different;
    }
    let has_one_fsid = one[0].fsid != 0 && one[0].fsid == other[0].fsid;
    let tally = ListingDiff::of(one, other);
    let verdict = tally
        .to_match(is_presumed_same || has_one_fsid, now.saturating_sub(MAX_CLIENT_CACHE_AGE_NANOS));
    if !differs_in_every_pair(one, other, sizes_differ) {
        return verdict;
    }
    // Different sizes are not proof if some files match, because a server may report each user's
    // own quota as the size.
    if tally.matching_files.is_empty() {
        FingerprintMatch::Different
    } else {
        FingerprintMatch::ProbablyDifferent
    }
}

/// Returns whether `differ` holds between each fingerprint of one mount and each fingerprint of the
/// other.
fn differs_in_every_pair(
    one: FingerprintPair<'_>,
    other: FingerprintPair<'_>,
    differ: impl Fn(&DirFingerprint, &DirFingerprint) -> bool,
) -> bool {
    one.iter().all(|a| other.iter().all(|b| differ(a, b)))
}

fn sizes_differ(a: &DirFingerprint, b: &DirFingerprint) -> bool {
    let are_comparable = a.file_system_type == b.file_system_type && a.export_dir == b.export_dir;
    let smaller = a.size.min(b.size);
    are_comparable && smaller != 0 && a.size.abs_diff(b.size) > smaller / SIZE_TOLERANCE_DIVISOR
}

/// Whether one fingerprint lists a directory entry, shows that it is absent, or does not cover it.
#[derive(Clone, Copy, PartialEq)]
enum EntryPresence {
    Present(ListedEntry),
    Absent,
    Unknown,
}

impl EntryPresence {
    fn of(look: &DirFingerprint, directory: u64, entry: u64) -> Self {
        let Some(listed) = look.directories.get(&directory) else { return Self::Unknown };
        match listed.entries.get(&entry) {
            Some(found) => Self::Present(*found),
            None if entry < listed.complete_below => Self::Absent,
            None => Self::Unknown,
        }
    }

    fn file(self) -> Option<ListedEntry> {
        match self {
            Self::Present(entry) if entry.is_file => Some(entry),
            _ => None,
        }
    }
}

/// The differences between the listings of two mounts. Each array has one element for each mount.
#[derive(Default)]
struct ListingDiff {
    /// The files that both mounts showed with the same size and times.
    matching_files: Vec<ListedEntry>,
    /// For each mount, the entries that it showed both times and the other mount never showed.
    only_in: [Vec<ListedEntry>; 2],
    /// For each mount, the files that are newer in it than in the other mount, and that did not
    /// change between the rounds.
    newer_in: [Vec<ListedEntry>; 2],
    /// Whether any entry changed between the first and the second round.
    is_changing: bool,
    /// Whether only one mount showed some file that was changing, so that it may have been created
    /// and deleted in between.
    has_transient_file: bool,
    is_empty: [bool; 2],
}

impl ListingDiff {
    fn of(one: FingerprintPair<'_>, other: FingerprintPair<'_>) -> Self {
        let mut paths = BTreeSet::new();
        for (&directory, listed) in one.iter().chain(&other).flat_map(|look| &look.directories) {
            paths.extend(listed.entries.keys().map(|&entry| (directory, entry)));
        }
        let is_empty =
            |look: &DirFingerprint| look.directories.values().all(|dir| dir.entries.is_empty());
        let mut tally =
            Self { is_empty: [is_empty(one[1]), is_empty(other[1])], ..Self::default() };
        let is_one_type = one[0].file_system_type == other[0].file_system_type;
        for (directory, entry) in paths {
            let sightings = |looks: FingerprintPair| {
                looks.map(|look| EntryPresence::of(look, directory, entry))
            };
            tally.add(sightings(one), sightings(other), is_one_type);
        }
        tally
    }

    fn add(&mut self, one: [EntryPresence; 2], other: [EntryPresence; 2], is_one_type: bool) {
        use EntryPresence::{Absent, Present};

        let files =
            |sightings: [EntryPresence; 2]| sightings.into_iter().filter_map(EntryPresence::file);
        let agreed = files(one).find(|a| files(other).any(|b| is_alike(a, &b, is_one_type)));
        if let Some(file) = agreed {
            self.matching_files.push(file);
            return;
        }
        let is_steady = one[0] == one[1] && other[0] == other[1];
        self.is_changing |= !is_steady;
        match (one, other) {
            ([Present(_), Present(entry)], [Absent, Absent])
            | ([Absent, Absent], [Present(_), Present(entry)])
                if entry.is_file && !is_steady =>
            {
                self.has_transient_file = true;
            }
            ([Present(_), Present(entry)], [Absent, Absent]) => self.only_in[0].push(entry),
            ([Absent, Absent], [Present(_), Present(entry)]) => self.only_in[1].push(entry),
            ([_, Present(a)], [_, Present(b)]) if is_steady && a.is_file && b.is_file => {
                if changed_at(&a) > changed_at(&b) {
                    self.newer_in[0].push(a);
                } else {
                    self.newer_in[1].push(b);
                }
            }
            _ => {}
        }
    }

    /// Draws the conclusion from the differences. Changes made after the time `recent` may not have
    /// reached every client's cache yet.
    fn to_match(&self, is_presumed_same: bool, recent: i64) -> FingerprintMatch {
        let names_differ = self.only_in.iter().any(|entries| !entries.is_empty());
        let mut differences = self.only_in.iter().chain(&self.newer_in).flatten().peekable();
        let has_differences = differences.peek().is_some();
        let has_recent_difference = differences.any(|entry| changed_at(entry) > recent);

        if let Some(oldest_agreed) = self.matching_files.iter().map(changed_at).min() {
            return match has_differences {
                false => FingerprintMatch::Same,
                true if self.could_be_stale_cache(recent.max(oldest_agreed)) => {
                    FingerprintMatch::ProbablySame
                }
                true => FingerprintMatch::ProbablyDifferent,
            };
        }
        // In the remaining cases, no file was seen to be the same in both mounts.
        if self.is_empty.contains(&true) && !self.is_changing {
            // An empty directory adds nothing to an answer, so counting both is always right.
            let is_same = is_presumed_same && !has_differences;
            return if is_same { FingerprintMatch::Same } else { FingerprintMatch::Different };
        }
        match (has_differences, has_recent_difference) {
            (false, _) if self.has_transient_file => FingerprintMatch::presumed(is_presumed_same),
            (false, _) if is_presumed_same => FingerprintMatch::Same,
            (false, _) => FingerprintMatch::presumed(self.is_changing),
            (true, true) if !names_differ => FingerprintMatch::presumed(is_presumed_same),
            (true, true) if is_presumed_same => FingerprintMatch::ProbablyDifferent,
            (true, _) => FingerprintMatch::Different,
        }
    }

    /// Returns whether one mount could be showing an earlier state of the other. The later state
    /// may have lost any entry, but each entry that it gained must have been renamed, or changed
    /// after `since`.
    fn could_be_stale_cache(&self, since: i64) -> bool {
        let is_new = |entry: &ListedEntry| changed_at(entry) > since;
        let has_only_gained_new_entries = |later: usize| {
            let is_renamed = |entry: &ListedEntry| {
                let mut lost = self.only_in[1 - later].iter();
                lost.any(|old| (old.size, old.mtime) == (entry.size, entry.mtime))
            };
            self.only_in[later].iter().all(|entry| is_new(entry) || is_renamed(entry))
        };
        self.newer_in.iter().flatten().all(is_new) && (0..2).any(has_only_gained_new_entries)
    }
}

fn changed_at(entry: &ListedEntry) -> i64 {
    entry.mtime.max(entry.ctime)
}

/// Returns whether two entries look like the same file. `ctime` tells a file from an exact copy of
/// it, but clients of different types may not agree on `ctime`, nor on fractions of a second.
fn is_alike(a: &ListedEntry, b: &ListedEntry, is_one_type: bool) -> bool {
    if is_one_type {
        return a == b;
    }
    let lacks_fractions = a.mtime % NANOS_PER_SECOND == 0 || b.mtime % NANOS_PER_SECOND == 0;
    let unit = if lacks_fractions { NANOS_PER_SECOND } else { 1 };
    a.size == b.size && a.mtime / unit == b.mtime / unit
}

#[cfg(test)]
pub(super) mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::FingerprintMatch::*;
    use super::*;
    use crate::engine::walk::ListedDirectory;

    const NOW: i64 = 1_000_000 * NANOS_PER_SECOND;
    const OLD: i64 = 100_000;

    /// Returns the fingerprint of a directory whose files have these names and ages in seconds.
    pub fn fingerprint_of_files(device: &str, files: &[(char, i64)]) -> DirFingerprint {
        let entry = |&(name, age): &(char, i64)| {
            let time = NOW - age * NANOS_PER_SECOND;
            (u64::from(name), ListedEntry { is_file: true, size: 1, mtime: time, ctime: time })
        };
        let entries = files.iter().map(entry).collect();
        let directories = [(0, ListedDirectory { complete_below: u64::MAX, entries })].into();
        DirFingerprint { device: device.into(), directories, ..DirFingerprint::default() }
    }

    /// Returns the results for sources that name no common server, and for sources that do.
    fn compare_both_ways(one: &DirFingerprint, other: &DirFingerprint) -> [FingerprintMatch; 2] {
        [false, true].map(|is_presumed_same| {
            let verdict = compare_fingerprints([one, one], [other, other], is_presumed_same, NOW);
            assert_eq!(
                compare_fingerprints([other, other], [one, one], is_presumed_same, NOW),
                verdict
            );
            verdict
        })
    }

    fn compare_listings(one: &[(char, i64)], other: &[(char, i64)]) -> [FingerprintMatch; 2] {
        compare_both_ways(&fingerprint_of_files("one", one), &fingerprint_of_files("other", other))
    }

    #[test]
    fn listings_with_nothing_in_common_differ_whatever_the_source() {
        assert_eq!(compare_listings(&[('a', OLD)], &[('b', OLD)]), [Different, Different]);
        assert_eq!(compare_listings(&[('a', OLD)], &[('a', OLD + 1)]), [Different, Different]);
        assert_eq!(compare_listings(&[('a', 1)], &[('b', 1)]), [Different, ProbablyDifferent]);
        assert_eq!(compare_listings(&[], &[('b', 1)]), [Different, Different]);
    }

    #[test]
    fn a_cache_that_is_behind_does_not_split_a_file_system() {
        let before = [('a', OLD), ('b', OLD + 1)];
        assert_eq!(compare_listings(&before, &before), [Same, Same]);
        for after in [
            &[('a', OLD)][..],
            &[('a', OLD), ('b', 5)],
            &[('a', OLD), ('c', 5)],
            &[('a', OLD), ('c', OLD + 1)],
        ] {
            assert_eq!(compare_listings(&before, after), [ProbablySame; 2], "{after:?}");
        }
    }

    #[test]
    fn one_file_in_common_does_not_outweigh_old_differences() {
        let verdicts =
            compare_listings(&[('a', OLD), ('b', OLD - 1)], &[('a', OLD), ('c', OLD - 2)]);
        assert_eq!(verdicts, [ProbablyDifferent; 2]);
    }

    #[test]
    fn where_the_listings_do_not_decide_only_a_named_server_makes_two_mounts_one() {
        assert_eq!(compare_listings(&[('a', 9)], &[('a', 5)]), [ProbablyDifferent, ProbablySame]);
    }

    #[test]
    fn sizes_and_ids_tell_equal_listings_apart() {
        let with = |device, size, fsid, inode| DirFingerprint {
            size,
            fsid,
            inode,
            ..fingerprint_of_files(device, &[('a', OLD)])
        };
        let one = with("one", 1000, 7, 2);

        assert_eq!(compare_both_ways(&one, &with("other", 2000, 7, 2)), [ProbablyDifferent; 2]);
        assert_eq!(compare_both_ways(&one, &with("other", 1000, 8, 2)), [Different; 2]);
        assert_eq!(compare_both_ways(&one, &with("other", 1000, 7, 3)), [Different; 2]);
        assert_eq!(compare_both_ways(&one, &with("other", 1001, 7, 2)), [Same; 2]);
        assert_eq!(compare_both_ways(&one, &with("other", 0, 0, 0)), [Same; 2]);
    }

    #[test]
    fn changes_between_fingerprints_never_split_a_file_system() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..2000 {
            let mut files = vec![('a', OLD)];
            let mut age = 1000;
            let mut change_and_look = |device| {
                for _ in 0..rng.random_range(0..4) {
                    let name = rng.random_range('a'..='c');
                    age -= 1;
                    files.retain(|file| file.0 != name);
                    files.extend(rng.random_bool(0.7).then_some((name, age)));
                }
                DirFingerprint { size: 1000, ..fingerprint_of_files(device, &files) }
            };
            let [a, b, c, d] = ["one", "other", "one", "other"].map(&mut change_and_look);

            assert!(
                compare_fingerprints([&a, &c], [&b, &d], true, NOW).is_same(),
                "{a:?}\n{b:?}\n{c:?}\n{d:?}"
            );
        }
    }
}
