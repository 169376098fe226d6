//! Groups directories on network and FUSE mounts by the file system that they really are on, so
//! that files which several mounts show are counted once.
//!
//! This module does no I/O. A [`MountComparison`] lists the fingerprints that it needs, the caller
//! takes them on one machine or on many, and the result is a [`FileSystemGroups`]. Two directories
//! are compared only if they would overlap on one file system, and the comparison is made at the
//! deeper of the two.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::SystemTime;

use super::evidence::{self, FingerprintMatch, FingerprintsOfBothRounds};
use crate::base::path;
use crate::engine::walk::{DirFingerprint, MountSource, Volume, VolumeNameBasis};

/// The maximum number of fingerprints to take beneath one compared directory.
const MAX_PROBES_PER_DIR: usize = 64;

/// A directory whose files may also be reachable through another mount.
#[derive(Clone, Debug, PartialEq)]
pub struct ComparedDir {
    /// Identifies the node that has the directory. Any number that differs between nodes will do.
    pub node_index: usize,
    pub volume: Volume,
    pub source: MountSource,
    /// Whether this is an NFS export within the server's own root, rather than a mount. If so, the
    /// volume has no name, and its path is the one that clients mount.
    pub is_server_side_export: bool,
}

/// A request for the fingerprint of the directory at `relative` beneath the compared directory with
/// index `dir_index`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FingerprintProbe {
    pub dir_index: usize,
    pub relative_path: Vec<u8>,
}

/// The fingerprints that were taken successfully in one pass over all the probes.
pub type FingerprintsByProbe = HashMap<FingerprintProbe, DirFingerprint>;

/// The result of a [`MountComparison`]: which directories are on the same file system.
pub struct FileSystemGroups {
    /// For each compared directory, the index of the first directory on the same file system. That
    /// may be its own index.
    pub representative_index_by_dir: Vec<usize>,
    pub ambiguities: Vec<SameFileSystemAmbiguity>,
    /// Whether any fingerprints differed. A second set of fingerprints must confirm such a
    /// difference, since files may have changed in between.
    pub has_fingerprint_differences: bool,
}

/// A pair of directories that could not be classified with certainty. The answer warns that files
/// of the first may be missing, or counted again under the second.
#[derive(Debug, PartialEq)]
pub struct SameFileSystemAmbiguity {
    pub dir_index: usize,
    pub other_index: usize,
    pub kind: AmbiguityKind,
}

/// The reason why it is uncertain whether two directories are on the same file system.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AmbiguityKind {
    /// One directory had no fingerprint, so the mount sources alone decided whether to merge the
    /// two.
    NotCompared { is_merged: bool },
    /// The two were treated as one file system, although their listings do not confirm it.
    MergedButMayDiffer,
    /// Both directories were counted, although they may be on one file system.
    SeparateButMayBeSame,
    /// Both directories were counted because their mount sources differ, but their contents look
    /// the same.
    DifferentSourcesSameContents,
    /// The first directory is an NFS export, and the second seems to be a client's mount of it.
    ExportAndLikelyClientMount,
}

impl AmbiguityKind {
    /// Returns the text of the warning, given the display names of the two directories.
    pub fn warning(self, dir: &str, other: &str) -> String {
        const ADVICE_IF_SAME: &str = "if they are one, give both roots the same shared-as";
        const ADVICE_IF_DIFFERENT: &str = "if they are two, give each root its own shared-as";
        match self {
            Self::NotCompared { is_merged } => {
                let outcome = if is_merged {
                    "they were taken for one file system, so files may be left out"
                } else {
                    "both were counted, so files may be counted twice"
                };
                format!(
                    "{dir} could not be compared with {other}, since one of them could not be \
                     read in time or its node runs an older version; {outcome}"
                )
            }
            Self::MergedButMayDiffer => format!(
                "{dir} was taken for the same file system as {other}, but their listings do \
                 not agree, so files may be left out; {ADVICE_IF_DIFFERENT}"
            ),
            Self::SeparateButMayBeSame => format!(
                "{dir} may be the same file system as {other}, so files may be counted twice; \
                 {ADVICE_IF_SAME}"
            ),
            Self::DifferentSourcesSameContents => format!(
                "{dir} seems to hold the same files as {other}, but their sources do not name \
                 one server, so files may be counted twice; {ADVICE_IF_SAME}"
            ),
            Self::ExportAndLikelyClientMount => format!(
                "{dir} is exported, and {other} seems to be a mount of it, so files may be \
                 counted twice; set shared-as on the server's root to the source that clients mount"
            ),
        }
    }
}

