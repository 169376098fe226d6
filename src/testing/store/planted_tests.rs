//! Shows that the store's simulator fails for each planted fault, and for the right reason. A
//! simulator that could not fail would prove nothing by passing.

use super::failure::SimulationFailure;
use super::oracle::ConsistencyViolation;
use super::planted::PlantedStoreFault;
use super::simulation::simulate;

/// Returns the first failure that the fault causes, after checking that the same seed passes
/// without it.
///
/// Any change to the store changes what a seed does, so no test relies on one seed.
fn first_failure(
    fault: PlantedStoreFault,
    seeds: impl IntoIterator<Item = u64>,
) -> SimulationFailure {
    for seed in seeds {
        if let Err(failure) = simulate(seed, Some(fault)) {
            if let Err(failure) = simulate(seed, None) {
                panic!("seed {seed} fails without {fault:?} too: {failure}");
            }
            println!("seed {seed} shows {fault:?}: {failure}");
            return failure;
        }
    }
    panic!("no seed shows {fault:?}");
}

#[test]
fn a_read_that_returns_wrong_bytes_is_caught() {
    let failure = first_failure(PlantedStoreFault::WrongBytes, 0..8);
    assert!(
        matches!(failure, SimulationFailure::Oracle(ConsistencyViolation::WrongBytes { .. })),
        "{failure}"
    );
}

#[test]
fn a_lost_acknowledged_write_is_caught() {
    let failure = first_failure(PlantedStoreFault::LostWrite, 0..8);
    assert!(
        matches!(failure, SimulationFailure::Oracle(ConsistencyViolation::NotCurrent { .. })),
        "{failure}"
    );
}

#[test]
fn collecting_a_part_that_is_still_needed_is_caught() {
    let fault = PlantedStoreFault::HiddenMultipartCompletion;
    // Under some seeds the object becomes unreadable while a file of the collected block remains.
    // That catches the fault too, but does not show that a block was deleted.
    let shows_its_cause = |&seed: &u64| {
        !matches!(simulate(seed, Some(fault)), Ok(_) | Err(SimulationFailure::Unreadable { .. }))
    };
    let failure = first_failure(fault, (0..40).filter(shows_its_cause));
    assert!(matches!(failure, SimulationFailure::LostBlock { .. }), "{failure}");
}

#[test]
fn releasing_a_copy_before_it_is_confirmed_is_caught() {
    // These are the seeds that move everything across a partition.
    let failure = first_failure(PlantedStoreFault::EarlyRelease, [1, 5, 9]);
    assert!(
        matches!(failure, SimulationFailure::Oracle(ConsistencyViolation::NotCurrent { .. })),
        "{failure}"
    );
}
