//! Sorts directories on network and FUSE mounts into the file systems that they really are on.
//!
//! This does no I/O. A [`Comparison`] says which fingerprints it needs, the caller takes them on
//! one machine or on many, and a [`Grouping`] comes out. Only directories that would overlap if
//! they were on one file system are compared, at the deeper of the two.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::SystemTime;

use super::evidence::{self, Looks, Verdict};
use super::{Basis, Fingerprint, Source, Volume};
use crate::base::path;

/// The most directories to take fingerprints of beneath one subject.
const MAX_PROBES: usize = 64;

/// A directory that may also be reached through another mount.
#[derive(Clone, Debug, PartialEq)]
pub struct Subject {
    /// The node that has it. Any number will do that tells the nodes apart.
    pub node: usize,
    pub volume: Volume,
    pub source: Source,
    /// Whether this stands for an export in the server's own root. Then the volume has no name,
    /// and its path is the one that clients mount.
    pub is_export: bool,
}

/// A fingerprint that is needed: of the directory at `relative` beneath a subject.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Probe {
    pub subject: usize,
    pub relative: Vec<u8>,
}

/// The fingerprints that could be taken in one round.
pub type Round = HashMap<Probe, Fingerprint>;

pub struct Grouping {
    /// For each subject, the first that is on the same file system, which may be itself.
    pub leaders: Vec<usize>,
    pub doubts: Vec<Doubt>,
    /// Whether some difference was seen, which a second round must confirm.
    pub has_differences: bool,
}

/// A reason to warn that files of `subject` may be left out, or counted again with `other`.
#[derive(Debug, PartialEq)]
pub struct Doubt {
    pub subject: usize,
    pub other: usize,
    pub kind: DoubtKind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DoubtKind {
    /// There was no fingerprint of one of them, so their sources decided.
    NotCompared { is_merged: bool },
    /// They were taken for one, though their listings do not show it.
    MayDiffer,
    /// Both were counted, though they may be one.
    MayBeSame,
    /// Both were counted, since their sources differ, but they look the same.
    LookAlike,
    /// The subject is an export, and the other seems to be a client's mount of it.
    Exported,
}

impl DoubtKind {
    /// The warning, given what to call the subject and the other directory.
    pub fn warning(self, subject: &str, other: &str) -> String {
        const IF_ONE: &str = "if they are one, give both roots the same shared-as";
        const IF_TWO: &str = "if they are two, give each root its own shared-as";
        match self {
            Self::NotCompared { is_merged } => {
                let outcome = match is_merged {
                    true => "they were taken for one file system, so files may be left out",
                    false => "both were counted, so files may be counted twice",
                };
                format!(
                    "{subject} could not be compared with {other}, since one of them could not be \
                     read in time or its node runs an older version; {outcome}"
                )
            }
            Self::MayDiffer => format!(
                "{subject} was taken for the same file system as {other}, but their listings do \
                 not agree, so files may be left out; {IF_TWO}"
            ),
            Self::MayBeSame => format!(
                "{subject} may be the same file system as {other}, so files may be counted twice; \
                 {IF_ONE}"
            ),
            Self::LookAlike => format!(
                "{subject} seems to hold the same files as {other}, but their sources do not name \
                 one server, so files may be counted twice; {IF_ONE}"
            ),
            Self::Exported => format!(
                "{subject} is exported, and {other} seems to be a mount of it, so files may be \
                 counted twice; set shared-as on the server's root to the source that clients mount"
            ),
        }
    }
}

/// What the sources of two subjects say about them.
#[derive(Clone, Copy, PartialEq)]
enum Relation {
    /// They are on one device of one kernel.
    Identical,
    /// The operator says that they are one.
    Declared,
    /// They are one if the evidence says so.
    Candidate { is_presumed_same: bool },
    /// They are never taken for one, but the answer warns if they look the same.
    SameFamily,
    /// One is an export, which the other may be a mount of.
    Exported,
}

impl Relation {
    /// `None` unless `inner` could show files that `outer` shows too.
    fn between(outer: &Subject, inner: &Subject) -> Option<Self> {
        if !path::is_within(&inner.volume.inner, &outer.volume.inner) {
            return None;
        }
        let has =
            |bases: &[Basis]| [outer, inner].iter().any(|one| bases.contains(&one.source.basis));
        if outer.is_export || inner.is_export {
            return has(&[Basis::Server, Basis::Loopback, Basis::DeclaredByClient])
                .then_some(Self::Exported);
        }
        if outer.volume.file_system == inner.volume.file_system {
            return Some(if has(&[Basis::DeclaredByClient, Basis::DeclaredByServer]) {
                Self::Declared
            } else if has(&[Basis::Device]) {
                Self::Identical
            } else {
                Self::Candidate { is_presumed_same: has(&[Basis::Server, Basis::LocalPath]) }
            });
        }
        if outer.source.family.is_empty() || outer.source.family != inner.source.family {
            return None;
        }
        if outer.source.is_clustered && inner.source.is_clustered {
            let name = &outer.source.cluster_name;
            let is_presumed_same = name.is_some() && *name == inner.source.cluster_name;
            return Some(Self::Candidate { is_presumed_same });
        }
        let is_one_path = outer.volume.inner == inner.volume.inner;
        (outer.node != inner.node && is_one_path).then_some(Self::SameFamily)
    }
}

#[derive(PartialEq)]
pub struct Comparison {
    pub subjects: Vec<Subject>,
}

impl Comparison {
    /// The fingerprints to take in each round. There are none if no two subjects could overlap.
    pub fn probes(&self) -> Vec<Probe> {
        let mut wanted: BTreeMap<usize, BTreeSet<&[u8]>> = BTreeMap::new();
        for (outer_at, outer) in self.subjects.iter().enumerate() {
            for (inner_at, inner) in self.subjects.iter().enumerate() {
                let relation = Relation::between(outer, inner).filter(|_| outer_at != inner_at);
                if relation.is_some_and(|relation| relation != Relation::Identical) {
                    wanted.entry(outer_at).or_default().insert(way_down(outer, inner));
                    wanted.entry(inner_at).or_default().insert(b"");
                }
            }
        }
        let probes = wanted.into_iter().flat_map(|(subject, paths)| {
            let paths = paths.into_iter().take(MAX_PROBES);
            paths.map(move |relative| Probe { subject, relative: relative.to_vec() })
        });
        probes.collect()
    }

