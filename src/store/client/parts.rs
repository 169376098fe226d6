//! Objects that are joined from parts, with no byte copied.
//!
//! A part is a hidden object. Joining writes a record that names the parts' blocks, so for a time two
//! records need those, and an abort may run beside a join. A part's blocks therefore go only after
//! three findings, in this order: its own record is gone, no member is writing the object, and the
//! object does not have it. A join opens its upload before it reads the parts. So if it saw the part,
//! it is still open at the second step or has written its record by the third. For a member that
//! is down, the second finding comes from its [mark](crate::store::maintenance::join_marks).

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::quorum::Quorum;
use super::upload::Upload;
use crate::store::model::object::{
    BlockId, BlockLabel, MAX_OBJECT_BLOCKS, ObjectContent, UploadId,
};
use crate::store::{ObjectKey, ObjectRecord, Store, StoreError};

const KIND: &str = "parts";

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PartId {
    /// What the parts of one attempt at an object have in common.
    pub multipart_upload_id: u128,
    pub number: u16,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ObjectPart {
    name: PartId,
    upload: UploadId,
    pub size: u64,
    hashes: Vec<[u8; 32]>,
}

impl ObjectKey {
    /// Those of one series share all but the last two bytes.
    pub fn part_key(&self, PartId { multipart_upload_id: series, number }: PartId) -> Self {
        Self::hidden(KIND, &[self.as_bytes(), &series.to_be_bytes(), &number.to_be_bytes()])
    }

    /// If this is a part's: its object's key, and its name.
    pub fn as_part(&self) -> Option<(Self, PartId)> {
        let rest = self.as_bytes().strip_prefix(Self::hidden(KIND, &[]).as_bytes())?;
        let (rest, number) = rest.split_last_chunk()?;
        let (whole, series) = rest.split_last_chunk()?;
        let name = PartId {
            multipart_upload_id: u128::from_be_bytes(*series),
            number: u16::from_be_bytes(*number),
        };
        Some((whole.to_vec().try_into().ok()?, name))
    }

    pub fn whole(&self) -> Option<Self> {
        self.as_part().map(|(whole, _)| whole)
    }
}

impl ObjectPart {
    /// `None` for one without blocks.
    pub fn of(record: &ObjectRecord) -> Option<Self> {
        let ObjectContent::Blocks { size, hashes } = &record.content else { return None };
        let (name, upload) = (record.key.as_part()?.1, record.version.upload);
        Some(Self { name, upload, size: *size, hashes: hashes.clone() })
    }

    pub fn blocks(&self) -> impl Iterator<Item = (BlockId, [u8; 32])> {
        self.upload.blocks(self.size, &self.hashes)
    }
}

impl Upload {
    /// Takes these parts as the content, and returns their records.
    pub async fn assemble_parts(
        &mut self,
        parts: Vec<ObjectKey>,
    ) -> Result<Vec<ObjectRecord>, StoreError> {
        self.has_join_mark = true;
        self.store.set_join_mark(&self.key).await?;
        let read = |key: ObjectKey| {
            let store = self.store.clone();
            async move { store.get_record(&key).await }
        };
        let records: Vec<ObjectRecord> =
            stream::iter(parts).map(read).buffered(16).try_collect().await?;
        let parts: Vec<ObjectPart> = records.iter().filter_map(ObjectPart::of).collect();
        if parts.iter().map(|part| part.hashes.len()).sum::<usize>() > MAX_OBJECT_BLOCKS {
            return Err(
                format!("an object may have at most {MAX_OBJECT_BLOCKS} blocks; split it").into()
            );
        }
        self.content = ObjectContent::Multipart(parts);
        Ok(records)
    }
}

impl Store {
    async fn parts_in(
        self: &Arc<Self>,
        whole: &ObjectKey,
        quorum: Quorum,
    ) -> Result<BTreeSet<UploadId>, String> {
        Ok(match self.read(quorum, whole).await? {
            Some(ObjectRecord { content: ObjectContent::Multipart(parts), .. }) => {
                parts.iter().map(|it| it.upload).collect()
            }
            _ => BTreeSet::new(),
        })
    }

    /// The second and third findings: of the parts whose records are gone, only these can be needed.
    async fn final_parts(
        self: &Arc<Self>,
        whole: &ObjectKey,
    ) -> Result<BTreeSet<UploadId>, String> {
        let members: Vec<_> = self.world.membership().1.members().map(|member| member.id).collect();
        let asked = members.into_iter().map(|member| self.may_be_joining(member, whole));
        if try_join_all(asked).await?.contains(&true) {
            return Err(format!("{whole} is being written"));
        }
        // A member that was removed during a join may have left its record on one holder.
        let reason = match self.parts_in(whole, Quorum::All(whole.placement_hash())).await {
            Ok(parts) => return Ok(parts),
            Err(reason) => reason,
        };
        for member in self.layouts().removed_members.clone() {
            if self.has_join_mark(member, whole).await? {
                return Err(reason);
            }
        }
        self.parts_in(whole, Quorum::Majority(whole.placement_hash())).await
    }

    /// For a block that the record under its own key does not need.
    pub async fn may_be_joined(
        self: &Arc<Self>,
        BlockLabel { id, key, .. }: &BlockLabel,
        joined: &mut BTreeSet<UploadId>,
    ) -> Result<bool, String> {
        let Some(whole) = key.whole() else { return Ok(false) };
        if joined.len() > MAX_OBJECT_BLOCKS {
            joined.clear();
        }
        joined.extend(self.parts_in(&whole, Quorum::Majority(whole.placement_hash())).await?);
        Ok(joined.contains(&id.upload) || self.final_parts(&whole).await?.contains(&id.upload))
    }

    /// What it leaves, a sweep finds.
    pub async fn reclaim_parts(
        self: Arc<Self>,
        whole: ObjectKey,
        parts: Vec<ObjectPart>,
    ) -> Result<(), String> {
        let mut gone = Vec::new();
        for part in parts {
            let key = whole.part_key(part.name);
            match self.read(Quorum::Majority(key.placement_hash()), &key).await {
                Ok(Some(now)) if now.version.upload != part.upload => gone.push(part),
                Ok(_) => {}
                Err(error) => tracing::debug!(%error, "leaving a part of {whole} to a sweep"),
            }
        }
        let needed = self.final_parts(&whole).await?;
        gone.retain(|part| !needed.contains(&part.upload));
        for part in gone {
            self.tell_to_discard(&Vec::from_iter(part.blocks().map(|(id, _)| id))).await;
        }
        Ok(())
    }
}
