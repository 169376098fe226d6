//! Fuzzes the scan that rebuilds the store's index from whatever bytes a damaged index holds.

use std::path::Path;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use parking_lot::Mutex;

use crate::cluster::membership::{MemberChange, MemberLog, NodeId, NodeSecretKey, Roster};
use crate::store::{
    EnvironmentError, Store, StoreEnvironment, StoreFileSystem, StoreRequest, StoreResponse,
    StoreSettings,
};
use crate::testing::machine::{SimulatedFileSystem, SimulatedMachine};

const IDENTITY: NodeSecretKey = NodeSecretKey([1; 32]);

/// The environment of a store whose node is the only member of its cluster.
struct SingleNodeEnvironment;

impl StoreEnvironment for SingleNodeEnvironment {
    fn call_peer(
        &self,
        _: NodeId,
        _: StoreRequest,
    ) -> BoxFuture<'_, Result<StoreResponse, EnvironmentError>> {
        ready(Err("there is no other node".into())).boxed()
    }

    fn sync_membership(&self, _: NodeId) -> BoxFuture<'_, ()> {
        ready(()).boxed()
    }

    fn membership(&self) -> (Arc<MemberLog>, Arc<Roster>) {
        let log = MemberLog::found_cluster(&IDENTITY, "alpha", 0).expect("the name is short");
        let roster = Roster::from_log(&log);
        (log.into(), roster.into())
    }

    fn sign_changes(&self, _: Vec<MemberChange>) -> Result<(), EnvironmentError> {
        Ok(())
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        work();
    }

    fn now_micros(&self) -> u64 {
        0
    }

    fn random(&self) -> u128 {
        0
    }
}

/// Returns the manifest of an empty index.
pub fn empty_index_manifest_seed() -> Vec<u8> {
    let file_system = open_damaged_index(b"");
    file_system.read(Path::new("/state/objects-manifest"), None).expect("it has been written")
}

/// Opens a store whose index holds these bytes, and asserts that it starts and keeps the damaged
/// file.
pub fn open_damaged_index(content: &[u8]) -> Arc<SimulatedFileSystem> {
    let machine = Arc::new(Mutex::new(SimulatedMachine::new(0, &["/state"])));
    let file_system = Arc::new(SimulatedFileSystem(machine, 0));
    // redb refuses a file that begins with a zero, so its own pages are not fuzzed.
    file_system.write(Path::new("/state/objects"), &[&[0], content]).expect("it is in memory");
    // An input that looks like a manifest is also used as the manifest that the salvage is compared
    // with.
    if content.starts_with(b"GLNC-MAN\x01\0\0\0") {
        file_system
            .write(Path::new("/state/objects-manifest"), &[content])
            .expect("it is in memory");
    }
    let settings = StoreSettings::default();
    Store::open(
        IDENTITY.id(),
        Arc::new(SingleNodeEnvironment),
        file_system.clone(),
        "/state".into(),
        settings,
    )
    .expect("a damaged index is rebuilt");
    let kept = file_system.read(Path::new("/state/objects.damaged.1"), None).expect("it is kept");
    assert_eq!(&kept[1..], content);
    file_system
}
