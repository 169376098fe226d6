//! What the entries of one type in one directory are likely to amount to.
//!
//! The logarithm of a type's typical amount is taken to drift from each directory to the next, so
//! `.h` files are judged by the nearest `.h` files that were fetched. Two passes over the tree of
//! those directories give every mean and variance exactly. The model only steers the sample: if it
//! is wrong, the intervals are wider, and still hold.

use foldhash::HashMap;

use super::frontier::Areas;

// Variances of the logarithm: between types, from a directory to a subdirectory, from there to its
// own entries, and among those until a type's own has been measured.
const TYPE_DRIFT: f32 = 2.0;
const DRIFT: f32 = 0.15;
const OWN_DRIFT: f32 = 0.2;
const SPREAD: f32 = 1.0;
/// How many measurements that first guess at the spread is worth.
const SPREAD_WORTH: f32 = 10.0;
/// How many of a leaf's own entries the model's guess at them is worth.
const GUESS_WORTH: f64 = 4.0;

/// Types past this many are lumped together.
const MAX_TYPES: usize = 4096;
/// A type is followed up this many directories, and no further.
const MAX_CLIMB: usize = 24;

/// The amounts fetched for one type in one directory.
#[derive(Clone, Copy, Default)]
struct Evidence {
    count: f32,
    logs: f32,
    squared_logs: f32,
    squares: f64,
}

/// A type within a directory and all beneath it, or a type everywhere.
struct Branch {
    parent: u32,
    /// The variance of the step from the parent.
    drift: f32,
}

/// A type in one directory.
struct Leaf {
    branch: u32,
    kind: u32,
    evidence: Evidence,
}

pub struct Model {
    grain: f64,
    types: HashMap<Box<[u8]>, u32>,
    /// The first is all types everywhere. A parent comes before its children.
    branches: Vec<Branch>,
    /// By type and area.
    index: HashMap<(u32, Option<u32>), u32>,
    leaves: Vec<Leaf>,
}

/// A normal distribution, as its precision and that times its mean, or as its mean and variance.
type Belief = [f32; 2];

fn send_up([precision, pull]: Belief, drift: f32, parent: &mut Belief) {
    let kept = 1.0 / (1.0 + precision * drift);
    *parent = [parent[0] + kept * precision, parent[1] + kept * pull];
}

fn send_down([mean, variance]: Belief, drift: f32, [precision, pull]: Belief) -> Belief {
    let kept = 1.0 / (1.0 + precision * drift);
    [kept * (mean + drift * pull), kept * (kept * variance + drift)]
}

impl Model {
    pub fn new(grain: f64) -> Self {
        let branches = vec![Branch { parent: 0, drift: 0.0 }];
        Self {
            grain,
            types: HashMap::default(),
            branches,
            index: HashMap::default(),
            leaves: vec![],
        }
    }

    /// Adds a leaf. They are numbered from zero, in this order.
    pub fn add(&mut self, label: &[u8], area: u32, areas: &Areas) {
        let known = self.types.len();
        let kind = match self.types.get(label) {
            Some(&kind) => kind,
            None if known == MAX_TYPES => known as u32,
            None => *self.types.entry(label.into()).or_insert(known as u32),
        };
        let above = std::iter::successors(Some(area), |&area| areas.list[area as usize].parent);
        let (mut missing, mut branch) = (Vec::new(), 0);
        for area in above.take(MAX_CLIMB).map(Some).chain([None]) {
            match self.index.get(&(kind, area)) {
                Some(&found) => {
                    branch = found;
                    break;
                }
                None => missing.push(area),
            }
        }
        for area in missing.into_iter().rev() {
            let drift = if area.is_some() { DRIFT } else { TYPE_DRIFT };
            self.branches.push(Branch { parent: branch, drift });
            branch = self.branches.len() as u32 - 1;
            self.index.insert((kind, area), branch);
        }
        self.leaves.push(Leaf { branch, kind, evidence: Evidence::default() });
    }

    pub fn learn(&mut self, leaf: usize, amount: f64) {
        let (evidence, scaled) = (&mut self.leaves[leaf].evidence, 1.0 + amount / self.grain);
        let log = scaled.ln() as f32;
        evidence.count += 1.0;
        evidence.logs += log;
        evidence.squared_logs += log * log;
        evidence.squares += scaled * scaled;
    }

    /// For each type, the variance of the logarithm within a directory.
    fn spreads(&self) -> Vec<f32> {
        let mut sums = vec![[SPREAD_WORTH * SPREAD, SPREAD_WORTH]; self.types.len() + 1];
        for Leaf { kind, evidence: Evidence { count, logs, squared_logs, .. }, .. } in &self.leaves
        {
            if *count > 1.0 {
                let [squares, freedom] = &mut sums[*kind as usize];
                *squares += (squared_logs - logs * logs / count).max(0.0);
                *freedom += count - 1.0;
            }
        }
        sums.into_iter().map(|[squares, freedom]| squares / freedom).collect()
    }

    /// For each leaf, the root mean square of an entry's amount, in grains. Doubt raises it, so
    /// what is unknown gets looked at.
    pub fn scales(&self) -> Vec<f64> {
        let spreads = self.spreads();
        let told = |Leaf { kind, evidence, .. }: &Leaf| {
            [evidence.count, evidence.logs].map(|sum| sum / spreads[*kind as usize])
        };
        let mut beliefs = vec![[0.0; 2]; self.branches.len()];
        for leaf in self.leaves.iter().filter(|leaf| leaf.evidence.count > 0.0) {
            send_up(told(leaf), OWN_DRIFT, &mut beliefs[leaf.branch as usize]);
        }
        for (at, Branch { parent, drift }) in self.branches.iter().enumerate().skip(1).rev() {
            send_up(beliefs[at], *drift, &mut beliefs[*parent as usize]);
        }
        beliefs[0] = send_down([1.0, 0.0], 4.0, beliefs[0]);
        for (at, Branch { parent, drift }) in self.branches.iter().enumerate().skip(1) {
            beliefs[at] = send_down(beliefs[*parent as usize], *drift, beliefs[at]);
        }
        let scale = |leaf: &Leaf| {
            let [mean, doubt] = send_down(beliefs[leaf.branch as usize], OWN_DRIFT, told(leaf));
            // Fitted: real tails are lighter than a normal one within a leaf, and heavier between them.
            let log = mean + 0.7 * spreads[leaf.kind as usize].min(3.0) + 1.7 * doubt.min(3.0);
            let (expected, Evidence { count, squares, .. }) = (f64::from(log.exp()), leaf.evidence);
            ((squares + GUESS_WORTH * expected * expected) / (f64::from(count) + GUESS_WORTH))
                .sqrt()
        };
        self.leaves.iter().map(scale).collect()
    }
}
