//! Chooses the one node that answers for each file system that several nodes have mounted.

use std::collections::{BTreeMap, HashMap};

use crate::base::path;
use crate::cluster::membership::Member;
use crate::coordinator::fan_out::SharesByNode;
use crate::engine::executor::{QueryPathInRoot, QueryShare};
use crate::engine::file_systems::{FileSystemIdentity, group_by_file_system};
use crate::query::{AnswerRow, Column, NodeReport};

/// One file system as one node sees it.
pub struct ReportedFileSystem {
    node: String,
    mount_point: Vec<u8>,
    identity: FileSystemIdentity,
}

impl ReportedFileSystem {
    /// The columns of the rows that [`Self::from_row`] reads.
    pub const COLUMNS: [Column; 3] = [Column::Node, Column::Mount, Column::FileSystemIdentity];

    /// Returns `None` for a malformed row. Its file system is then taken to be the node's own.
    pub fn from_row(row: &AnswerRow) -> Option<Self> {
        let [node, mount_point, identity] = &row.cells[..] else { return None };
        Some(Self {
            node: String::from_utf8_lossy(node.as_text()?).into(),
            mount_point: mount_point.as_text()?.to_vec(),
            identity: FileSystemIdentity::decode(identity.as_text()?)?,
        })
    }

    /// Orders the nodes that share a file system, with the best one to answer for it first. A node
    /// with a root on it can say what fills it, and its server can say more than a client.
    fn preference_order(&self) -> impl Ord + '_ {
        (!self.identity.holds_root, self.identity.is_remote, &self.node, &self.mount_point)
    }

    fn node_and_path(&self) -> String {
        format!("{}:{}", self.node, path::as_std_path(&self.mount_point).display())
    }
}

/// Says which file systems each node leaves to another. The keys are the names of nodes.
#[derive(Default)]
pub struct FileSystemAssignment {
    left_out_mount_points: HashMap<String, Vec<Vec<u8>>>,
    warnings: HashMap<String, Vec<String>>,
}

pub fn assign_file_systems(reported: &[ReportedFileSystem]) -> FileSystemAssignment {
    let mut reported: Vec<&ReportedFileSystem> = reported.iter().collect();
    reported.sort_by_key(|file_system| file_system.preference_order());
    let identities: Vec<_> = reported.iter().map(|file_system| &file_system.identity).collect();
    let first_of_group = group_by_file_system(&identities);

    let mut assignment = FileSystemAssignment::default();
    let mut chosen_by_size: BTreeMap<u64, Vec<&ReportedFileSystem>> = BTreeMap::new();
    for (index, file_system) in reported.into_iter().enumerate() {
        let node = file_system.node.clone();
        if first_of_group[index] != index {
            let left_out = assignment.left_out_mount_points.entry(node).or_default();
            left_out.push(file_system.mount_point.clone());
            continue;
        }
        let of_equal_size = chosen_by_size.entry(file_system.identity.size()).or_default();
        let look_alike = of_equal_size.iter().find(|other| {
            other.node != node && other.identity.may_be_the_same_as(&file_system.identity)
        });
        if let Some(other) = look_alike {
            assignment.warnings.entry(node).or_default().push(format!(
                "{} and {} have the same figures, and may be one file system that is counted twice.",
                other.node_and_path(),
                file_system.node_and_path()
            ));
        }
        of_equal_size.push(file_system);
    }
    assignment
}

impl FileSystemAssignment {
    /// Returns the share of each member that must leave out a file system. A share names each such
    /// file system by its mount point, in the place of a root.
    pub fn shares(&self, members: &[&Member]) -> SharesByNode {
        let as_part =
            |point: &Vec<u8>| QueryPathInRoot { root_path: point.clone(), path_index: None };
        let mut shares = SharesByNode::default();
        for member in members {
            if let Some(left_out) = self.left_out_mount_points.get(&member.name) {
                shares
                    .insert(member.id, QueryShare::AllBut(left_out.iter().map(as_part).collect()));
            }
        }
        shares
    }

    /// Notes in the report of each node that answered what it left to others, and any doubts.
    pub fn add_to_reports(mut self, reports: &mut [NodeReport]) {
        for report in reports.iter_mut().filter(|report| !report.is_missing()) {
            let left_out = self.left_out_mount_points.remove(&report.node_name);
            report.paths_left_to_other_nodes.extend(left_out.into_iter().flatten());
            for warning in self.warnings.remove(&report.node_name).into_iter().flatten() {
                report.add_warning(warning);
            }
        }
    }
}