    /// The second round must have begun after the first ended. Pass the first twice to learn
    /// whether a second is needed.
    pub fn group(&self, first: &Round, second: &Round) -> Grouping {
        let mut grouper = Grouper {
            subjects: &self.subjects,
            rounds: [first, second],
            now: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as i64),
            leaders: Vec::new(),
            grouping: Grouping {
                leaders: (0..self.subjects.len()).collect(),
                doubts: Vec::new(),
                has_differences: false,
            },
        };
        // Each subject is compared only with leaders, so those must be outermost, and readable.
        let readable: BTreeSet<usize> = second.keys().map(|probe| probe.subject).collect();
        let mut order: Vec<usize> = (0..self.subjects.len()).collect();
        order.sort_by_key(|at| {
            let Subject { volume, source, .. } = &self.subjects[*at];
            (volume.inner.len(), source.basis != Basis::DeclaredByServer, !readable.contains(at))
        });
        let (exports, mounts): (Vec<usize>, Vec<usize>) =
            order.into_iter().partition(|&at| self.subjects[at].is_export);
        for &mount in &mounts {
            grouper.place(mount);
        }
        for export in exports {
            grouper.find_clients(export, &mounts);
        }
        grouper.grouping
    }
}

fn way_down<'a>(outer: &Subject, inner: &'a Subject) -> &'a [u8] {
    path::below(&inner.volume.inner, &outer.volume.inner).unwrap_or_default()
}

struct Grouper<'a> {
    subjects: &'a [Subject],
    rounds: [&'a Round; 2],
    now: i64,
    /// The subjects so far that are on no earlier one's file system.
    leaders: Vec<usize>,
    grouping: Grouping,
}

