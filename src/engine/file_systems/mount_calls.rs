//! Lets one thread at a time make a call on each mount.
//!
//! A call into a dead mount cannot be interrupted, so its thread is lost until the mount recovers.
//! Threads that want the same mount wait here instead, where they can give up. A mount that hangs
//! therefore costs one thread, however often it is asked about.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;

use crate::engine::walk::{HANG_TIMEOUT, Mount};

/// The id and the mount point of a mount. The kernel reuses an id as soon as it is free.
type MountKey = (u64, Vec<u8>);

/// The locks of the mounts on which a call is running or waiting.
static LOCKS_BY_MOUNT: Mutex<BTreeMap<MountKey, Weak<MountCallLock>>> = Mutex::new(BTreeMap::new());

/// Lets only one call at a time run on a mount.
#[derive(Default)]
struct MountCallLock {
    /// This is held throughout a call.
    mutex: Mutex<()>,
    running_call_start: Mutex<Option<Instant>>,
}

impl MountCallLock {
    fn of(mount: &Mount) -> Arc<Self> {
        let key = (mount.id, mount.mount_point.clone());
        let mut locks = LOCKS_BY_MOUNT.lock();
        if let Some(call_lock) = locks.get(&key).and_then(Weak::upgrade) {
            return call_lock;
        }
        locks.retain(|_, call_lock| call_lock.strong_count() > 0);
        let call_lock = Arc::new(Self::default());
        locks.insert(key, Arc::downgrade(&call_lock));
        call_lock
    }
}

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
    let call_lock = MountCallLock::of(mount);
    let other_call_start = *call_lock.running_call_start.lock();
    let give_up_at = other_call_start.map_or(deadline, |start| deadline.min(start + HANG_TIMEOUT));
    let _held = call_lock.mutex.try_lock_until(give_up_at).ok_or(MountNotResponding)?;

    *call_lock.running_call_start.lock() = Some(Instant::now());
    let result = call();
    *call_lock.running_call_start.lock() = None;
    Ok(result)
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
