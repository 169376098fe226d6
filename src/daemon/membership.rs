//! This node's copy of the member records: kept on disk, and passed on to its peers.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::block_in_place;
use tracing::{info, warn};

use crate::base::envelope;
use crate::cluster::membership::{
    MemberChange, MemberLog, MemberRecord, NodeId, NodeIdentity, Roster, StoredMemberLog,
};
use crate::rpc::Network;

/// The records at one moment, and what follows from them.
pub struct View {
    pub log: Arc<MemberLog>,
    pub roster: Arc<Roster>,
}

pub struct Membership {
    identity: NodeIdentity,
    dir: PathBuf,
    network: Network,
    view: watch::Sender<Arc<View>>,
    /// Held from reading the view to replacing it. Readers never wait for the disk.
    writing: Mutex<()>,
}

impl Membership {
    pub fn new(identity: NodeIdentity, dir: PathBuf, network: Network, log: MemberLog) -> Self {
        let roster = Roster::from_log(&log);
        network.set_members(roster.members().map(|member| member.id).collect());
        let view = watch::Sender::new(Arc::new(View { log: log.into(), roster: roster.into() }));
        Self { identity, dir, network, view, writing: Mutex::default() }
    }

    pub fn view(&self) -> Arc<View> {
        self.view.borrow().clone()
    }

    pub fn watch(&self) -> watch::Receiver<Arc<View>> {
        self.view.subscribe()
    }

    /// Signs the changes that `decide` makes of the roster, with no other change in between.
    pub fn sign(&self, decide: impl FnOnce(&Roster) -> Result<Vec<MemberChange>>) -> Result<()> {
        block_in_place(|| {
            let _writing = self.writing.lock();
            let view = self.view();
            let changes = decide(&view.roster)?;
            if changes.is_empty() {
                return Ok(());
            }
            let mut log = MemberLog::clone(&view.log);
            let signed = changes.iter().map(|change| log.sign_and_append(&self.identity, change));
            let signed = signed.collect::<Result<Vec<_>, _>>()?;
            // Stored before anyone hears of it, or after a crash we would not know what we had said.
            envelope::save(&self.dir, &StoredMemberLog::new(&log))?;
            self.adopt(log, &signed);
            Ok(())
        })
    }

    /// The roster as it would be after `change`.
    pub fn preview(&self, change: &MemberChange) -> Result<Roster> {
        let mut log = MemberLog::clone(&self.view().log);
        log.sign_and_append(&self.identity, change)?;
        Ok(Roster::from_log(&log))
    }

    /// Takes in records that a peer has sent.
    pub fn learn(&self, from: NodeId, records: Vec<MemberRecord>) {
        let view = self.view();
        if records.iter().all(|record| view.log.contains(&record.id)) {
            return;
        }
        block_in_place(|| {
            let _writing = self.writing.lock();
            let view = self.view();
            let mut log = MemberLog::clone(&view.log);
            let added = log.merge(records);
            if added.is_empty() || view.roster.is_removed(from) {
                return;
            }
            // A removal must take effect even on a full disk. The peers hold the records too.
            if let Err(error) = envelope::save(&self.dir, &StoredMemberLog::new(&log)) {
                warn!("{error}");
            }
            self.adopt(log, &added);
        });
    }

    fn adopt(&self, log: MemberLog, added: &[MemberRecord]) {
        let (before, roster) = (self.view(), Roster::from_log(&log));
        for member in roster.members().filter(|member| before.roster.get(member.id).is_none()) {
            info!("{} has joined", member.name);
        }
        for member in before.roster.members().filter(|member| roster.get(member.id).is_none()) {
            info!("{} has been removed", member.name);
        }
        self.network.set_members(roster.members().map(|member| member.id).collect());
        added.iter().for_each(|record| self.network.gossip_record(record));
        self.view.send_replace(Arc::new(View { log: log.into(), roster: roster.into() }));
    }
}
