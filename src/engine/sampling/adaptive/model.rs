//! Predicts the importance score, such as the size, of files whose attributes have not been
//! fetched, from the nearest files of the same type that have.
//!
//! The model is a hierarchical Gaussian one. The logarithm of a file type's typical score takes a
//! random step from each directory to its subdirectories, so `.h` files are judged mostly by the
//! nearest `.h` files that were fetched. Belief propagation, in one pass up the tree and one pass
//! down, gives every posterior mean and variance exactly.
//!
//! The model only sets inclusion probabilities. If it is wrong, the intervals are wider, but they
//! still hold.

use foldhash::HashMap;

use super::read_dirs::VisitedDirTree;

/// The prior variance of the log score between one file type and another.
const BETWEEN_FILE_TYPES_VARIANCE: f32 = 2.0;
/// The prior variance of the step in a type's log score from a directory to a subdirectory.
const DIR_TO_SUBDIR_VARIANCE: f32 = 0.15;
/// The prior variance of the step from a directory's subtree to the directory's own entries.
const SUBTREE_TO_STRATUM_VARIANCE: f32 = 0.2;
/// The prior variance of the log score among the files of one type in one directory.
const PRIOR_WITHIN_STRATUM_VARIANCE: f32 = 1.0;
/// The weight of [`PRIOR_WITHIN_STRATUM_VARIANCE`] against measured data, as a number of fetched
/// files.
const PRIOR_VARIANCE_PSEUDO_COUNT: f32 = 10.0;
/// The weight of the model's prediction for a stratum (one file type in one directory) against that
/// stratum's own data, as a number of fetched files.
const PREDICTION_PSEUDO_COUNT: f64 = 4.0;

/// File types beyond this many are all treated as one type.
const MAX_FILE_TYPES: usize = 4096;
/// The maximum number of ancestor directories that are added to the model for one stratum (one file
/// type in one directory).
const MAX_ANCESTORS: usize = 24;

/// Sums over the importance scores of the fetched entries of one stratum (one file type in one
/// directory).
#[derive(Clone, Copy, Default)]
struct ObservedScoreSums {
    count: f32,
    log_sum: f32,
    squared_log_sum: f32,
    squared_score_sum: f64,
}

/// An inner node of the model. It stands for one file type in one subtree, or in the whole tree.
struct ModelNode {
    parent: u32,
    /// The prior variance of the step in the log score from the parent to this node.
    prior_variance_from_parent: f32,
}

/// A leaf of the model. It stands for the files of one type in one directory.
struct StratumLeaf {
    parent_node_index: u32,
    file_type: u32,
    observations: ObservedScoreSums,
}

/// Predicts the importance score, such as the size, of the entries in each stratum (one file type
/// in one directory).
pub struct ScoreModel {
    min_significant_score: f64,
    file_type_id_by_label: HashMap<Box<[u8]>, u32>,
    /// The first node stands for all types everywhere. A parent comes before its children.
    nodes: Vec<ModelNode>,
    /// The index in `nodes` for a file type and a directory. `None` stands for the whole tree.
    node_by_type_and_dir: HashMap<(u32, Option<u32>), u32>,
    strata: Vec<StratumLeaf>,
}

/// What the observations beneath a node say about its log score, as a normal distribution in
/// information form. In that form, independent evidence is combined by adding.
#[derive(Clone, Copy, Default)]
struct Likelihood {
    precision: f32,
    precision_times_mean: f32,
}

/// What all the observations say about a node's log score, as a normal distribution.
#[derive(Clone, Copy)]
struct Posterior {
    mean: f32,
    variance: f32,
}

impl Likelihood {
    /// Returns the factor by which this evidence weakens across a step with this variance.
    fn attenuation_across_step(self, step_variance: f32) -> f32 {
        1.0 / (1.0 + self.precision * step_variance)
    }

    /// Adds the evidence of a child that is one step with this variance away.
    fn add_child(&mut self, child: Self, step_variance: f32) {
        let attenuation = child.attenuation_across_step(step_variance);
        self.precision += attenuation * child.precision;
        self.precision_times_mean += attenuation * child.precision_times_mean;
    }
}

impl Posterior {
    /// Returns the posterior of a child, given the step to it and the evidence beneath it.
    fn of_child(self, child: Likelihood, step_variance: f32) -> Self {
        let attenuation = child.attenuation_across_step(step_variance);
        Self {
            mean: attenuation * (self.mean + step_variance * child.precision_times_mean),
            variance: attenuation * (attenuation * self.variance + step_variance),
        }
    }
}

impl StratumLeaf {
    /// Returns the evidence of this stratum's observations, given each type's variance.
    fn likelihood(&self, type_variances: &[f32]) -> Likelihood {
        let variance = type_variances[self.file_type as usize];
        Likelihood {
            precision: self.observations.count / variance,
            precision_times_mean: self.observations.log_sum / variance,
        }
    }
}

impl ScoreModel {
    pub fn new(score_unit: f64) -> Self {
        Self {
            min_significant_score: score_unit,
            file_type_id_by_label: HashMap::default(),
            nodes: vec![ModelNode { parent: 0, prior_variance_from_parent: 0.0 }],
            node_by_type_and_dir: HashMap::default(),
            strata: Vec::new(),
        }
    }

