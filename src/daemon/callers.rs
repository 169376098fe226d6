//! Who is asking, what they may see, and their share of the node.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::net::UnixStream;
use tokio::sync::Semaphore;

use crate::engine::walk::Viewer;
use crate::query::Caller;

/// Someone on this machine, with all their groups.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct LocalUser {
    pub(super) uid: u32,
    pub(super) groups: Vec<u32>,
}

/// Who sees everything and may change the cluster: root, the node's own user, and this group.
#[derive(Clone, Copy, Default)]
pub struct Operators(pub Option<u32>);

impl Operators {
    pub fn is_operator(self, uid: Option<u32>, groups: &[u32]) -> bool {
        [0, rustix::process::geteuid().as_raw()].map(Some).contains(&uid)
            || self.0.is_some_and(|group| groups.contains(&group))
    }

    /// What a caller is on this machine. One from another goes by their name. `None` sees everything.
    pub fn viewer_for(self, caller: Option<&Caller>) -> Option<Viewer> {
        let by_name = |name: &Vec<u8>| {
            let user = uzers::get_user_by_name(OsStr::from_bytes(name))?;
            Some((user.uid(), groups_of_user(name, user.primary_group_id())))
        };
        let Caller { name, local_ids: here } = caller?;
        let known = here.clone().or_else(|| by_name(name.as_ref()?));
        let viewer =
            known.map_or_else(Viewer::default, |(uid, groups)| Viewer { uid: Some(uid), groups });
        Some(viewer).filter(|viewer| !self.is_operator(viewer.uid, &viewer.groups))
    }
}

/// A user of this machine who is no operator. Finding their name may block.
pub fn to_unprivileged_caller(LocalUser { uid, groups }: LocalUser) -> Caller {
    let name = uzers::get_user_by_uid(uid).map(|user| user.name().to_owned().into_vec());
    Caller { name, local_ids: Some((uid, groups)) }
}

/// Only the groups that the call filled in: padding would read as group 0.
fn groups_of_user(name: &[u8], primary: u32) -> Vec<u32> {
    let (mut groups, mut count) = (vec![primary; 65_536], 65_536);
    let Ok(name) = std::ffi::CString::new(name) else { return vec![primary] };
    // SAFETY: the name is a C string, and the list has room for `count` groups.
    let found =
        unsafe { libc::getgrouplist(name.as_ptr(), primary, groups.as_mut_ptr(), &mut count) };
    groups[..found.max(1) as usize].to_vec()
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
