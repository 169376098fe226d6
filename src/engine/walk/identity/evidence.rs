//! Decides from their fingerprints whether two mounts show the same files.
//!
//! Files can change while they are being read, so each mount is fingerprinted twice, and both first
//! fingerprints are taken before both second ones. A difference counts only if it appears both
//! times. Even then it may come from a client's stale cache, so recent changes do not tell two
//! mounts apart if other files match.

use std::collections::BTreeSet;

use crate::engine::walk::{DirFingerprint, ListedEntry};

const NANOS_PER_SECOND: i64 = 1_000_000_000;
/// How far out of date a network file system client's cache is assumed to be at most.
const MAX_CLIENT_CACHE_AGE_NANOS: i64 = 3600 * NANOS_PER_SECOND;
/// File system sizes count as different only if they differ by more than one part in this many,
/// since the sizes of ZFS and btrfs drift.
const SIZE_TOLERANCE_DIVISOR: u64 = 64;

/// The first and the second fingerprint of one directory, taken through one mount.
pub type FingerprintsOfBothRounds<'a> = [&'a DirFingerprint; 2];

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
    pub fn from_presumption(is_presumed_same: bool) -> Self {
        if is_presumed_same { Self::ProbablySame } else { Self::ProbablyDifferent }
    }
}

/// Decides whether two mounts show the same files. `is_presumed_same` says whether their sources
/// name the same server. `now` is in nanoseconds since 1970.
pub fn compare_fingerprints(
    one: FingerprintsOfBothRounds<'_>,
    other: FingerprintsOfBothRounds<'_>,
    is_presumed_same: bool,
    now: i64,
) -> FingerprintMatch {
    if one[0].boot_id_and_device == other[0].boot_id_and_device {
        return FingerprintMatch::Same;
    }
    let ids_differ = |id: fn(&DirFingerprint) -> u64| {
        differs_in_every_pair(one, other, |left, right| {
            id(left) != 0 && id(right) != 0 && id(left) != id(right)
        })
    };
    if ids_differ(|fingerprint| fingerprint.fsid) || ids_differ(|fingerprint| fingerprint.inode) {
        return FingerprintMatch::Different;
    }
    let has_same_fsid = one[0].fsid != 0 && one[0].fsid == other[0].fsid;
    let diff = ListingDiff::from_fingerprints(one, other);
    let result = diff.to_match_verdict(
        is_presumed_same || has_same_fsid,
        now.saturating_sub(MAX_CLIENT_CACHE_AGE_NANOS),
    );
    if !differs_in_every_pair(one, other, sizes_differ) {
        return result;
    }
    // Different sizes are not proof if some files match, because a server may report each user's
    // own quota as the size.
    if diff.matching_files.is_empty() {
        FingerprintMatch::Different
    } else {
        FingerprintMatch::ProbablyDifferent
    }
}

/// Returns whether `differ` holds between each fingerprint of one mount and each fingerprint of the
/// other.
fn differs_in_every_pair(
    one: FingerprintsOfBothRounds<'_>,
    other: FingerprintsOfBothRounds<'_>,
    differ: impl Fn(&DirFingerprint, &DirFingerprint) -> bool,
) -> bool {
    one.iter().all(|left| other.iter().all(|right| differ(left, right)))
}

fn sizes_differ(left: &DirFingerprint, right: &DirFingerprint) -> bool {
    let are_comparable =
        left.file_system_type == right.file_system_type && left.export_dir == right.export_dir;
    let smaller = left.file_system_bytes.min(right.file_system_bytes);
    are_comparable
        && smaller != 0
        && left.file_system_bytes.abs_diff(right.file_system_bytes)
            > smaller / SIZE_TOLERANCE_DIVISOR
}

/// Whether one fingerprint lists a directory entry, shows that it is absent, or does not cover it.
#[derive(Clone, Copy, PartialEq)]
enum EntryPresence {
    Present(ListedEntry),
    Absent,
    Unknown,
}