impl Grouper<'_> {
    /// Puts a subject with the leader that it most surely belongs to, or makes it a leader.
    fn place(&mut self, subject: usize) {
        let mut best_guess = None;
        let mut doubt = None;
        for other in self.leaders.clone() {
            let Some(relation) = Relation::between(&self.subjects[other], &self.subjects[subject])
            else {
                continue;
            };
            match self.decide(relation, other, subject) {
                (true, None) => {
                    self.grouping.leaders[subject] = other;
                    return;
                }
                (true, Some(kind)) => {
                    best_guess = best_guess.or(Some(Doubt { subject, other, kind }))
                }
                (false, Some(kind)) => doubt = doubt.or(Some(Doubt { subject, other, kind })),
                (false, None) => {}
            }
        }
        match &best_guess {
            Some(guess) => self.grouping.leaders[subject] = guess.other,
            None => self.leaders.push(subject),
        }
        self.grouping.doubts.extend(best_guess.or(doubt));
    }

    /// Returns whether the two are taken for one file system, and any doubt about that.
    fn decide(
        &mut self,
        relation: Relation,
        outer: usize,
        inner: usize,
    ) -> (bool, Option<DoubtKind>) {
        match relation {
            Relation::Identical => (true, None),
            Relation::Declared => {
                let verdict = self.judge(outer, inner, true);
                let differs = verdict.is_some_and(|verdict| !verdict.is_same());
                (true, differs.then_some(DoubtKind::MayDiffer))
            }
            Relation::Candidate { is_presumed_same: is_merged } => {
                match self.judge(outer, inner, is_merged) {
                    None => (is_merged, Some(DoubtKind::NotCompared { is_merged })),
                    Some(Verdict::Same) => (true, None),
                    Some(Verdict::ProbablySame) => (true, Some(DoubtKind::MayDiffer)),
                    Some(Verdict::ProbablyDifferent) => (false, Some(DoubtKind::MayBeSame)),
                    Some(Verdict::Different) => (false, None),
                }
            }
            Relation::SameFamily | Relation::Exported => {
                let is_alike = self.judge(outer, inner, false).is_some_and(Verdict::is_same);
                (false, is_alike.then_some(DoubtKind::LookAlike))
            }
        }
    }

    /// Notes the mounts that may be of this export. The server does not know by what name its
    /// clients call it, so the path and the listing must tell.
    fn find_clients(&mut self, export: usize, mounts: &[usize]) {
        for &client in mounts {
            let leader = &self.subjects[self.grouping.leaders[client]];
            let is_declared = leader.source.basis == Basis::DeclaredByServer
                && leader.node == self.subjects[export].node;
            if is_declared {
                continue;
            }
            let mut pairs = [(export, client), (client, export)].into_iter();
            let pair = pairs.find(|&(outer, inner)| {
                Relation::between(&self.subjects[outer], &self.subjects[inner]).is_some()
            });
            let Some((outer, inner)) = pair else { continue };
            if self.judge(outer, inner, false) != Some(Verdict::Different) {
                let doubt = Doubt { subject: export, other: client, kind: DoubtKind::Exported };
                self.grouping.doubts.push(doubt);
            }
        }
    }

    /// `None` if a fingerprint is missing.
    fn judge(&mut self, outer: usize, inner: usize, is_presumed_same: bool) -> Option<Verdict> {
        let relative = way_down(&self.subjects[outer], &self.subjects[inner]);
        let verdict = evidence::judge(
            self.looks(outer, relative)?,
            self.looks(inner, b"")?,
            is_presumed_same,
            self.now,
        );
        self.grouping.has_differences |= verdict != Verdict::Same;
        Some(verdict)
    }

    /// Returns the fingerprints of one directory from both rounds.
    fn looks(&self, subject: usize, relative: &[u8]) -> Option<Looks<'_>> {
        let probe = Probe { subject, relative: relative.to_vec() };
        Some([self.rounds[0].get(&probe)?, self.rounds[1].get(&probe)?])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::walk::THIS_MACHINE;
    use crate::engine::walk::evidence::tests::look;
    use crate::engine::walk::mounts::Mount;

    /// The top of a mount on a machine of its own, from the part of its line after the dash.
    fn subject(node: usize, line: &str) -> Subject {
        let line = format!("40 1 0:{node} / /mnt rw,relatime shared:9 - {line}");
        let mount = Mount::parse(line.as_bytes()).unwrap();
        let mut volume = Volume::of(Some(&mount), b"/mnt", node as u64);
        volume.file_system = volume.file_system.replace(&*THIS_MACHINE, &format!("boot-{node}"));
        Subject { node, volume, source: mount.describe_source(), is_export: false }
    }

    /// Groups ten nodes. `file` gives the name of the one file that a node sees, if it answers.
    fn group(line: impl Fn(usize) -> String, file: impl Fn(usize) -> Option<char>) -> Grouping {
        let subjects = (0..10).map(|node| subject(node, &line(node))).collect();
        let comparison = Comparison { subjects };
        let take = |probe: Probe| {
            let fingerprint = look(&probe.subject.to_string(), &[(file(probe.subject)?, 1)]);
            Some((probe, fingerprint))
        };
        let round = comparison.probes().into_iter().filter_map(take).collect();
        comparison.group(&round, &round)
    }

    const FSID: &str = "4c5d1f0a-7b3e-4e29-9a61-0d2f8c6b7e15";

    /// Lines of one shared file system as each node has it.
    const SHARED: [fn(usize) -> String; 11] = [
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
        for line in SHARED {
            let grouping = group(line, |_| Some('a'));
            assert_eq!(grouping.leaders, [0; 10], "{}", line(0));
            assert_eq!(grouping.doubts, []);
        }
    }

    #[test]
    fn two_cluster_file_systems_with_the_same_lines_are_two() {
        for line in SHARED {
            let grouping = group(line, |node| Some(['a', 'b'][node % 2]));
            assert_eq!(grouping.leaders, [0, 1, 0, 1, 0, 1, 0, 1, 0, 1], "{}", line(0));
        }
    }

    #[test]
    fn disks_of_one_machine_are_never_compared() {
        for line in [
            "ext4 /dev/sda1 rw",
            "gfs2 /dev/sdb rw,lockproto=lock_nolock,localflocks",
            "ocfs2 /dev/sdb rw,heartbeat=none,nointr",
        ] {
            let comparison = Comparison { subjects: vec![subject(0, line), subject(1, line)] };
            assert_eq!(comparison.probes(), [], "{line}");
        }
    }

    #[test]
    fn machines_that_name_no_server_all_count_and_warn_if_they_look_alike() {
        for line in ["nfs4 127.0.0.1:/ rw", "fuse mountpoint-s3 ro", "fuse.mergerfs 1:2 rw"] {
            let grouping = group(|_| line.into(), |node| char::from_digit(node.max(1) as u32, 10));
            assert_eq!(grouping.leaders, Vec::from_iter(0..10));
            let doubt = Doubt { subject: 1, other: 0, kind: DoubtKind::LookAlike };
            assert_eq!(grouping.doubts, [doubt]);
        }
    }

    #[test]
    fn without_a_fingerprint_the_source_decides_and_there_is_a_doubt() {
        for (line, is_merged) in
            [("nfs filer:/export rw", true), ("gpfs fs1 rw", true), ("gfs2 /dev/sdb rw", false)]
        {
            let grouping = group(|_| line.into(), |node| (node != 0).then_some('a'));

            assert_eq!(grouping.leaders[0], usize::from(is_merged), "{line}");
            assert_eq!(grouping.leaders[1..], [1; 9]);
            let kind = DoubtKind::NotCompared { is_merged };
            assert_eq!(grouping.doubts, [Doubt { subject: 0, other: 1, kind }]);
        }
    }

    #[test]
    fn nested_exports_are_compared_at_the_deeper_one() {
        let lines = ["nfs filer:/vol/a/b rw", "nfs filer:/vol rw", "nfs filer:/other rw"];
        let subjects = lines.iter().enumerate().map(|(node, line)| subject(node, line)).collect();

        let probes = Comparison { subjects }.probes();

        let probe = |subject, relative: &str| Probe { subject, relative: relative.into() };
        assert_eq!(probes, [probe(0, ""), probe(1, "a/b")]);
    }
}
