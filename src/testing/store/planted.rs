//! Faults that are planted in the store on purpose. Each must make the simulator fail, and for the
//! right reason. A simulator that cannot fail would prove nothing by passing.

use std::sync::Arc;

use super::SimulationFailure;
use super::clients::CONTENT_MARKER;
use super::oracle::ConsistencyViolation;
use super::tests::simulate;
use crate::store::{ObjectRecord, Store, StoreOperation, StoreRequest, StoreResponse};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PlantedStoreFault {
    /// A replica flips one bit of a small object's content as it answers a read.
    WrongBytes,
    /// A replica acknowledges the record of an object, and does not store it.
    LostWrite,
    /// A node tells the garbage collector that it is not writing an object while it is joining
    /// parts into that object. The shipped collector then deletes parts that are about to be needed.
    HiddenMultipartCompletion,
    /// A node deletes its copy before the new replicas have confirmed theirs. The store itself has
    /// the switch for this one, under `cfg(test)`.
    EarlyRelease,
}

impl PlantedStoreFault {
    /// Answers a call from another node as a store with this fault would.
    pub async fn handle_request(self, store: &Arc<Store>, ask: StoreRequest) -> StoreResponse {
        let is_object = |record: &ObjectRecord| record.key.as_part().is_none();
        match (self, &ask.operation) {
            (Self::WrongBytes, StoreOperation::ReadRecord(_)) => {
                with_flipped_content(store.handle_request(ask).await)
            }
            (Self::LostWrite, StoreOperation::WriteRecords(records))
                if records.iter().all(is_object) =>
            {
                StoreResponse::Done
            }
            (Self::HiddenMultipartCompletion, StoreOperation::IsWritingKey(_)) => {
                StoreResponse::IsOpen(false)
            }
            _ => store.handle_request(ask).await,
        }
    }
}

fn with_flipped_content(answer: StoreResponse) -> StoreResponse {
    let mut encoded = postcard::to_stdvec(&answer).unwrap();
    if let Some(start) = memchr::memmem::find(&encoded, CONTENT_MARKER) {
        encoded[start + 1] ^= 1;
    }
    postcard::from_bytes(&encoded).unwrap()
}

/// Returns the first failure that the fault causes, having seen that seed pass without the fault.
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
    let failure = first_failure(PlantedStoreFault::HiddenMultipartCompletion, 0..40);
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