impl EntryPresence {
    fn in_fingerprint(fingerprint: &DirFingerprint, directory: u64, entry: u64) -> Self {
        let Some(listed) = fingerprint.listings_by_path_hash.get(&directory) else {
            return Self::Unknown;
        };
        match listed.entries.get(&entry) {
            Some(found) => Self::Present(*found),
            None if entry < listed.complete_below_hash => Self::Absent,
            None => Self::Unknown,
        }
    }

    fn as_file(self) -> Option<ListedEntry> {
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
    entries_only_in_each_mount: [Vec<ListedEntry>; 2],
    /// For each mount, the files that are newer in it than in the other mount, and that did not
    /// change between the rounds.
    files_newer_in_each_mount: [Vec<ListedEntry>; 2],
    /// Whether any entry changed between the first and the second round.
    has_changed_between_rounds: bool,
    /// Whether only one mount showed some file that was changing, so that it may have been created
    /// and deleted in between.
    has_transient_file: bool,
    is_each_mount_empty: [bool; 2],
}

impl ListingDiff {
    fn from_fingerprints(
        one: FingerprintsOfBothRounds<'_>,
        other: FingerprintsOfBothRounds<'_>,
    ) -> Self {
        let mut paths = BTreeSet::new();
        for (&directory, listed) in
            one.iter().chain(&other).flat_map(|fingerprint| &fingerprint.listings_by_path_hash)
        {
            paths.extend(listed.entries.keys().map(|&entry| (directory, entry)));
        }
        let is_empty = |fingerprint: &DirFingerprint| {
            fingerprint.listings_by_path_hash.values().all(|dir| dir.entries.is_empty())
        };
        let mut diff =
            Self { is_each_mount_empty: [is_empty(one[1]), is_empty(other[1])], ..Self::default() };
        let has_same_type = one[0].file_system_type == other[0].file_system_type;
        for (directory, entry) in paths {
            let presences = |fingerprints: FingerprintsOfBothRounds| {
                fingerprints
                    .map(|fingerprint| EntryPresence::in_fingerprint(fingerprint, directory, entry))
            };
            diff.compare_and_record_entry(presences(one), presences(other), has_same_type);
        }
        diff
    }

    fn compare_and_record_entry(
        &mut self,
        one: [EntryPresence; 2],
        other: [EntryPresence; 2],
        has_same_type: bool,
    ) {
        use EntryPresence::{Absent, Present};

        let files = |presences: [EntryPresence; 2]| {
            presences.into_iter().filter_map(EntryPresence::as_file)
        };
        let matching = files(one).find(|left| {
            files(other).any(|right| looks_like_same_file(left, &right, has_same_type))
        });
        if let Some(file) = matching {
            self.matching_files.push(file);
            return;
        }
        let is_unchanged = one[0] == one[1] && other[0] == other[1];
        self.has_changed_between_rounds |= !is_unchanged;
        match (one, other) {
            ([Present(_), Present(entry)], [Absent, Absent])
            | ([Absent, Absent], [Present(_), Present(entry)])
                if entry.is_file && !is_unchanged =>
            {
                self.has_transient_file = true;
            }
            ([Present(_), Present(entry)], [Absent, Absent]) => {
                self.entries_only_in_each_mount[0].push(entry)
            }
            ([Absent, Absent], [Present(_), Present(entry)]) => {
                self.entries_only_in_each_mount[1].push(entry)
            }
            ([_, Present(left)], [_, Present(right)])
                if is_unchanged && left.is_file && right.is_file =>
            {
                if changed_at(&left) > changed_at(&right) {
                    self.files_newer_in_each_mount[0].push(left);
                } else {
                    self.files_newer_in_each_mount[1].push(right);
                }
            }
            _ => {}
        }
    }

