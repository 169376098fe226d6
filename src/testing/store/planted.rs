//! Bugs that can be planted in the store on purpose, to test that the simulator catches them.

use std::sync::Arc;

use crate::store::{ObjectRecord, Store, StoreOperation, StoreRequest, StoreResponse};

/// All content that the simulated clients write begins with this, so that a fault can find it in a
/// message.
pub const TEST_CONTENT_PREFIX: &[u8] = b"content:";

/// A bug that makes the store lose data, or return wrong data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PlantedStoreFault {
    /// A replica flips one bit of a small object's content as it answers a read.
    WrongBytes,
    /// A replica acknowledges the record of an object, and does not store it.
    LostWrite,
    /// A node tells the garbage collector that it is not writing an object while it is assembling
    /// that object from parts. The real collector then deletes parts that are about to be needed.
    HiddenMultipartCompletion,
    /// A node deletes its copy before the new replicas have confirmed theirs. The store itself has
    /// the switch for this fault, under `cfg(test)`.
    EarlyRelease,
}

impl PlantedStoreFault {
    /// Responds to a request from another node as a store with this fault would.
    pub async fn handle_request(self, store: &Arc<Store>, request: StoreRequest) -> StoreResponse {
        let is_object = |record: &ObjectRecord| record.key.split_part_key().is_none();
        match (self, &request.operation) {
            (Self::WrongBytes, StoreOperation::ReadRecord(_)) => {
                with_content_bit_flipped(store.handle_request(request).await)
            }
            (Self::LostWrite, StoreOperation::WriteRecords(records))
                if records.iter().all(is_object) =>
            {
                StoreResponse::Done
            }
            (Self::HiddenMultipartCompletion, StoreOperation::IsWritingKey(_)) => {
                StoreResponse::IsOpen(false)
            }
            _ => store.handle_request(request).await,
        }
    }
}

fn with_content_bit_flipped(response: StoreResponse) -> StoreResponse {
    let mut encoded = postcard::to_stdvec(&response).unwrap();
    if let Some(start) = memchr::memmem::find(&encoded, TEST_CONTENT_PREFIX) {
        encoded[start + 1] ^= 1;
    }
    postcard::from_bytes(&encoded).unwrap()
}
