//! Identifies the user of this machine who is making a call.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;

use tokio::net::UnixStream;

use crate::query::Caller;

/// A user of this machine, with the ids of all their groups.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct LocalUser {
    pub(super) uid: u32,
    pub(super) groups: Vec<u32>,
}

/// Returns the caller to record in the plan of a user who is not an operator. Other nodes identify
/// the user by name, and looking that name up may block.
pub fn to_unprivileged_caller(LocalUser { uid, groups }: LocalUser) -> Caller {
    let name = uzers::get_user_by_uid(uid).map(|user| user.name().to_owned().into_vec());
    Caller { name, local_uid_and_gids: Some((uid, groups)) }
}

/// Returns the user and the groups of the process at the other end of a Unix socket.
pub fn identify_socket_user(stream: &UnixStream) -> io::Result<LocalUser> {
    let credentials = stream.peer_cred()?;
    let mut groups = supplementary_groups_of_client(stream)?;
    groups.push(credentials.gid());
    Ok(LocalUser { uid: credentials.uid(), groups })
}

fn supplementary_groups_of_client(stream: &UnixStream) -> io::Result<Vec<u32>> {
    let socket = stream.as_raw_fd();
    let mut groups = vec![0_u32; 64];
    loop {
        let mut byte_count = size_of_val(&groups[..]) as libc::socklen_t;
        let buffer = groups.as_mut_ptr().cast();
        // SAFETY: `buffer` points to `groups`, which has room for `byte_count` bytes.
        let result = unsafe {
            libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERGROUPS, buffer, &mut byte_count)
        };
        let error = io::Error::last_os_error();
        // If the buffer was too small, the kernel has set `byte_count` to the size that it needs.
        let group_count = byte_count as usize / size_of::<u32>();
        if result == 0 {
            groups.truncate(group_count);
            return Ok(groups);
        }
        if group_count <= groups.len() {
            return Err(error);
        }
        groups.resize(group_count, 0);
    }
}