    /// Adds the stratum of one file type in one directory of `read_dirs`. Strata are numbered from
    /// zero, in the order in which they are added.
    pub fn add_stratum(&mut self, type_label: &[u8], dir_index: u32, read_dirs: &VisitedDirTree) {
        let type_count = self.file_type_id_by_label.len();
        let file_type = match self.file_type_id_by_label.get(type_label) {
            Some(&file_type) => file_type,
            None if type_count == MAX_FILE_TYPES => type_count as u32,
            None => {
                *self.file_type_id_by_label.entry(type_label.into()).or_insert(type_count as u32)
            }
        };

        // Climb to the nearest node that exists for this type, then add the missing ones below it.
        let ancestors = std::iter::successors(Some(dir_index), |&dir| read_dirs.parent_of(dir));
        let mut missing_dirs = Vec::new();
        let mut node = 0;
        for dir in ancestors.take(MAX_ANCESTORS).map(Some).chain([None]) {
            if let Some(&existing) = self.node_by_type_and_dir.get(&(file_type, dir)) {
                node = existing;
                break;
            }
            missing_dirs.push(dir);
        }
        for dir in missing_dirs.into_iter().rev() {
            let step_variance =
                if dir.is_some() { DIR_TO_SUBDIR_VARIANCE } else { BETWEEN_FILE_TYPES_VARIANCE };
            self.nodes.push(ModelNode { parent: node, prior_variance_from_parent: step_variance });
            node = self.nodes.len() as u32 - 1;
            self.node_by_type_and_dir.insert((file_type, dir), node);
        }
        self.strata.push(StratumLeaf {
            parent_node_index: node,
            file_type,
            observations: ObservedScoreSums::default(),
        });
    }

    /// Records the importance score of one fetched entry. `stratum` is the index of its file type
    /// and directory.
    pub fn observe(&mut self, stratum: usize, score: f64) {
        let scaled_score = 1.0 + score / self.min_significant_score;
        let log = scaled_score.ln() as f32;
        let observations = &mut self.strata[stratum].observations;
        observations.count += 1.0;
        observations.log_sum += log;
        observations.squared_log_sum += log * log;
        observations.squared_score_sum += scaled_score * scaled_score;
    }

    /// Returns, for each file type, the pooled variance of the log score within a directory.
    fn log_score_variance_by_type(&self) -> Vec<f32> {
        let type_count = self.file_type_id_by_label.len() + 1;
        let prior_squares = PRIOR_VARIANCE_PSEUDO_COUNT * PRIOR_WITHIN_STRATUM_VARIANCE;
        let mut squared_deviations = vec![prior_squares; type_count];
        let mut degrees_of_freedom = vec![PRIOR_VARIANCE_PSEUDO_COUNT; type_count];
        for stratum in &self.strata {
            let ObservedScoreSums { count, log_sum, squared_log_sum, .. } = stratum.observations;
            if count > 1.0 {
                let file_type = stratum.file_type as usize;
                squared_deviations[file_type] +=
                    (squared_log_sum - log_sum * log_sum / count).max(0.0);
                degrees_of_freedom[file_type] += count - 1.0;
            }
        }
        let sums = squared_deviations.into_iter().zip(degrees_of_freedom);
        sums.map(|(squares, freedom)| squares / freedom).collect()
    }

    /// Returns the posterior of each inner node, by belief propagation.
    fn posteriors(&self, type_variances: &[f32]) -> Vec<Posterior> {
        let mut likelihoods = vec![Likelihood::default(); self.nodes.len()];
        for stratum in self.strata.iter().filter(|stratum| stratum.observations.count > 0.0) {
            let evidence = stratum.likelihood(type_variances);
            likelihoods[stratum.parent_node_index as usize]
                .add_child(evidence, SUBTREE_TO_STRATUM_VARIANCE);
        }
        for (index, node) in self.nodes.iter().enumerate().skip(1).rev() {
            let evidence = likelihoods[index];
            likelihoods[node.parent as usize].add_child(evidence, node.prior_variance_from_parent);
        }

        // The prior of the first node has the mean 1 and the variance 4.
        let mut posteriors = Vec::with_capacity(self.nodes.len());
        posteriors.push(Posterior { mean: 1.0, variance: 0.0 }.of_child(likelihoods[0], 4.0));
        for (node, likelihood) in self.nodes.iter().zip(likelihoods).skip(1) {
            let parent = posteriors[node.parent as usize];
            posteriors.push(parent.of_child(likelihood, node.prior_variance_from_parent));
        }
        posteriors
    }

    /// Predicts, for each stratum, the root mean square of its entries' scores, in score units.
    /// Uncertainty raises the prediction, so that unfamiliar kinds of files get sampled.
    pub fn predict_rms_scores(&self) -> Vec<f64> {
        let type_variances = self.log_score_variance_by_type();
        let posteriors = self.posteriors(&type_variances);
        let predict = |stratum: &StratumLeaf| {
            let evidence = stratum.likelihood(&type_variances);
            let posterior = posteriors[stratum.parent_node_index as usize]
                .of_child(evidence, SUBTREE_TO_STRATUM_VARIANCE);
            let type_variance = type_variances[stratum.file_type as usize];
            // These factors were fitted. Real tails are lighter than log-normal within a stratum,
            // and heavier between strata.
            let log =
                posterior.mean + 0.7 * type_variance.min(3.0) + 1.7 * posterior.variance.min(3.0);
            let predicted = f64::from(log.exp());
            let ObservedScoreSums { count, squared_score_sum, .. } = stratum.observations;
            let squares = squared_score_sum + PREDICTION_PSEUDO_COUNT * predicted * predicted;
            (squares / (f64::from(count) + PREDICTION_PSEUDO_COUNT)).sqrt()
        };
        self.strata.iter().map(predict).collect()
    }
}
