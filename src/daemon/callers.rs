//! Who is asking, what they may see, and their share of the node.

use std::collections::HashMap;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::net::UnixStream;
use tokio::sync::Semaphore;

pub use crate::engine::executor::Operators;
use crate::query::Caller;

/// Someone on this machine, with all their groups.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct LocalUser {
    pub(super) uid: u32,
    pub(super) groups: Vec<u32>,
}

/// A user of this machine who is no operator. Finding their name may block.
pub fn to_unprivileged_caller(LocalUser { uid, groups }: LocalUser) -> Caller {
    let name = uzers::get_user_by_uid(uid).map(|user| user.name().to_owned().into_vec());
    Caller { name, local_ids: Some((uid, groups)) }
}

/// Of the process that connected.
pub fn connected_user(stream: &UnixStream) -> io::Result<LocalUser> {
    let (main, mut groups) = (stream.peer_cred()?, vec![0_u32; 64]);
    loop {
        let mut length = size_of_val(&groups[..]) as libc::socklen_t;
        let (socket, into) = (stream.as_raw_fd(), groups.as_mut_ptr().cast());
        // SAFETY: the list has room for `length` bytes.
        let result = unsafe {
            libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERGROUPS, into, &mut length)
        };
        let (error, count) = (io::Error::last_os_error(), length as usize / 4);
        match result {
            0 => {
                return Ok(LocalUser {
                    uid: main.uid(),
                    groups: [&groups[..count], &[main.gid()]].concat(),
                });
            }
            _ if count > groups.len() => groups.resize(count, 0),
            _ => return Err(error),
        }
    }
}

/// A semaphore for each user who is doing something.
pub struct PerUserLimit<K> {
    each: usize,
    users: Mutex<HashMap<K, Weak<Semaphore>>>,
}

impl<K: Eq + std::hash::Hash> PerUserLimit<K> {
    pub fn new(each: usize) -> Self {
        Self { each, users: Mutex::default() }
    }

    pub fn semaphore_for(&self, user: K) -> Arc<Semaphore> {
        let mut users = self.users.lock();
        users.retain(|_, share| share.strong_count() > 0);
        let held = users.entry(user).or_default();
        held.upgrade().unwrap_or_else(|| {
            let share = Arc::new(Semaphore::new(self.each));
            *held = Arc::downgrade(&share);
            share
        })
    }
}
