//! The shipped code, run in memory and in simulated time. It is no stable interface.

mod event_queue;
pub mod families;
pub mod filters;
mod fleet;
pub mod fuzz;
pub mod link;
pub mod machine;
pub mod nest;
pub mod placement;
mod sampling;
#[cfg(test)]
mod store;
pub mod workload;

pub use sampling::{EstimatedValue, SamplingHarness, SamplingTrial};

/// The seeds that a simulation is tested with: so many, unless `GLANCE_SEEDS` gives a range.
#[cfg(test)]
fn seeds(count: u64) -> std::ops::Range<u64> {
    let Ok(given) = std::env::var("GLANCE_SEEDS") else { return 0..count };
    let (from, to) = given.split_once("..").expect("write GLANCE_SEEDS like 0..300");
    from.parse().unwrap()..to.parse().unwrap()
}
