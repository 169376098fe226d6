//! A put: its blocks go to their holders, and then its record makes them an object.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{Stream, StreamExt, TryStreamExt};
use tokio::sync::Semaphore;

use super::objects::WINDOW;
use super::quorum::Quorum;
use crate::store::model::message::StoreOperation;
use crate::store::model::object::{
    BlockId, MAX_INLINE_BYTES, MAX_OBJECT_BLOCKS, ObjectBlock, ObjectContent, UploadId,
};
use crate::store::replica::index::IndexEdit;
use crate::store::{BLOCK_BYTES, ObjectKey, ObjectMetadata, ObjectRecord, Store, StoreError};

/// How long the blocks of an object that was replaced stay for those who are reading it.
const GRACE: Duration = Duration::from_secs(30);
const MISCUT: &str = "the content did not come in whole blocks";

/// While it lives, nobody reclaims its blocks. If it is dropped, the key is as it was.
pub struct Upload {
    pub store: Arc<Store>,
    id: UploadId,
    pub key: ObjectKey,
    pub content: ObjectContent,
    /// Those to discard if it ends here.
    uncommitted: Vec<BlockId>,
    /// Whether it may have stored a join mark that is still to be removed.
    pub has_join_mark: bool,
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.store.open.lock().remove(&self.id);
        self.store.chores.discard(std::mem::take(&mut self.uncommitted), Duration::from_secs(2));
        if self.has_join_mark {
            self.store.chores.note_ended_join(self.key.clone());
        }
    }
}

impl Store {
    /// It is empty so far.
    pub fn begin_upload(self: &Arc<Self>, key: ObjectKey) -> Upload {
        let id = UploadId(self.world.random().to_le_bytes());
        self.open.lock().insert(id, key.clone());
        Upload {
            store: self.clone(),
            id,
            key,
            content: ObjectContent::Inline(Vec::new()),
            uncommitted: Vec::new(),
            has_join_mark: false,
        }
    }

    pub async fn put(
        self: &Arc<Self>,
        key: ObjectKey,
        pieces: impl Stream<Item = Result<Vec<u8>, String>>,
    ) -> Result<(), StoreError> {
        let mut upload = self.begin_upload(key);
        upload.write_content(pieces).await?;
        upload.commit(ObjectMetadata::default()).await.map(drop)
    }
}

impl Upload {
    /// Takes the content in pieces of [`BLOCK_BYTES`] bytes, and a shorter last one.
    pub async fn write_content(
        &mut self,
        pieces: impl Stream<Item = Result<Vec<u8>, String>>,
    ) -> Result<(), String> {
        self.content = self.send(pieces).await?;
        Ok(())
    }

    /// A task of its own, so that the upload stays open until its intent is stored, whoever waits.
    pub async fn commit(self, about: ObjectMetadata) -> Result<ObjectRecord, StoreError> {
        tokio::spawn(self.publish(about))
            .await
            .map_err(|_| crate::store::NODE_STOPPING_MESSAGE.to_string())?
    }

    async fn publish(mut self, about: ObjectMetadata) -> Result<ObjectRecord, StoreError> {
        let (store, key, id) = (self.store.clone(), self.key.clone(), self.id);
        let (old, _) = store.newest(Quorum::Majority(key.placement_hash()), &key).await?;
        let content = std::mem::replace(&mut self.content, ObjectContent::Deleted);
        let has_blocks = !matches!(content, ObjectContent::Inline(_));
        let record =
            ObjectRecord { metadata: about, ..store.successor(old.as_ref(), key, id, content) };

        let in_doubt = |reason| {
            store.chores.want_pass();
            format!("{reason}; the put may yet take effect")
        };
        // Once any holder may have the record, it may win, so its blocks must stay. If this node
        // fails now, the intent keeps them until it has finished the write.
        if has_blocks {
            // No time limit: an intent that came after its upload had closed might lack its blocks.
            let _turn = store.intakes.enter(&StoreOperation::WriteRecords(Vec::new())).await?;
            let blocks = std::mem::take(&mut self.uncommitted);
            let intend = store.try_edit(vec![IndexEdit::AddIntent(record.clone())]);
            intend.await.map_err(in_doubt)?.inspect_err(|_refusal| self.uncommitted = blocks)?;
        }
        store.write_record(record.clone()).await.map_err(in_doubt)?;
        old.into_iter().for_each(|old| store.discard(old, GRACE));
        if self.has_join_mark {
            // The mark goes before the caller hears, since this node may be stopped right after.
            if let Err(error) = store.edit(vec![IndexEdit::RemoveIntent(id)]).await {
                tracing::debug!(%error, "cannot remove an intent; the next pass does");
            }
            self.has_join_mark = false;
            drop(self);
            store.clear_join_mark(record.key.clone()).await;
        } else if has_blocks {
            tokio::spawn(async move { store.edit(vec![IndexEdit::RemoveIntent(id)]).await });
        }
        Ok(record)
    }

    /// Returns once a majority holds each block.
    async fn send(
        &mut self,
        pieces: impl Stream<Item = Result<Vec<u8>, String>>,
    ) -> Result<ObjectContent, String> {
        let (window, mut pieces) = (Arc::new(Semaphore::new(WINDOW)), std::pin::pin!(pieces));
        let (mut sending, mut hashes, mut size) = (FuturesUnordered::new(), Vec::new(), 0);
        let mut note = |outcome: Result<Result<(usize, [u8; 32]), String>, _>| {
            let (index, hash) = outcome.map_err(|_| crate::store::NODE_STOPPING_MESSAGE)??;
            hashes.resize(hashes.len().max(index + 1), [0; 32]);
            hashes[index] = hash;
            Ok::<_, String>(())
        };
        while let Some(bytes) = pieces.try_next().await? {
            let (index, length) = (self.uncommitted.len(), bytes.len());
            if index == MAX_OBJECT_BLOCKS {
                return Err(format!(
                    "an object may have at most {} GiB; split it",
                    (MAX_OBJECT_BLOCKS * BLOCK_BYTES) >> 30
                ));
            } else if length > BLOCK_BYTES || size != index * BLOCK_BYTES {
                return Err(MISCUT.into());
            } else if index == 0 && length <= MAX_INLINE_BYTES && self.key.whole().is_none() {
                return pieces
                    .try_next()
                    .await?
                    .map_or(Ok(ObjectContent::Inline(bytes)), |_| Err(MISCUT.into()));
            } else if length == 0 {
                continue;
            }
            size += length;
            self.uncommitted.push(BlockId {
                upload: self.id,
                index: index as u32,
                length: length as u32,
            });
            let (store, key, id, room) = (
                self.store.clone(),
                self.key.clone(),
                self.id,
                window.clone().acquire_owned().await.ok(),
            );
            sending.push(tokio::spawn(async move {
                let block = store
                    .on_disk(move |store| {
                        Ok(ObjectBlock::new(key, store.me, id, index as u32, bytes))
                    })
                    .await?;
                let (hash, quorum) =
                    (block.label.hash, Quorum::Majority(block.label.id.placement_hash()));
                let outcome = store.poll(quorum, StoreOperation::PutBlock(block)).await;
                drop(room);
                outcome.map(|_| (index, hash))
            }));
            while let Some(Some(outcome)) = futures::FutureExt::now_or_never(sending.next()) {
                note(outcome)?;
            }
        }
        while let Some(outcome) = sending.next().await {
            note(outcome)?;
        }
        Ok(if size == 0 {
            ObjectContent::Inline(Vec::new())
        } else {
            ObjectContent::Blocks { size: size as u64, hashes }
        })
    }
}
