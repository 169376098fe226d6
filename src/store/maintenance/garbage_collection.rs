//! Reclaims the blocks of uploads that were abandoned, replaced or removed. No clock is trusted.

use std::collections::BTreeSet;
use std::sync::Arc;

use itertools::Itertools;

use super::index_damage::Kept;
use crate::store::client::quorum::Quorum;
use crate::store::model::message::StoreOperation;
use crate::store::model::object::{BlockId, BlockLabel, ObjectContent, ReplicatedItem, UploadId};
use crate::store::replica::index::IndexEdit;
use crate::store::{Store, StoreResponse};

/// What a sweep has found so far.
#[derive(Default)]
pub struct Sweep {
    /// The parts that objects were seen to have, so that each of those objects is read once.
    joined: BTreeSet<UploadId>,
    pub kept: Kept,
}

#[derive(PartialEq)]
enum Finding {
    Needed,
    /// A tombstone names the upload, which is proof even after an index was damaged.
    Removed,
    NoRecord,
}

impl Store {
    /// Tells the holders of one upload's blocks. Any that miss it find out in a sweep.
    pub async fn tell_to_discard(self: &Arc<Self>, blocks: &[BlockId]) {
        let holders: BTreeSet<_> =
            blocks.iter().flat_map(|&id| self.holders(&ReplicatedItem::Block(id))).collect();
        let Some(first) = blocks.first() else { return };
        let calls = holders
            .into_iter()
            .map(|node| self.ask(node, None, StoreOperation::DiscardUpload(first.upload)));
        futures::future::join_all(calls).await;
    }

    /// Deletes those of the blocks, which are in order, that nothing needs. Says how many.
    pub async fn sweep(self: &Arc<Self>, blocks: &mut Vec<BlockId>, sweep: &mut Sweep) -> u64 {
        let mut unneeded = BTreeSet::new();
        for ids in blocks.chunk_by(|a, b| a.upload == b.upload).map(<[_]>::to_vec).collect_vec() {
            let upload = ids[0].upload;
            let count = ids.len() as u64;
            let bytes: u64 = ids.iter().map(|id| u64::from(id.length)).sum();
            let read_label = move |store: &Self| {
                // The blocks may be on a disk that has only just come back.
                store.compare_watermarks()?;
                Ok(ids.iter().find_map(|&id| store.disks.label(id)))
            };
            let label = self.on_disk(read_label).await;
            let Ok(Some(label)) = label else { continue };
            let finding = self.examine(&label, &mut sweep.joined).await;
            let is_garbage = match finding {
                Ok(Finding::Needed) => false,
                Ok(Finding::Removed) => true,
                _ if self.is_sweep_on_hold() => {
                    sweep.kept.blocks += count;
                    sweep.kept.bytes += bytes;
                    false
                }
                Ok(Finding::NoRecord) => true,
                Err(_) => false,
            };
            if is_garbage && self.delete_blocks(move |disks| disks.discard(upload)).await.is_ok() {
                unneeded.insert(upload);
            }
        }
        blocks.extract_if(.., |id| unneeded.contains(&id.upload)).count() as u64
    }

    async fn examine(
        self: &Arc<Self>,
        label: &BlockLabel,
        joined: &mut BTreeSet<UploadId>,
    ) -> Result<Finding, String> {
        if joined.contains(&label.id.upload) {
            return Ok(Finding::Needed);
        }
        let finding = self.examine_own_key(label).await?;
        if finding == Finding::Needed || label.key.whole().is_none() {
            return Ok(finding);
        }
        // A part's own record is removed when it is joined, so its tombstone alone proves nothing.
        let is_joined = self.may_be_joined(label, joined).await?;
        Ok(if is_joined { Finding::Needed } else { Finding::NoRecord })
    }

    /// Once its writer is done with an upload, its record was never written or has been on a
    /// majority. If a read after that gives another, it can never win.
    async fn examine_own_key(
        self: &Arc<Self>,
        BlockLabel { id, key, writer, .. }: &BlockLabel,
    ) -> Result<Finding, String> {
        let look = async |quorum| {
            Ok::<_, String>(match self.read(quorum, key).await? {
                Some(record) if record.version.upload == id.upload => Finding::Needed,
                Some(record) if record.is_removal_of(id.upload) => Finding::Removed,
                _ => Finding::NoRecord,
            })
        };
        let majority = Quorum::Majority(key.placement_hash());
        let finding = look(majority).await?;
        if finding != Finding::NoRecord {
            return Ok(finding);
        }
        if self.world.membership().1.is_removed(*writer) {
            // It may have left the record on one holder.
            return look(Quorum::All(key.placement_hash())).await;
        }
        match self.ask(*writer, None, StoreOperation::IsUploadOpen(id.upload)).await? {
            StoreResponse::IsOpen(false) => look(majority).await,
            _ => Ok(Finding::Needed),
        }
    }

    /// Finishes the writes that this node had begun when it, or the network, failed.
    pub async fn finish_intents(self: &Arc<Self>) -> Result<(), String> {
        for record in self.on_disk(|store| store.index.intents()).await? {
            let upload = record.version.upload;
            if !self.open.lock().contains_key(&upload) {
                self.write_record(record.clone()).await?;
                self.edit(vec![IndexEdit::RemoveIntent(upload)]).await?;
                if matches!(record.content, ObjectContent::Multipart(_)) {
                    self.chores.note_ended_join(record.key);
                }
            }
        }
        Ok(())
    }
}