/// What the mount sources of two directories say about whether they are on the same file system.
#[derive(Clone, Copy, PartialEq)]
enum SourceRelation {
    /// Both directories are on the same device of the same kernel.
    SameKernelDevice,
    /// The configuration declares with `shared-as` that both are on one file system.
    DeclaredSameInConfig,
    /// The directories are on one file system if their fingerprints match.
    SameIfFingerprintsMatch { is_presumed_same: bool },
    /// The mounts have the same file system type. They are never merged, but the answer warns if
    /// their contents look the same.
    SameFileSystemTypeOnly,
    /// One directory is an NFS export, and the other may be a mount of it.
    ExportAndPossibleClient,
}

impl SourceRelation {
    /// Classifies a pair of directories. Returns `None` if `inner` cannot show any file that
    /// `outer` shows too.
    fn between(outer: &ComparedDir, inner: &ComparedDir) -> Option<Self> {
        use VolumeNameBasis::{
            DeclaredByClient, DeclaredByServer, Device, LocalPath, Loopback, Server,
        };

        if !path::is_within(&inner.volume.inner_path, &outer.volume.inner_path) {
            return None;
        }
        let either_has = |bases: &[VolumeNameBasis]| {
            bases.contains(&outer.source.volume_name_basis)
                || bases.contains(&inner.source.volume_name_basis)
        };
        if outer.is_server_side_export || inner.is_server_side_export {
            return either_has(&[Server, Loopback, DeclaredByClient])
                .then_some(Self::ExportAndPossibleClient);
        }
        if outer.volume.file_system == inner.volume.file_system {
            let relation = if either_has(&[DeclaredByClient, DeclaredByServer]) {
                Self::DeclaredSameInConfig
            } else if either_has(&[Device]) {
                Self::SameKernelDevice
            } else {
                Self::SameIfFingerprintsMatch { is_presumed_same: either_has(&[Server, LocalPath]) }
            };
            return Some(relation);
        }
        if outer.source.file_system_family.is_empty()
            || outer.source.file_system_family != inner.source.file_system_family
        {
            return None;
        }
        if outer.source.is_clustered && inner.source.is_clustered {
            let name = &outer.source.storage_cluster_fs_name;
            let is_presumed_same = name.is_some() && *name == inner.source.storage_cluster_fs_name;
            return Some(Self::SameIfFingerprintsMatch { is_presumed_same });
        }
        let has_same_path = outer.volume.inner_path == inner.volume.inner_path;
        (outer.node_index != inner.node_index && has_same_path)
            .then_some(Self::SameFileSystemTypeOnly)
    }
}

/// A set of directories to be grouped by the file system that they are on.
#[derive(PartialEq)]
pub struct MountComparison {
    pub dirs: Vec<ComparedDir>,
}

impl MountComparison {
    /// Returns the fingerprints to take in each round. The list is empty if no two directories
    /// could overlap.
    pub fn required_probes(&self) -> Vec<FingerprintProbe> {
        let mut wanted: BTreeMap<usize, BTreeSet<&[u8]>> = BTreeMap::new();
        for (outer_index, outer) in self.dirs.iter().enumerate() {
            for (inner_index, inner) in self.dirs.iter().enumerate() {
                let Some(relation) = SourceRelation::between(outer, inner) else { continue };
                if outer_index != inner_index && relation != SourceRelation::SameKernelDevice {
                    wanted.entry(outer_index).or_default().insert(relative_path(outer, inner));
                    wanted.entry(inner_index).or_default().insert(b"");
                }
            }
        }
        let mut probes = Vec::new();
        for (dir_index, paths) in wanted {
            for relative in paths.into_iter().take(MAX_PROBES_PER_DIR) {
                probes.push(FingerprintProbe { dir_index, relative_path: relative.to_vec() });
            }
        }
        probes
    }

