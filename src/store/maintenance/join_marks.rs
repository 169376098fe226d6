//! Lets the parts of an object be reclaimed while members are down.
//!
//! A part may go only if no member is joining it into an object, and a member that is down cannot
//! say. So before a member reads the parts it stores a *mark*, a hidden record named after itself
//! and the object, and it removes the mark when it is done. The others read that in its place.

use std::sync::Arc;

use tracing::debug;

use crate::cluster::membership::NodeId;
use crate::store::client::quorum::Quorum;
use crate::store::model::message::StoreOperation;
use crate::store::model::object::{ObjectContent, UploadId};
use crate::store::{ObjectKey, Store, StoreResponse};

fn mark_key(member: NodeId, whole: &ObjectKey) -> ObjectKey {
    ObjectKey::hidden("joins", &[&member.0, whole.as_bytes()])
}

impl Store {
    /// The caller has opened its upload already.
    pub async fn set_join_mark(self: &Arc<Self>, whole: &ObjectKey) -> Result<(), String> {
        let key = mark_key(self.me, whole);
        let (old, _) = self.newest(Quorum::Majority(key.placement_hash()), &key).await?;
        let id = UploadId(self.world.random().to_le_bytes());
        let mut mark = self.successor(old.as_ref(), key, id, ObjectContent::Inline(Vec::new()));
        // An earlier join may be removing its mark now, with a counter of one above that mark's.
        mark.version.counter = mark.version.counter.saturating_add(1);
        self.write_record(mark).await
    }

    /// Leaves the mark if this node is still writing the object. A mark that stays only keeps parts
    /// for as long as this node is down.
    pub async fn clear_join_mark(self: Arc<Self>, whole: ObjectKey) {
        if let Err(error) = self.try_clear_join_mark(&whole).await {
            debug!(%error, "cannot remove the mark of a finished join of {whole}");
        }
    }

    async fn try_clear_join_mark(self: &Arc<Self>, whole: &ObjectKey) -> Result<(), String> {
        let key = mark_key(self.me, whole);
        let mark = self.read(Quorum::Majority(key.placement_hash()), &key).await?;
        let Some(mark) = mark.filter(|mark| mark.size().is_some()) else { return Ok(()) };
        // In this order: a join that begins after this test writes a later mark than the one read.
        if self.is_writing(whole).await? {
            return Ok(());
        }
        let id = UploadId(self.world.random().to_le_bytes());
        let mut tombstone = self.successor(Some(&mark), key, id, ObjectContent::Deleted);
        tombstone.version.counter = mark.version.counter.saturating_add(1);
        self.write_record(tombstone).await
    }

    pub async fn has_join_mark(
        self: &Arc<Self>,
        member: NodeId,
        whole: &ObjectKey,
    ) -> Result<bool, String> {
        let key = mark_key(member, whole);
        let mark = self.read(Quorum::Majority(key.placement_hash()), &key).await?;
        Ok(mark.is_some_and(|mark| mark.size().is_some()))
    }

    /// Asks the member, or else reads its mark.
    pub async fn may_be_joining(
        self: &Arc<Self>,
        member: NodeId,
        whole: &ObjectKey,
    ) -> Result<bool, String> {
        match self.ask(member, None, StoreOperation::IsWritingKey(whole.clone())).await {
            Ok(StoreResponse::IsOpen(is_writing)) => Ok(is_writing),
            _ => self.has_join_mark(member, whole).await,
        }
    }

    /// Whether this node may still write a record under the key.
    pub async fn is_writing(self: &Arc<Self>, key: &ObjectKey) -> Result<bool, String> {
        // In this order, since an upload that ends leaves its intent first.
        let is_running = self.open.lock().values().any(|open| open == key);
        let intents = self.on_disk(|store| store.index.intents()).await?;
        Ok(is_running || intents.iter().any(|record| record.key == *key))
    }
}
