//! Records by quorum, and the gets and removals that the node which a user asks makes of them.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::{self, BoxStream, FuturesUnordered};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::parts::ObjectPart;
use super::quorum::Quorum;
use super::slow_replicas::PATIENCE;
use crate::cluster::membership::NodeId;
use crate::store::model::message::StoreOperation;
use crate::store::model::object::{
    BlockId, ObjectContent, ObjectVersion, ReplicatedItem, UploadId,
};
use crate::store::{ObjectKey, ObjectMetadata, ObjectRecord, Store, StoreError, StoreResponse};

/// How many blocks of one put or get are on their way at once.
pub const WINDOW: usize = 6;

pub type ContentStream = BoxStream<'static, Result<Arc<Vec<u8>>, StoreError>>;

pub struct Download {
    /// Of the whole object.
    pub size: u64,
    pub metadata: ObjectMetadata,
    pub chunks: ContentStream,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct BlockLocation {
    pub block: u32,
    pub node: String,
    /// `None` if the node should hold it and does not, or does not answer.
    pub disk: Option<String>,
}

impl Store {
    pub async fn remove(self: &Arc<Self>, key: ObjectKey) -> Result<(), StoreError> {
        let old = self.get_record(&key).await?;
        self.write_tombstone(&old).await?;
        self.discard(old, Duration::ZERO);
        Ok(())
    }

    /// Removes the record, and leaves the blocks.
    pub async fn write_tombstone(self: &Arc<Self>, old: &ObjectRecord) -> Result<(), String> {
        let id = UploadId(self.world.random().to_le_bytes());
        let tombstone = self.successor(Some(old), old.key.clone(), id, ObjectContent::Deleted);
        self.write_record(ObjectRecord { metadata: ObjectMetadata::of_removal(old), ..tombstone })
            .await
            .map_err(|reason| format!("{reason}; the removal may yet take effect"))
    }

    pub fn successor(
        &self,
        old: Option<&ObjectRecord>,
        key: ObjectKey,
        upload: UploadId,
        content: ObjectContent,
    ) -> ObjectRecord {
        let modified = self.world.now_micros();
        let counter = old.map_or(0, |old| old.version.counter.saturating_add(1)).max(modified);
        ObjectRecord {
            key,
            version: ObjectVersion { counter, upload },
            modified,
            content,
            metadata: ObjectMetadata::default(),
        }
    }

    /// The blocks of parts may be another record's too, so those are only put in doubt.
    pub fn discard(&self, old: ObjectRecord, after: Duration) {
        match (old.key.whole(), &old.content) {
            (Some(whole), _) => {
                self.chores.doubt(whole, Vec::from_iter(ObjectPart::of(&old)), after)
            }
            (_, ObjectContent::Multipart(parts)) => {
                self.chores.doubt(old.key, parts.clone(), after)
            }
            _ => self.chores.discard(old.blocks().into_iter().map(|(id, _)| id).collect(), after),
        }
    }

    pub async fn write_record(self: &Arc<Self>, record: ObjectRecord) -> Result<(), String> {
        self.poll(
            Quorum::Majority(record.key.placement_hash()),
            StoreOperation::WriteRecords(vec![record]),
        )
        .await
        .map(drop)
    }

    /// With whether enough hold it.
    pub async fn newest(
        self: &Arc<Self>,
        quorum: Quorum,
        key: &ObjectKey,
    ) -> Result<(Option<ObjectRecord>, bool), String> {
        let (answers, voters) = self.poll(quorum, StoreOperation::ReadRecord(key.clone())).await?;
        let held = |node: &NodeId| match answers.get(node) {
            Some(StoreResponse::Record(record)) => record.as_ref(),
            _ => None,
        };
        let newest = answers.keys().filter_map(held).max_by_key(|record| record.version);
        let version = |record: Option<&ObjectRecord>| record.map(|record| record.version);
        Ok((newest.cloned(), voters.are_enough(|node| version(held(node)) == version(newest))))
    }

    /// What it returns is on a majority, so that no later read can return something older.
    pub async fn read(
        self: &Arc<Self>,
        quorum: Quorum,
        key: &ObjectKey,
    ) -> Result<Option<ObjectRecord>, String> {
        let (newest, is_safe) = self.newest(quorum, key).await?;
        if let Some(record) = newest.clone().filter(|_| !is_safe) {
            self.write_record(record).await?;
        }
        Ok(newest)
    }

    pub async fn get_record(self: &Arc<Self>, key: &ObjectKey) -> Result<ObjectRecord, StoreError> {
        let record = self.read(Quorum::Majority(key.placement_hash()), key).await?;
        record
            .filter(|record| record.size().is_some())
            .ok_or_else(|| StoreError::NotFound(key.clone()))
    }

    /// Gives as much of the range as there is.
    pub async fn get(
        self: &Arc<Self>,
        key: &ObjectKey,
        range: Range<u64>,
    ) -> Result<Download, StoreError> {
        let record = self.get_record(key).await?;
        let size = record.size().unwrap_or(0);
        if range.start >= size.max(1) {
            return Err(format!("the range starts beyond the {size} bytes of {key}").into());
        }
        Ok(Download {
            size,
            metadata: record.metadata.clone(),
            chunks: self.stream_content(record, range),
        })
    }

