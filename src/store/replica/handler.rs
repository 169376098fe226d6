//! What a node does when it is asked about the copies that it holds.

use std::sync::Arc;

use tokio::time::timeout;

use super::index::IndexEdit;
use crate::store::model::message::{RepairHint, StoreOperation};
use crate::store::model::object::ReplicatedItem;
use crate::store::{ObjectKey, ObjectRecord, Store, StoreRequest, StoreResponse};

/// What is named as the disk of a record.
pub const IN_THE_INDEX: &str = "(index)";

const TOO_SLOW: &str = "it took too long; a disk is slow, or hangs";

impl Store {
    pub async fn handle_request(self: &Arc<Self>, ask: StoreRequest) -> StoreResponse {
        let patience = ask.timeout();
        let answer = timeout(patience, async {
            let (store, turn) = (self.clone(), self.intakes.enter(&ask.operation).await?);
            // A task of its own, so that the turn and the barrier are held until the disk is done,
            // whoever waits.
            let work = tokio::spawn(async move {
                let answer = store.intakes.watch(patience, store.obey_if_current(ask)).await;
                drop(turn);
                answer
            });
            work.await.map_err(|_| crate::store::NODE_STOPPING_MESSAGE)?
        });
        answer.await.unwrap_or_else(|_| Err(TOO_SLOW.into())).unwrap_or_else(StoreResponse::Failed)
    }

    async fn obey_if_current(
        self: &Arc<Self>,
        StoreRequest { layout_digest: view, operation: call }: StoreRequest,
    ) -> Result<StoreResponse, String> {
        let _guard = if view.is_some() { Some(self.barrier.read().await) } else { None };
        if view.is_some_and(|view| view != self.layouts().digest) {
            return Ok(StoreResponse::LayoutMismatch);
        }
        self.obey(call).await
    }

    async fn obey(self: &Arc<Self>, call: StoreOperation) -> Result<StoreResponse, String> {
        if matches!(call, StoreOperation::WriteRecords(_) | StoreOperation::PutBlock(_))
            && !self.disks.has_ever_had_disk()
        {
            self.add_disk(crate::store::NewDisk::StateDir).await?;
        }
        Ok(match call {
            StoreOperation::ReadRecord(key) => StoreResponse::Record(self.look_up(key).await?),
            StoreOperation::WriteRecords(records) => {
                self.edit(records.into_iter().map(IndexEdit::StoreRecord).collect()).await?;
                StoreResponse::Done
            }
            StoreOperation::List { prefix, after } => {
                let (page, has_more) = self
                    .on_disk(move |store| store.index.list_complete_page(&prefix, &after))
                    .await?;
                StoreResponse::Page(page, has_more)
            }
            StoreOperation::ListIntact { prefix, after } => {
                let (page, has_more) =
                    self.on_disk(move |store| store.index.list_page(&prefix, &after)).await?;
                StoreResponse::Page(page, has_more)
            }
            StoreOperation::PutBlock(block) => {
                let write = |store: &Self| {
                    store
                        .disks
                        .write(&block.into_verified().ok_or("a block was damaged on the way")?)
                };
                self.on_disk(write).await?;
                StoreResponse::Done
            }
            StoreOperation::GetBlock(id) => {
                StoreResponse::Block(self.on_disk(move |store| Ok(store.disks.read(id))).await?)
            }
            StoreOperation::Offer(items) => {
                StoreResponse::Stored(self.on_disk(move |store| store.find(&items)).await?)
            }
            StoreOperation::DiscardUpload(upload) => {
                self.delete_blocks(move |disks| disks.discard(upload)).await?;
                StoreResponse::Done
            }
            // In this order, since an upload that ends leaves its intent first.
            StoreOperation::IsUploadOpen(upload) => {
                let is_running = self.open.lock().contains_key(&upload);
                let intents = self.on_disk(|store| store.index.intents()).await?;
                self.unless_intents_are_lost(
                    is_running || intents.iter().any(|record| record.version.upload == upload),
                )?
            }
            StoreOperation::IsWritingKey(key) => {
                self.unless_intents_are_lost(self.is_writing(&key).await?)?
            }
            StoreOperation::Hint(RepairHint::YouMissedWrite) => {
                self.ask_for_repair();
                StoreResponse::Done
            }
            StoreOperation::Hint(RepairHint::SendMissingCopies) => {
                self.chores.want_pass();
                StoreResponse::Done
            }
            StoreOperation::Scrub => StoreResponse::Report(self.scrub(0..=u8::MAX, false).await),
            StoreOperation::Repair => StoreResponse::Report(self.mend().await),
            StoreOperation::TrustIndex => {
                self.trust_own_index().await?;
                StoreResponse::Done
            }
            StoreOperation::Usage => StoreResponse::Usage(self.usage()),
        })
    }

    /// A rebuilt index has none of the earlier intents, so it cannot say that a write has ended.
    fn unless_intents_are_lost(&self, is_open: bool) -> Result<StoreResponse, String> {
        if !is_open && self.own_incident().is_some() {
            return Err("its index was damaged, so it may have forgotten a write".into());
        }
        Ok(StoreResponse::IsOpen(is_open))
    }

    fn find(&self, items: &[(ReplicatedItem, bool)]) -> Result<Vec<Option<String>>, String> {
        let mut unsynced = Default::default();
        let find = |(item, must_check): &(ReplicatedItem, bool)| match item {
            ReplicatedItem::Record(key, version) => {
                let held = self.index.get(key).ok().flatten();
                held.filter(|held| held.version >= *version).map(|_| IN_THE_INDEX.into())
            }
            ReplicatedItem::Block(id) => {
                let disk = self.disks.confirm(*id, *must_check, &mut unsynced);
                if *must_check && disk.is_some() {
                    self.intakes.note_progress();
                }
                disk
            }
        };
        let held = items.iter().map(find).collect();
        self.disks.sync(&unsynced).map(|()| held)
    }

    /// Waking a thread for each would take longer than the reading.
    async fn look_up(self: &Arc<Self>, key: ObjectKey) -> Result<Option<ObjectRecord>, String> {
        let (found, is_first) = self.index.reads.join(key);
        if is_first {
            let store = self.clone();
            self.world.spawn_blocking(Box::new(move || store.index.serve_reads()));
        }
        found.await.map_err(|_| crate::store::NODE_STOPPING_MESSAGE)?
    }

    /// Edits that come while a commit is being synced share the next.
    pub async fn edit(self: &Arc<Self>, edits: Vec<IndexEdit>) -> Result<(), String> {
        self.try_edit(edits).await?
    }

    /// The inner error is a refusal. After the outer one, the edits may have been made.
    pub async fn try_edit(
        self: &Arc<Self>,
        edits: Vec<IndexEdit>,
    ) -> Result<Result<(), String>, String> {
        let (done, is_first) = self.index.edits.join(edits);
        if is_first {
            let store = self.clone();
            self.world.spawn_blocking(Box::new(move || store.index.serve_edits()));
        }
        done.await.map_err(|_| crate::store::NODE_STOPPING_MESSAGE)?
    }
}
