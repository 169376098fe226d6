//! Lets one thread at a time make a call on each mount.
//!
//! A call into a dead mount cannot be interrupted, so its thread is lost until the mount recovers.
//! Threads that want the same mount wait here instead, where they can give up. A mount that hangs
//! therefore costs one thread, however often it is asked about.

use std::collections::BTreeMap;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use crate::engine::walk::{HANG_TIMEOUT, Mount};

/// The id and the mount point of a mount. The kernel reuses an id as soon as it is free.
type MountKey = (u64, Vec<u8>);

/// When the running call on each mount started.
static RUNNING_CALLS: Mutex<BTreeMap<MountKey, Instant>> = Mutex::new(BTreeMap::new());
static CALL_RETURNED: Condvar = Condvar::new();

/// An earlier call on the mount has not returned in time.
#[derive(Debug, PartialEq)]
pub struct MountNotResponding;

/// Runs `call` once no other call is running on `mount`. It gives up at the deadline, or as soon as
/// the other call has lasted [`HANG_TIMEOUT`]. `call` itself may block for ever.
pub fn call_on_mount<T>(
    mount: &Mount,
    deadline: Instant,
    call: impl FnOnce() -> T,
) -> Result<T, MountNotResponding> {
    let key = (mount.id, mount.mount_point.clone());
    let mut running = RUNNING_CALLS.lock();
    while let Some(&started) = running.get(&key) {
        let give_up_at = deadline.min(started + HANG_TIMEOUT);
        if give_up_at <= Instant::now() {
            return Err(MountNotResponding);
        }
        CALL_RETURNED.wait_until(&mut running, give_up_at);
    }
    running.insert(key.clone(), Instant::now());
    drop(running);

    let _running_call = RunningCall(key);
    Ok(call())
}

/// Lets the next call on a mount start when it is dropped.
struct RunningCall(MountKey);

impl Drop for RunningCall {
    fn drop(&mut self) {
        RUNNING_CALLS.lock().remove(&self.0);
        CALL_RETURNED.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::walk::MountTable;

    #[test]
    fn a_call_that_has_not_returned_holds_up_only_its_own_mount() {
        let table = MountTable::parse(
            b"9001 1 0:91 / /dead rw - nfs a:/ rw\n9002 1 0:92 / /alive rw - nfs b:/ rw",
        );
        let [dead, alive] = table.all_mounts() else { panic!("the table has two mounts") };
        let try_call = |mount| call_on_mount(mount, Instant::now(), || ());

        let during_call = call_on_mount(dead, Instant::now(), || [try_call(dead), try_call(alive)]);

        assert_eq!(during_call, Ok([Err(MountNotResponding), Ok(())]));
        assert_eq!(try_call(dead), Ok(()));
    }
}