    pub fn stream_content(
        self: &Arc<Self>,
        record: ObjectRecord,
        range: Range<u64>,
    ) -> ContentStream {
        let (record, store) = (Arc::new(record), self.clone());
        let Range { start, end } = range;
        let cut = move |bytes: Arc<Vec<u8>>, offset: u64| {
            let [from, to] = [start, end.max(start)]
                .map(|at| at.saturating_sub(offset).min(bytes.len() as u64) as usize);
            if to - from == bytes.len() { bytes } else { bytes[from..to].to_vec().into() }
        };
        if let ObjectContent::Inline(bytes) = &record.content {
            return stream::iter([Ok(cut(bytes.clone().into(), 0))]).boxed();
        }
        let blocks = record.blocks().into_iter().scan(0, |next, (id, hash)| {
            let offset = std::mem::replace(next, *next + u64::from(id.length));
            Some((offset..*next, id, hash))
        });
        let blocks = blocks.filter(move |(span, ..)| span.start < end && start < span.end);
        let fetch = move |(span, id, hash): (Range<u64>, _, _)| {
            let (store, record) = (store.clone(), record.clone());
            let task = tokio::spawn(async move { store.fetch(&record, id, hash).await });
            async move { Ok(cut(task.await.map_err(|error| error.to_string())??, span.start)) }
        };
        stream::iter(blocks).map(fetch).buffered(WINDOW).boxed()
    }

    /// Tries the block's holders, and then all nodes twice, since a copy may be on its way.
    async fn fetch(
        self: &Arc<Self>,
        record: &ObjectRecord,
        id: BlockId,
        hash: [u8; 32],
    ) -> Result<Arc<Vec<u8>>, StoreError> {
        let mut holders = self.holders(&ReplicatedItem::Block(id));
        holders.sort_by_key(|&node| (self.laggards.is_shunned(node), node != self.me));
        let members: Vec<_> = self.world.membership().1.members().map(|member| member.id).collect();
        for nodes in [&holders, &members, &members] {
            if let Some(bytes) = self.first_copy(nodes, id, hash).await? {
                return Ok(bytes);
            }
            let now = self.read(Quorum::Majority(record.key.placement_hash()), &record.key).await?;
            if now.is_some_and(|now| now.version != record.version) {
                return Err(StoreError::Changed(record.key.clone()));
            }
        }
        let (index, key, names) =
            (id.index, &record.key, holders.iter().map(|it| self.node_name(*it)).join(", "));
        Err(format!(
            "no sound copy of block {index} of {key} can be reached; it belongs on {names}"
        )
        .into())
    }

    /// Asks them in turn. One that takes long may still answer, but the next is asked meanwhile.
    async fn first_copy(
        self: &Arc<Self>,
        nodes: &[NodeId],
        id: BlockId,
        hash: [u8; 32],
    ) -> Result<Option<Arc<Vec<u8>>>, String> {
        let (mut unasked, mut asked) = (nodes.iter().copied(), FuturesUnordered::new());
        loop {
            let latest = unasked.next();
            asked.extend(latest.map(|node| self.ask(node, None, StoreOperation::GetBlock(id))));
            match timeout(PATIENCE, asked.next()).await {
                Ok(Some(Ok(StoreResponse::Block(Some(block))))) if block.label.hash == hash => {
                    if let Some(block) = self.on_disk(|_| Ok(block.into_verified())).await? {
                        return Ok(Some(block.bytes().clone()));
                    }
                }
                Ok(Some(_has_none)) => {}
                Ok(None) => return Ok(None),
                Err(_) => latest.into_iter().for_each(|node| self.laggards.shun(node)),
            }
        }
    }

    /// In any live layout, those of the target first.
    pub fn holders(&self, item: &ReplicatedItem) -> Vec<NodeId> {
        let layouts = self.layouts();
        layouts
            .live
            .iter()
            .rev()
            .flat_map(|stage| stage.replicas(item.placement_hash()))
            .unique()
            .collect()
    }

    /// Asks the holders. A small object has one block, which is in its record.
    pub async fn locate(
        self: &Arc<Self>,
        key: &ObjectKey,
    ) -> Result<Vec<BlockLocation>, StoreError> {
        let record = self.get_record(key).await?;
        let mut items =
            record.blocks().into_iter().map(|(id, _)| ReplicatedItem::Block(id)).collect_vec();
        if items.is_empty() {
            items.push(ReplicatedItem::Record(record.key, record.version));
        }
        let places = (0..).zip(&items).flat_map(|(at, item)| {
            self.holders(item).into_iter().map(move |node| (node, (at, item)))
        });
        let mut copies = Vec::new();
        for (node, due) in places.into_group_map() {
            for due in due.chunks(1024) {
                let offer = StoreOperation::Offer(
                    due.iter().map(|(_, item)| (ReplicatedItem::clone(item), false)).collect(),
                );
                let held =
                    if let Ok(StoreResponse::Stored(held)) = self.ask(node, None, offer).await {
                        held
                    } else {
                        Vec::new()
                    };
                let disks = held.into_iter().chain(std::iter::repeat(None));
                copies.extend(due.iter().zip(disks).map(|(&(block, _), disk)| BlockLocation {
                    block,
                    node: self.node_name(node),
                    disk,
                }));
            }
        }
        copies.sort_by(|a, b| (a.block, &a.node).cmp(&(b.block, &b.node)));
        Ok(copies)
    }
}