    /// Draws the conclusion from the differences. Changes made after the time `recent` may not have
    /// reached every client's cache yet.
    fn to_match_verdict(&self, is_presumed_same: bool, recent: i64) -> FingerprintMatch {
        let names_differ =
            self.entries_only_in_each_mount.iter().any(|entries| !entries.is_empty());
        let mut differences = self
            .entries_only_in_each_mount
            .iter()
            .chain(&self.files_newer_in_each_mount)
            .flatten()
            .peekable();
        let has_differences = differences.peek().is_some();
        let has_recent_difference = differences.any(|entry| changed_at(entry) > recent);

        if let Some(oldest_match) = self.matching_files.iter().map(changed_at).min() {
            return if !has_differences {
                FingerprintMatch::Same
            } else if self.could_differ_by_stale_cache(recent.max(oldest_match)) {
                FingerprintMatch::ProbablySame
            } else {
                FingerprintMatch::ProbablyDifferent
            };
        }
        // In the remaining cases, no file was seen to be the same in both mounts.
        if self.is_each_mount_empty.contains(&true) && !self.has_changed_between_rounds {
            // An empty directory adds nothing to an answer, so it is always safe to treat the two
            // mounts as different and count both.
            let is_same = is_presumed_same && !has_differences;
            return if is_same { FingerprintMatch::Same } else { FingerprintMatch::Different };
        }
        match (has_differences, has_recent_difference) {
            (false, _) if self.has_transient_file => {
                FingerprintMatch::from_presumption(is_presumed_same)
            }
            (false, _) if is_presumed_same => FingerprintMatch::Same,
            (false, _) => FingerprintMatch::from_presumption(self.has_changed_between_rounds),
            (true, true) if !names_differ => FingerprintMatch::from_presumption(is_presumed_same),
            (true, true) if is_presumed_same => FingerprintMatch::ProbablyDifferent,
            (true, _) => FingerprintMatch::Different,
        }
    }

    /// Returns whether one mount could be showing an earlier state of the other. The later state
    /// may have lost any entry, but each entry that it gained must have been renamed, or changed
    /// after `since`.
    fn could_differ_by_stale_cache(&self, since: i64) -> bool {
        let is_new = |entry: &ListedEntry| changed_at(entry) > since;
        let has_only_gained_new_entries = |later: usize| {
            let is_renamed = |entry: &ListedEntry| {
                let mut lost = self.entries_only_in_each_mount[1 - later].iter();
                lost.any(|old| (old.size, old.mtime) == (entry.size, entry.mtime))
            };
            self.entries_only_in_each_mount[later]
                .iter()
                .all(|entry| is_new(entry) || is_renamed(entry))
        };
        self.files_newer_in_each_mount.iter().flatten().all(is_new)
            && (0..2).any(has_only_gained_new_entries)
    }
}

fn changed_at(entry: &ListedEntry) -> i64 {
    entry.mtime.max(entry.ctime)
}

/// Returns whether two entries look like the same file. `ctime` tells a file from an exact copy of
/// it, but clients of different types may not agree on `ctime`, nor on fractions of a second.
fn looks_like_same_file(left: &ListedEntry, right: &ListedEntry, has_same_type: bool) -> bool {
    if has_same_type {
        return left == right;
    }
    let lacks_fractions = left.mtime % NANOS_PER_SECOND == 0 || right.mtime % NANOS_PER_SECOND == 0;
    let unit = if lacks_fractions { NANOS_PER_SECOND } else { 1 };
    left.size == right.size && left.mtime / unit == right.mtime / unit
}

#[cfg(test)]
pub(super) mod tests {
    use proptest::prelude::*;

    use super::FingerprintMatch::*;
    use super::*;
    use crate::engine::walk::ListedDirectory;
    use crate::testing::seeded_proptest_config;

    const NOW: i64 = 1_000_000 * NANOS_PER_SECOND;
    const OLD: i64 = 100_000;

