//! What a node does when it is asked about the copies that it holds.

use std::sync::Arc;

use tokio::time::timeout;

use super::index::Edit;
use crate::store::model::message::{Call, Note};
use crate::store::model::object::Item;
use crate::store::{Answer, Ask, Key, Record, Store};

/// What is named as the disk of a record.
pub const IN_THE_INDEX: &str = "(index)";

const TOO_SLOW: &str = "it took too long; a disk is slow, or hangs";

impl Store {
    pub async fn answer(self: &Arc<Self>, ask: Ask) -> Answer {
        let patience = ask.patience();
        let answer = timeout(patience, async {
            let (store, turn) = (self.clone(), self.intakes.enter(&ask.call).await?);
            // A task of its own, so that the turn and the barrier are held until the disk is done,
            // whoever waits.
            let work = tokio::spawn(async move {
                let answer = store.intakes.watch(patience, store.obey_if_current(ask)).await;
                drop(turn);
                answer
            });
            work.await.map_err(|_| crate::store::STOPPING)?
        });
        answer.await.unwrap_or_else(|_| Err(TOO_SLOW.into())).unwrap_or_else(Answer::Failed)
    }

    async fn obey_if_current(self: &Arc<Self>, Ask { view, call }: Ask) -> Result<Answer, String> {
        let _guard = if view.is_some() { Some(self.barrier.read().await) } else { None };
        if view.is_some_and(|view| view != self.layouts().view) {
            return Ok(Answer::Stale);
        }
        self.obey(call).await
    }

    async fn obey(self: &Arc<Self>, call: Call) -> Result<Answer, String> {
        if matches!(call, Call::Write(_) | Call::PutBlock(_)) && !self.disks.has_had_any() {
            self.add_disk(crate::store::NewDisk::StateDir).await?;
        }
        Ok(match call {
            Call::Read(key) => Answer::Record(self.look_up(key).await?),
            Call::Write(records) => {
                self.edit(records.into_iter().map(Edit::Keep).collect()).await?;
                Answer::Done
            }
            Call::List { prefix, after } => {
                let (page, has_more) =
                    self.on_disk(move |store| store.index.complete_page(&prefix, &after)).await?;
                Answer::Page(page, has_more)
            }
            Call::ListIntact { prefix, after } => {
                let (page, has_more) =
                    self.on_disk(move |store| store.index.page(&prefix, &after)).await?;
                Answer::Page(page, has_more)
            }
            Call::PutBlock(block) => {
                let write = |store: &Self| {
                    store.disks.write(&block.checked().ok_or("a block was damaged on the way")?)
                };
                self.on_disk(write).await?;
                Answer::Done
            }
            Call::GetBlock(id) => {
                Answer::Block(self.on_disk(move |store| Ok(store.disks.read(id))).await?)
            }
            Call::Offer(items) => {
                Answer::Held(self.on_disk(move |store| store.find(&items)).await?)
            }
            Call::Discard(upload) => {
                self.delete_blocks(move |disks| disks.discard(upload)).await?;
                Answer::Done
            }
            // In this order, since an upload that ends leaves its intent first.
            Call::IsOpen(upload) => {
                let is_running = self.open.lock().contains_key(&upload);
                let intents = self.on_disk(|store| store.index.intents()).await?;
                self.unless_intents_are_lost(
                    is_running || intents.iter().any(|record| record.version.upload == upload),
                )?
            }
            Call::IsWriting(key) => self.unless_intents_are_lost(self.is_writing(&key).await?)?,
            Call::Note(Note::Behind) => {
                self.ask_for_repair();
                Answer::Done
            }
            Call::Note(Note::Lacking) => {
                self.chores.want_pass();
                Answer::Done
            }
            Call::Scrub => Answer::Tally(self.scrub(0..=u8::MAX, false).await),
            Call::Mend => Answer::Tally(self.mend().await),
            Call::TrustIndex => {
                self.trust_own_index().await?;
                Answer::Done
            }
            Call::Usage => Answer::Usage(self.usage()),
        })
    }

    /// A rebuilt index has none of the earlier intents, so it cannot say that a write has ended.
    fn unless_intents_are_lost(&self, is_open: bool) -> Result<Answer, String> {
        if !is_open && self.own_incident().is_some() {
            return Err("its index was damaged, so it may have forgotten a write".into());
        }
        Ok(Answer::IsOpen(is_open))
    }

    fn find(&self, items: &[(Item, bool)]) -> Result<Vec<Option<String>>, String> {
        let mut unsynced = Default::default();
        let find = |(item, must_check): &(Item, bool)| match item {
            Item::Record(key, version) => {
                let held = self.index.get(key).ok().flatten();
                held.filter(|held| held.version >= *version).map(|_| IN_THE_INDEX.into())
            }
            Item::Block(id) => {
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
    async fn look_up(self: &Arc<Self>, key: Key) -> Result<Option<Record>, String> {
        let (found, is_first) = self.index.reads.join(key);
        if is_first {
            let store = self.clone();
            self.world.run(Box::new(move || store.index.serve_reads()));
        }
        found.await.map_err(|_| crate::store::STOPPING)?
    }

    /// Edits that come while a commit is being synced share the next.
    pub async fn edit(self: &Arc<Self>, edits: Vec<Edit>) -> Result<(), String> {
        self.try_edit(edits).await?
    }

    /// The inner error is a refusal. After the outer one, the edits may have been made.
    pub async fn try_edit(
        self: &Arc<Self>,
        edits: Vec<Edit>,
    ) -> Result<Result<(), String>, String> {
        let (done, is_first) = self.index.edits.join(edits);
        if is_first {
            let store = self.clone();
            self.world.run(Box::new(move || store.index.serve_edits()));
        }
        done.await.map_err(|_| crate::store::STOPPING)?
    }
}
