//! Simulators, fuzz targets and workloads, which run the shipped code in memory and in simulated time.
//!
//! This module is compiled only for the unit tests and under the `lab` feature, which the benchmarks
//! and the fuzzer turn on. It is not a stable interface.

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

pub use sampling::{EstimatedValue, SampledQueryResult, SamplingHarness};

/// Returns the seeds to run a simulator with: the first `count`, unless `GLANCE_SEEDS` gives a range.
#[cfg(test)]
fn simulation_seed_range(count: u64) -> std::ops::Range<u64> {
    let Ok(given) = std::env::var("GLANCE_SEEDS") else { return 0..count };
    let (from, to) = given.split_once("..").expect("write GLANCE_SEEDS like 0..300");
    from.parse().unwrap()..to.parse().unwrap()
}

/// Returns the settings of a property test: this many cases, from the same seed in every run.
#[cfg(test)]
pub fn seeded_proptest_config(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
