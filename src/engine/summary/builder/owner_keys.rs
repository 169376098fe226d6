//! Produces the summary keys for the users and groups that own the entries of a root.

use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use tracing::debug;

use crate::base::worker::WorkerStatusHandle;
use crate::engine::summary::{CountChange, SummaryKey, SummaryTag};
use crate::query::InodeAttributes;
use crate::query::accounts::{self, AccountDatabase};

/// Owners' names are looked up again this often even if no local account has changed, because they may
/// come from a directory service.
const OWNER_NAME_REFRESH_INTERVAL: Duration = Duration::from_secs(60);

/// The modification times of `/etc/passwd` and `/etc/group`.
type PasswdAndGroupMtimes = [Option<SystemTime>; 2];

/// Counts the owners of a root's entries. It counts ids and looks up their names separately, because an
/// account can be renamed without any change to a file.
#[derive(Default)]
pub struct OwnerKeyTracker {
    entry_count_by_uid_and_gid: HashMap<(u32, u32), i64>,
    /// When the names were last looked up. It is `None` if the set of owners has changed since.
    last_name_lookup: Option<(Instant, PasswdAndGroupMtimes)>,
}

impl OwnerKeyTracker {
    pub fn update_owner_entry_count(&mut self, attributes: &InodeAttributes, change: CountChange) {
        let ids = (attributes.uid, attributes.gid);
        let count = self.entry_count_by_uid_and_gid.entry(ids).or_default();
        let is_new_owner = *count == 0;
        *count += change as i64;
        let is_owner_gone = *count == 0;
        if is_owner_gone {
            self.entry_count_by_uid_and_gid.remove(&ids);
        }
        if is_new_owner || is_owner_gone {
            self.last_name_lookup = None;
        }
    }

    /// Returns whether [`Self::resolve_owners_to_keys`] may give another result than it did last time.
    pub fn may_keys_have_changed(&self) -> bool {
        self.last_name_lookup.is_none_or(|(time, file_times)| {
            time.elapsed() > OWNER_NAME_REFRESH_INTERVAL || file_times != read_account_file_times()
        })
    }

    /// Returns the keys for every owner's ids and names. If a name cannot be looked up, it returns the
    /// one key that makes the summary match any owner.
    pub fn resolve_owners_to_keys(&mut self, status: &WorkerStatusHandle) -> Vec<SummaryKey> {
        self.last_name_lookup = Some((Instant::now(), read_account_file_times()));
        accounts::clear_name_cache();
        let mut keys = Vec::new();
        for &(uid, gid) in self.entry_count_by_uid_and_gid.keys() {
            let owner = accounts::name_by_id(AccountDatabase::Users, uid);
            let group = accounts::name_by_id(AccountDatabase::Groups, gid);
            match (owner, group) {
                (Ok(owner), Ok(group)) => {
                    keys.push(SummaryKey::tag(SummaryTag::Uid(uid)));
                    keys.push(SummaryKey::tag(SummaryTag::Gid(gid)));
                    keys.push(SummaryKey::tag(SummaryTag::Owner(&owner)));
                    keys.push(SummaryKey::tag(SummaryTag::Group(&group)));
                }
                (Err(error), _) | (_, Err(error)) => {
                    debug!("{error}, so the summary rules out no owner or group for now");
                    status.record_error(error);
                    return vec![SummaryKey::tag(SummaryTag::NoAttributes)];
                }
            }
        }
        keys
    }
}

fn read_account_file_times() -> PasswdAndGroupMtimes {
    ["/etc/passwd", "/etc/group"].map(|file| std::fs::metadata(file).ok()?.modified().ok())
}