    /// Groups the directories, given two rounds of fingerprints. The second round must have begun
    /// after the first ended. To learn whether a second round is needed, pass the first twice and
    /// check `has_fingerprint_differences`.
    pub fn group_by_file_system(
        &self,
        first: &FingerprintsByProbe,
        second: &FingerprintsByProbe,
    ) -> FileSystemGroups {
        let mut builder = GroupBuilder {
            dirs: &self.dirs,
            fingerprint_rounds: [first, second],
            now: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as i64),
            representatives: Vec::new(),
            groups: FileSystemGroups {
                representative_index_by_dir: (0..self.dirs.len()).collect(),
                ambiguities: Vec::new(),
                has_fingerprint_differences: false,
            },
        };
        // Each directory is compared only with the representatives of earlier groups, so the
        // outermost and readable directories must come first.
        let readable: BTreeSet<usize> = second.keys().map(|probe| probe.dir_index).collect();
        let mut order: Vec<usize> = (0..self.dirs.len()).collect();
        order.sort_by_key(|index| {
            let ComparedDir { volume, source, .. } = &self.dirs[*index];
            (
                volume.inner_path.len(),
                source.volume_name_basis != VolumeNameBasis::DeclaredByServer,
                !readable.contains(index),
            )
        });
        let (exports, mounts): (Vec<usize>, Vec<usize>) =
            order.into_iter().partition(|&index| self.dirs[index].is_server_side_export);
        for &mount in &mounts {
            builder.assign_to_group(mount);
        }
        for export in exports {
            builder.warn_about_export_clients(export, &mounts);
        }
        builder.groups
    }
}

/// Returns the path of `inner` relative to `outer`, assuming that both are on one file system.
fn relative_path<'a>(outer: &ComparedDir, inner: &'a ComparedDir) -> &'a [u8] {
    path::strip_ancestor(&inner.volume.inner_path, &outer.volume.inner_path).unwrap_or_default()
}

/// The working state of [`MountComparison::group_by_file_system`].
struct GroupBuilder<'a> {
    dirs: &'a [ComparedDir],
    fingerprint_rounds: [&'a FingerprintsByProbe; 2],
    now: i64,
    /// The directories placed so far that are not on the file system of any earlier directory.
    representatives: Vec<usize>,
    groups: FileSystemGroups,
}

