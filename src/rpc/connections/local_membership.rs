//! This node's copy of the member log. Each new record is saved to disk, gossiped to the peers,
//! and announced to the tasks that watch the membership.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::block_in_place;
use tracing::{info, warn};

use crate::base::envelope::{self, StoredFileError};
use crate::cluster::membership::{
    ClusterId, MemberChange, MemberLog, MemberRecord, NodeId, NodeSecretKey, RecordError, Roster,
    StoredMemberLog,
};
use crate::rpc::Network;

/// The reason why a change to the membership could not be signed and saved.
#[derive(Debug, thiserror::Error)]
pub enum SignOrSaveError {
    #[error(transparent)]
    Record(RecordError),
    #[error(transparent)]
    Save(StoredFileError),
}

/// The member log at one moment, and the roster that results from replaying it.
pub struct MembershipSnapshot {
    pub log: Arc<MemberLog>,
    pub roster: Arc<Roster>,
}

impl MembershipSnapshot {
    fn new(log: MemberLog) -> Arc<Self> {
        let roster = Arc::new(Roster::from_log(&log));
        Arc::new(Self { log: Arc::new(log), roster })
    }
}

/// The current member log, and the key with which this node signs additions to it.
pub struct LocalMembership {
    identity: NodeSecretKey,
    state_dir: PathBuf,
    network: Network,
    current_snapshot: watch::Sender<Arc<MembershipSnapshot>>,
    /// A writer holds this lock from reading the snapshot until it has replaced it. Readers do not
    /// take the lock, so they never wait for the disk.
    write_lock: Mutex<()>,
}

impl LocalMembership {
    /// Creates a membership with no members. Start-up calls [`Self::set_initial_log`] once the node has
    /// loaded its log, joined a cluster or founded one.
    pub fn empty(identity: NodeSecretKey, state_dir: PathBuf, network: Network) -> Self {
        let log = MemberLog::empty(ClusterId::new(identity.id(), 0));
        let current = watch::Sender::new(MembershipSnapshot::new(log));
        Self {
            identity,
            state_dir,
            network,
            current_snapshot: current,
            write_lock: Mutex::default(),
        }
    }

    /// Sets the log that the node starts with. The caller must already have saved it.
    pub fn set_initial_log(&self, log: MemberLog) {
        let snapshot = MembershipSnapshot::new(log);
        self.pass_members_to_network(&snapshot.roster);
        self.current_snapshot.send_replace(snapshot);
    }

    pub fn identity(&self) -> &NodeSecretKey {
        &self.identity
    }

    #[cfg(test)]
    pub fn network(&self) -> &Network {
        &self.network
    }

    pub fn snapshot(&self) -> Arc<MembershipSnapshot> {
        self.current_snapshot.borrow().clone()
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.current_snapshot.borrow().roster.clone()
    }

    /// Returns a receiver that is notified whenever the log gains a record.
    pub fn subscribe(&self) -> watch::Receiver<Arc<MembershipSnapshot>> {
        self.current_snapshot.subscribe()
    }

    /// Signs the changes, saves them and sends them to the peers.
    pub fn sign_and_publish_changes(
        &self,
        changes: Vec<MemberChange>,
    ) -> Result<(), SignOrSaveError> {
        self.sign_changes_based_on_roster(|_roster| Ok(changes))
    }

    /// Calls `decide` with the current roster, and signs the changes that it returns. No other
    /// change to the log can happen between the two steps.
    pub fn sign_changes_based_on_roster<E: From<SignOrSaveError>>(
        &self,
        decide: impl FnOnce(&Roster) -> Result<Vec<MemberChange>, E>,
    ) -> Result<(), E> {
        block_in_place(|| {
            let _write_guard = self.write_lock.lock();
            let snapshot = self.snapshot();
            let changes = decide(&snapshot.roster)?;
            if changes.is_empty() {
                return Ok(());
            }
            let mut log = MemberLog::clone(&snapshot.log);
            let mut records = Vec::new();
            for change in &changes {
                let signed = log.sign_and_append(&self.identity, change);
                records.push(signed.map_err(SignOrSaveError::Record)?);
            }
            // The records are saved before any peer sees them. Otherwise, after a crash, this node
            // would not know what it had signed.
            envelope::save(&self.state_dir, &StoredMemberLog::new(&log))
                .map_err(SignOrSaveError::Save)?;
            self.adopt_log_and_gossip(log, &records);
            Ok(())
        })
    }

    /// Returns the roster as it would be after `change`, without making the change.
    pub fn preview_roster_after_change(
        &self,
        change: &MemberChange,
    ) -> Result<Roster, RecordError> {
        let mut log = MemberLog::clone(&self.snapshot().log);
        log.sign_and_append(&self.identity, change)?;
        Ok(Roster::from_log(&log))
    }

    /// Adds the records that a peer has sent to the log, unless that peer has been removed.
    pub fn merge_records(&self, sender: NodeId, records: Vec<MemberRecord>) {
        let snapshot = self.snapshot();
        if records.iter().all(|record| snapshot.log.contains(&record.id)) {
            return;
        }
        block_in_place(|| {
            let _write_guard = self.write_lock.lock();
            let snapshot = self.snapshot();
            let mut log = MemberLog::clone(&snapshot.log);
            let added = log.merge(records);
            if added.is_empty() || snapshot.roster.is_removed(sender) {
                return;
            }
            // The records take effect even if they cannot be saved, because a removal must work on
            // a full disk. They are not lost, since the peers store them too.
            if let Err(error) = envelope::save(&self.state_dir, &StoredMemberLog::new(&log)) {
                warn!("{error}");
            }
            self.adopt_log_and_gossip(log, &added);
        });
    }

    /// Makes `log` the current log, and gossips the records that were `added` to it.
    fn adopt_log_and_gossip(&self, log: MemberLog, added: &[MemberRecord]) {
        let snapshot = MembershipSnapshot::new(log);
        log_joins_and_removals(&self.roster(), &snapshot.roster);
        self.pass_members_to_network(&snapshot.roster);
        for record in added {
            self.network.gossip_record(record);
        }
        self.current_snapshot.send_replace(snapshot);
    }

    fn pass_members_to_network(&self, roster: &Roster) {
        self.network.set_members(roster.members().map(|member| member.id).collect());
    }
}

fn log_joins_and_removals(before: &Roster, after: &Roster) {
    for member in after.members().filter(|member| before.get(member.id).is_none()) {
        info!("{} has joined", member.name);
    }
    for member in before.members().filter(|member| after.get(member.id).is_none()) {
        info!("{} has been removed", member.name);
    }
}