    /// Returns the fingerprint of a directory whose files have these names and ages in seconds.
    pub fn fingerprint_of_files(device: &str, files: &[(char, i64)]) -> DirFingerprint {
        let entry = |&(name, age): &(char, i64)| {
            let time = NOW - age * NANOS_PER_SECOND;
            (u64::from(name), ListedEntry { is_file: true, size: 1, mtime: time, ctime: time })
        };
        let entries = files.iter().map(entry).collect();
        let directories = [(0, ListedDirectory { complete_below_hash: u64::MAX, entries })].into();
        DirFingerprint {
            boot_id_and_device: device.into(),
            listings_by_path_hash: directories,
            ..DirFingerprint::default()
        }
    }

    /// Returns the results for sources that name no common server, and for sources that do.
    fn compare_both_ways(one: &DirFingerprint, other: &DirFingerprint) -> [FingerprintMatch; 2] {
        [false, true].map(|is_presumed_same| {
            let result = compare_fingerprints([one, one], [other, other], is_presumed_same, NOW);
            assert_eq!(
                compare_fingerprints([other, other], [one, one], is_presumed_same, NOW),
                result
            );
            result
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
        let results =
            compare_listings(&[('a', OLD), ('b', OLD - 1)], &[('a', OLD), ('c', OLD - 2)]);
        assert_eq!(results, [ProbablyDifferent; 2]);
    }

    #[test]
    fn where_the_listings_do_not_decide_only_a_named_server_makes_two_mounts_one() {
        assert_eq!(compare_listings(&[('a', 9)], &[('a', 5)]), [ProbablyDifferent, ProbablySame]);
    }

    #[test]
    fn sizes_and_ids_tell_equal_listings_apart() {
        let fingerprint_with = |device, size, fsid, inode| DirFingerprint {
            file_system_bytes: size,
            fsid,
            inode,
            ..fingerprint_of_files(device, &[('a', OLD)])
        };
        let one = fingerprint_with("one", 1000, 7, 2);

        assert_eq!(
            compare_both_ways(&one, &fingerprint_with("other", 2000, 7, 2)),
            [ProbablyDifferent; 2]
        );
        assert_eq!(compare_both_ways(&one, &fingerprint_with("other", 1000, 8, 2)), [Different; 2]);
        assert_eq!(compare_both_ways(&one, &fingerprint_with("other", 1000, 7, 3)), [Different; 2]);
        assert_eq!(compare_both_ways(&one, &fingerprint_with("other", 1001, 7, 2)), [Same; 2]);
        assert_eq!(compare_both_ways(&one, &fingerprint_with("other", 0, 0, 0)), [Same; 2]);
    }

    /// Generates up to three changes to a directory. Each is a file's name, and whether the file is
    /// rewritten rather than deleted.
    fn file_changes() -> impl Strategy<Value = Vec<(char, bool)>> {
        prop::collection::vec((prop::char::range('a', 'c'), prop::bool::weighted(0.7)), 0..4)
    }

    proptest! {
        #![proptest_config(seeded_proptest_config(2000))]

        #[test]
        fn changes_between_fingerprints_never_split_a_file_system(
            changes_before_each in prop::array::uniform4(file_changes()),
        ) {
            let mut files = vec![('a', OLD)];
            let mut age = 1000;
            let mut taken = Vec::new();
            for (device, changes) in ["one", "other"].iter().cycle().zip(changes_before_each) {
                for (name, is_rewritten) in changes {
                    age -= 1;
                    files.retain(|&(existing, _)| existing != name);
                    if is_rewritten {
                        files.push((name, age));
                    }
                }
                taken.push(DirFingerprint { file_system_bytes: 1000, ..fingerprint_of_files(device, &files) });
            }

            let one = [&taken[0], &taken[2]];
            let other = [&taken[1], &taken[3]];
            prop_assert!(compare_fingerprints(one, other, true, NOW).is_same(), "{taken:#?}");
        }
    }
}