impl GroupBuilder<'_> {
    /// Adds a directory to the group that it most likely belongs to, or starts a new group with it.
    fn assign_to_group(&mut self, dir_index: usize) {
        let mut best_guess = None;
        let mut unmerged_ambiguity = None;
        for other_index in self.representatives.clone() {
            let Some(relation) =
                SourceRelation::between(&self.dirs[other_index], &self.dirs[dir_index])
            else {
                continue;
            };
            let (is_merged, kind) = self.decide_whether_to_merge(relation, other_index, dir_index);
            let ambiguity =
                kind.map(|kind| SameFileSystemAmbiguity { dir_index, other_index, kind });
            match (is_merged, ambiguity) {
                (true, None) => {
                    self.groups.representative_index_by_dir[dir_index] = other_index;
                    return;
                }
                (true, ambiguity) => best_guess = best_guess.or(ambiguity),
                (false, ambiguity) => unmerged_ambiguity = unmerged_ambiguity.or(ambiguity),
            }
        }
        match &best_guess {
            Some(guess) => self.groups.representative_index_by_dir[dir_index] = guess.other_index,
            None => self.representatives.push(dir_index),
        }
        self.groups.ambiguities.extend(best_guess.or(unmerged_ambiguity));
    }

    /// Returns whether the two directories are treated as one file system, and why that is
    /// uncertain, if it is.
    fn decide_whether_to_merge(
        &mut self,
        relation: SourceRelation,
        outer: usize,
        inner: usize,
    ) -> (bool, Option<AmbiguityKind>) {
        match relation {
            SourceRelation::SameKernelDevice => (true, None),
            SourceRelation::DeclaredSameInConfig => {
                let result = self.compare_dir_fingerprints(outer, inner, true);
                let differs = result.is_some_and(|result| !result.is_same());
                (true, differs.then_some(AmbiguityKind::MergedButMayDiffer))
            }
            SourceRelation::SameIfFingerprintsMatch { is_presumed_same: is_merged } => {
                match self.compare_dir_fingerprints(outer, inner, is_merged) {
                    None => (is_merged, Some(AmbiguityKind::NotCompared { is_merged })),
                    Some(FingerprintMatch::Same) => (true, None),
                    Some(FingerprintMatch::ProbablySame) => {
                        (true, Some(AmbiguityKind::MergedButMayDiffer))
                    }
                    Some(FingerprintMatch::ProbablyDifferent) => {
                        (false, Some(AmbiguityKind::SeparateButMayBeSame))
                    }
                    Some(FingerprintMatch::Different) => (false, None),
                }
            }
            SourceRelation::SameFileSystemTypeOnly | SourceRelation::ExportAndPossibleClient => {
                let is_alike = self
                    .compare_dir_fingerprints(outer, inner, false)
                    .is_some_and(FingerprintMatch::is_same);
                (false, is_alike.then_some(AmbiguityKind::DifferentSourcesSameContents))
            }
        }
    }

    /// Records an ambiguity for each mount that may be a mount of this export. The server does not
    /// know by what name its clients call it, so only the path and the listing can tell.
    fn warn_about_export_clients(&mut self, export: usize, mounts: &[usize]) {
        for &client in mounts {
            let representative = &self.dirs[self.groups.representative_index_by_dir[client]];
            let is_declared = representative.source.volume_name_basis
                == VolumeNameBasis::DeclaredByServer
                && representative.node_index == self.dirs[export].node_index;
            if is_declared {
                continue;
            }
            let mut pairs = [(export, client), (client, export)].into_iter();
            let pair = pairs.find(|&(outer, inner)| {
                SourceRelation::between(&self.dirs[outer], &self.dirs[inner]).is_some()
            });
            let Some((outer, inner)) = pair else { continue };
            if self.compare_dir_fingerprints(outer, inner, false)
                != Some(FingerprintMatch::Different)
            {
                let ambiguity = SameFileSystemAmbiguity {
                    dir_index: export,
                    other_index: client,
                    kind: AmbiguityKind::ExportAndLikelyClientMount,
                };
                self.groups.ambiguities.push(ambiguity);
            }
        }
    }

    /// Compares the fingerprints of two directories. Returns `None` if a fingerprint is missing.
    fn compare_dir_fingerprints(
        &mut self,
        outer: usize,
        inner: usize,
        is_presumed_same: bool,
    ) -> Option<FingerprintMatch> {
        let relative = relative_path(&self.dirs[outer], &self.dirs[inner]);
        let result = evidence::compare_fingerprints(
            self.fingerprint_pair(outer, relative)?,
            self.fingerprint_pair(inner, b"")?,
            is_presumed_same,
            self.now,
        );
        self.groups.has_fingerprint_differences |= result != FingerprintMatch::Same;
        Some(result)
    }

    /// Returns the fingerprints of one directory from both rounds.
    fn fingerprint_pair(
        &self,
        dir_index: usize,
        relative: &[u8],
    ) -> Option<FingerprintsOfBothRounds<'_>> {
        let probe = FingerprintProbe { dir_index, relative_path: relative.to_vec() };
        Some([self.fingerprint_rounds[0].get(&probe)?, self.fingerprint_rounds[1].get(&probe)?])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::walk::KERNEL_BOOT_ID;
    use crate::engine::walk::identity::evidence::tests::fingerprint_of_files;
    use crate::engine::walk::mounts::table::Mount;

    /// Returns the mount point of a mount on a machine of its own. `line` is the part of a
    /// mountinfo line after the dash.
    fn mount_on_node(node: usize, line: &str) -> ComparedDir {
        let line = format!("40 1 0:{node} / /mnt rw,relatime shared:9 - {line}");
        let mount = Mount::parse(line.as_bytes()).unwrap();
        let mut volume = Volume::from_mount(Some(&mount), b"/mnt", node as u64);
        volume.file_system = volume.file_system.replace(&*KERNEL_BOOT_ID, &format!("boot-{node}"));
        ComparedDir {
            node_index: node,
            volume,
            source: mount.describe_source(),
            is_server_side_export: false,
        }
    }

    /// Groups the mounts of ten nodes. `file` returns the name of the only file that a node sees,
    /// or `None` if the node does not answer.
    fn group_ten_nodes(
        line: impl Fn(usize) -> String,
        file: impl Fn(usize) -> Option<char>,
    ) -> FileSystemGroups {
        let dirs = (0..10).map(|node| mount_on_node(node, &line(node))).collect();
        let comparison = MountComparison { dirs };
        let take = |probe: FingerprintProbe| {
            let fingerprint =
                fingerprint_of_files(&probe.dir_index.to_string(), &[(file(probe.dir_index)?, 1)]);
            Some((probe, fingerprint))
        };
        let round = comparison.required_probes().into_iter().filter_map(take).collect();
        comparison.group_by_file_system(&round, &round)
    }

    const FSID: &str = "4c5d1f0a-7b3e-4e29-9a61-0d2f8c6b7e15";

    /// For each kind of shared file system, a function from a node's number to its mountinfo line.
    const SHARED_MOUNT_LINES: [fn(usize) -> String; 11] = [
        |_| "gpfs fs1 rw".into(),
        |node| format!("gpfs {} rw", ["/dev/fs1", "fs1", "remote_fs1"][node % 3]),
        |_| "beegfs beegfs_nodev rw,cfgFile=/etc/beegfs/beegfs-client.conf".into(),
        |node| format!("gfs2 /dev/mapper/vg-shared rw,hostdata=jid={node}"),
        |node| format!("ocfs2 /dev/sdb{node} rw,_netdev,heartbeat=local,nointr,coherency=full"),
        |_| "ocfs2 /dev/vdb rw,heartbeat=none,nointr,cluster_stack=pcmk".into(),
        |node| format!("ceph u{node}@{FSID}.tank=/ rw,name=u{node},mon_addr=192.0.2.{node}:6789"),
        |node| match node % 3 {
            0 => format!("ceph admin@{FSID}.tank=/ rw,name=admin"),
            1 => format!("ceph 192.0.2.{node}:6789:/ rw,name=admin,mds_namespace=tank"),
            _ => "fuse.ceph-fuse ceph-fuse rw,user_id=0,group_id=0,allow_other".into(),
        },
        |node| format!("lustre 192.0.2.{node}@tcp:/scratch rw,flock"),
        |node| format!("fuse.glusterfs brick{node}:/vol rw,user_id=0"),
        |_| "nfs4 filer:/export rw,vers=4.2".into(),
    ];

    #[test]
    fn a_cluster_file_system_on_ten_nodes_is_one() {
        for line in SHARED_MOUNT_LINES {
            let groups = group_ten_nodes(line, |_| Some('a'));
            assert_eq!(groups.representative_index_by_dir, [0; 10], "{}", line(0));
            assert_eq!(groups.ambiguities, []);
        }
    }

    #[test]
    fn two_cluster_file_systems_with_the_same_lines_are_two() {
        for line in SHARED_MOUNT_LINES {
            let groups = group_ten_nodes(line, |node| Some(['a', 'b'][node % 2]));
            assert_eq!(
                groups.representative_index_by_dir,
                [0, 1, 0, 1, 0, 1, 0, 1, 0, 1],
                "{}",
                line(0)
            );
        }
    }

    #[test]
    fn disks_of_one_machine_are_never_compared() {
        for line in [
            "ext4 /dev/sda1 rw",
            "gfs2 /dev/sdb rw,lockproto=lock_nolock,localflocks",
            "ocfs2 /dev/sdb rw,heartbeat=none,nointr",
        ] {
            let comparison =
                MountComparison { dirs: vec![mount_on_node(0, line), mount_on_node(1, line)] };
            assert_eq!(comparison.required_probes(), [], "{line}");
        }
    }

    #[test]
    fn machines_that_name_no_server_all_count_and_warn_if_they_look_alike() {
        for line in ["nfs4 127.0.0.1:/ rw", "fuse mountpoint-s3 ro", "fuse.mergerfs 1:2 rw"] {
            let groups =
                group_ten_nodes(|_| line.into(), |node| char::from_digit(node.max(1) as u32, 10));
            assert_eq!(groups.representative_index_by_dir, Vec::from_iter(0..10));
            let ambiguity = SameFileSystemAmbiguity {
                dir_index: 1,
                other_index: 0,
                kind: AmbiguityKind::DifferentSourcesSameContents,
            };
            assert_eq!(groups.ambiguities, [ambiguity]);
        }
    }

    #[test]
    fn without_a_fingerprint_the_source_decides_and_the_answer_warns() {
        for (line, is_merged) in
            [("nfs filer:/export rw", true), ("gpfs fs1 rw", true), ("gfs2 /dev/sdb rw", false)]
        {
            let groups = group_ten_nodes(|_| line.into(), |node| (node != 0).then_some('a'));

            assert_eq!(groups.representative_index_by_dir[0], usize::from(is_merged), "{line}");
            assert_eq!(groups.representative_index_by_dir[1..], [1; 9]);
            let kind = AmbiguityKind::NotCompared { is_merged };
            assert_eq!(
                groups.ambiguities,
                [SameFileSystemAmbiguity { dir_index: 0, other_index: 1, kind }]
            );
        }
    }

    #[test]
    fn nested_exports_are_compared_at_the_deeper_one() {
        let lines = ["nfs filer:/vol/a/b rw", "nfs filer:/vol rw", "nfs filer:/other rw"];
        let dirs = lines.iter().enumerate().map(|(node, line)| mount_on_node(node, line)).collect();

        let probes = MountComparison { dirs }.required_probes();

        let probe = |dir_index, relative: &str| FingerprintProbe {
            dir_index,
            relative_path: relative.into(),
        };
        assert_eq!(probes, [probe(0, ""), probe(1, "a/b")]);
    }
}
