//! Remembers the directories that the sample has read, and how much of what the query looks for
//! each one held, so that later rounds can favour the productive parts of the tree.

use foldhash::HashMap;

/// A subtree's estimated score per entry rests more on its own data than on its parent's once about
/// this many of its entries have been read.
const PRIOR_WEIGHT_ENTRIES: f64 = 250.0;

/// The tree of the directories that have been read. A parent has a lower index than its children.
#[derive(Default)]
pub struct VisitedDirTree {
    index_by_id: HashMap<u64, u32>,
    dirs: Vec<VisitedDirNode>,
}

struct VisitedDirNode {
    parent: Option<u32>,
    own_score_totals: ScoreTotals,
}

#[derive(Clone, Copy, Default)]
struct ScoreTotals {
    /// The sum of the importance scores of the rows that were found.
    score: f64,
    /// The number of entries that the size hints predicted.
    expected_entries: f64,
}

impl VisitedDirTree {
    /// Adds a directory and returns its index. A large directory is read in several batches, and
    /// keeps the index that it got for the first.
    pub fn add(&mut self, id: u64, parent_id: u64, expected_entries: f64) -> u32 {
        let parent = self.index_of(parent_id);
        *self.index_by_id.entry(id).or_insert_with(|| {
            self.dirs.push(VisitedDirNode {
                parent,
                own_score_totals: ScoreTotals { score: 0.0, expected_entries },
            });
            self.dirs.len() as u32 - 1
        })
    }

    /// Records that rows with this total importance score were found in a directory.
    pub fn add_score(&mut self, index: u32, score: f64) {
        self.dirs[index as usize].own_score_totals.score += score;
    }

    pub fn index_of(&self, id: u64) -> Option<u32> {
        self.index_by_id.get(&id).copied()
    }

    pub fn parent_of(&self, index: u32) -> Option<u32> {
        self.dirs[index as usize].parent
    }

    /// Returns, for each directory, the score per expected entry of its subtree, relative to that of
    /// the whole tree. Where little has been read, the value is shrunk towards the parent's.
    pub fn relative_score_densities(&self) -> Vec<f64> {
        let mut subtrees: Vec<ScoreTotals> =
            self.dirs.iter().map(|dir| dir.own_score_totals).collect();
        let mut whole_tree = ScoreTotals::default();
        for (index, dir) in self.dirs.iter().enumerate().rev() {
            let subtree = subtrees[index];
            let parent =
                dir.parent.map_or(&mut whole_tree, |parent| &mut subtrees[parent as usize]);
            parent.score += subtree.score;
            parent.expected_entries += subtree.expected_entries;
        }
        let mut densities = Vec::with_capacity(subtrees.len());
        for (dir, subtree) in self.dirs.iter().zip(subtrees) {
            let prior = dir.parent.map_or(1.0, |parent| densities[parent as usize]);
            let score_in_entries = if whole_tree.score > 0.0 {
                subtree.score * whole_tree.expected_entries / whole_tree.score
            } else {
                subtree.expected_entries
            };
            let total_weight = subtree.expected_entries + PRIOR_WEIGHT_ENTRIES;
            densities.push((score_in_entries + PRIOR_WEIGHT_ENTRIES * prior) / total_weight);
        }
        densities
    }
}
