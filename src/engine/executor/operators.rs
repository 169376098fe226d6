//! Decides which users of this machine see every file, and what the others are allowed to see.

use std::ffi::{CString, OsStr};
use std::os::unix::ffi::OsStrExt;

use crate::engine::walk::QueryingUser;
use crate::query::Caller;

/// The most groups that Linux lets one user have.
const MAX_GROUPS: libc::c_int = 65_536;

/// The users who see every file and may change the cluster. They are root, the user that the node
/// runs as, and the members of the group with this id.
#[derive(Clone, Copy, Default)]
pub struct OperatorPolicy(pub Option<u32>);

impl OperatorPolicy {
    /// Returns whether a user with this uid and these groups is an operator.
    pub fn is_operator(self, uid: Option<u32>, groups: &[u32]) -> bool {
        let is_root = uid == Some(0);
        let is_node_user = uid == Some(rustix::process::geteuid().as_raw());
        let is_in_group = self.0.is_some_and(|group| groups.contains(&group));
        is_root || is_node_user || is_in_group
    }

    /// Returns the ids under which a caller may read this machine's files, or `None` if the caller
    /// may see everything.
    ///
    /// A caller from another machine is looked up by name, since ids differ between machines. One
    /// who has no account here sees only what every user may.
    pub fn viewer_unless_operator(self, caller: Option<&Caller>) -> Option<QueryingUser> {
        let caller = caller?;
        let ids = caller
            .local_uid_and_gids
            .clone()
            .or_else(|| look_up_uid_and_groups(caller.name.as_ref()?));
        let viewer = match ids {
            Some((uid, groups)) => QueryingUser { uid: Some(uid), groups },
            None => QueryingUser::default(),
        };
        let is_operator = self.is_operator(viewer.uid, &viewer.groups);
        (!is_operator).then_some(viewer)
    }
}

/// Returns the uid and the groups of the user with this name.
fn look_up_uid_and_groups(name: &[u8]) -> Option<(u32, Vec<u32>)> {
    let user = uzers::get_user_by_name(OsStr::from_bytes(name))?;
    Some((user.uid(), groups_of_user(name, user.primary_group_id())))
}

/// Returns the ids of all the groups of a user, including the primary one.
fn groups_of_user(name: &[u8], primary_group: u32) -> Vec<u32> {
    let Ok(name) = CString::new(name) else { return vec![primary_group] };
    let mut groups = vec![primary_group; MAX_GROUPS as usize];
    let mut count = MAX_GROUPS;
    // SAFETY: the name is a C string, and the list has room for `count` groups.
    let found = unsafe {
        libc::getgrouplist(name.as_ptr(), primary_group, groups.as_mut_ptr(), &mut count)
    };
    // Only the start of the list has been filled in.
    groups[..found.max(1) as usize].to_vec()
}
