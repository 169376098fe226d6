//! Derives the random number generators of a sample from the query's seed, so that one seed gives
//! the same sample on every run and with any number of threads.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use crate::engine::walk::WalkContext;

/// The generator behind every sample. Changing it changes the estimate that each seed gives.
pub type SampleRng = Xoshiro256PlusPlus;

/// Returns this node's generator for a query. It depends on the node's name as well as the seed,
/// so that the samples of different nodes are independent.
pub fn node_rng<T>(context: &WalkContext<T>) -> SampleRng {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&context.plan.budget.sampling.seed.to_le_bytes());
    hasher.update(context.node_name.as_bytes());
    SampleRng::from_seed(hasher.finalize().into())
}

/// Returns one of the independent generators of the directory with this id. A directory has its
/// own generators so that its sample does not depend on which thread reads it, or when.
pub fn dir_rng(dir_id: u64, stream: u64) -> SampleRng {
    SampleRng::seed_from_u64(dir_id ^ stream.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}
