//! Forwarders for callers that have not moved to the parts of the store yet.
#![allow(dead_code)]

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use futures::{Stream, TryStreamExt};

use super::*;
use crate::cluster::membership::MemberChange;

fn text(error: impl ToString) -> String {
    error.to_string()
}

impl From<ReplicaError> for String {
    fn from(error: ReplicaError) -> Self {
        error.to_string()
    }
}
impl From<ObjectKeyError> for String {
    fn from(error: ObjectKeyError) -> Self {
        error.to_string()
    }
}
impl From<DiskSpecError> for String {
    fn from(error: DiskSpecError) -> Self {
        error.to_string()
    }
}

impl Store {
    pub async fn work(self: Arc<Self>) {
        self.run_workers(&WorkerRegistry::default()).await
    }
    #[cfg(test)]
    pub async fn block_requests(&self) -> tokio::sync::RwLockWriteGuard<'_, ()> {
        self.replica.block_requests().await
    }
    pub fn layouts(&self) -> Arc<LayoutHistory> {
        self.cluster.layouts()
    }
    pub fn propose_layout(&self) -> Result<(), String> {
        self.cluster.propose_layout().map_err(text)
    }
    pub fn node_name(&self, node: NodeId) -> String {
        self.cluster.node_name(node)
    }
    pub fn index_lost_change(&self, node: NodeId) -> MemberChange {
        self.cluster.index_lost_change(node)
    }
    pub async fn add_disk(&self, new: NewDisk) -> Result<(), String> {
        self.replica.add_disk(new).await.map_err(text)
    }
    pub async fn remove_disk(
        &self,
        path: PathBuf,
        force: bool,
        dry_run: bool,
    ) -> Result<u64, String> {
        self.replica.remove_disk(path, force, dry_run).await.map_err(text)
    }
    pub async fn file_system_size(&self, dir: PathBuf) -> Result<u64, String> {
        self.replica.file_system_size(dir).await.map_err(text)
    }
    pub fn for_each_primary_object(&self, visit: impl FnMut(&ListedObject)) -> Result<(), String> {
        self.replica.for_each_primary_object(visit).map_err(text)
    }
    pub fn usage(&self) -> StoreUsage {
        self.status.usage()
    }
    pub fn missing_copy_count(&self) -> u64 {
        self.status.missing_copy_count()
    }
    pub fn bytes_to_move(&self) -> f64 {
        self.status.bytes_to_move()
    }
    pub fn garbage_collection_pause_reason(&self) -> Option<String> {
        self.status.garbage_collection_pause_reason()
    }
    pub async fn fetch_usages(&self, nodes: BTreeSet<NodeId>) -> BTreeMap<NodeId, StoreUsage> {
        self.admin.fetch_usages(nodes).await
    }
    pub async fn check(&self) -> BTreeMap<NodeId, MaintenanceReport> {
        self.admin.check().await
    }
    pub async fn trust_indexes(&self) -> Result<Vec<u64>, String> {
        self.admin.trust_indexes().await.map_err(text)
    }
    pub async fn reclaim(&self) -> Result<(), String> {
        self.admin.reclaim().await.map_err(text)
    }
    pub fn begin_upload(&self, key: ObjectKey) -> Upload {
        self.client.begin_upload(key)
    }
    pub async fn get_record(&self, key: &ObjectKey) -> Result<ObjectRecord, StoreError> {
        self.client.get_record(key).await
    }
    pub async fn find_record(&self, key: &ObjectKey) -> Result<Option<ObjectRecord>, StoreError> {
        self.client.find_record(key).await
    }
    pub async fn get(&self, key: &ObjectKey, range: Range<u64>) -> Result<Download, StoreError> {
        self.client.get(key, range).await
    }
    pub fn stream_content(&self, record: ObjectRecord, range: Range<u64>) -> ContentStream {
        self.client.stream_content(record, range)
    }
    pub async fn remove(&self, key: ObjectKey) -> Result<(), StoreError> {
        self.client.remove(key).await
    }
    pub async fn write_tombstone(&self, record: &ObjectRecord) -> Result<(), StoreError> {
        self.client.write_tombstone(record).await
    }
    pub async fn locate(&self, key: &ObjectKey) -> Result<Vec<BlockLocation>, StoreError> {
        self.client.locate(key).await
    }
    pub fn list(
        &self,
        prefix: Vec<u8>,
        after: Vec<u8>,
    ) -> impl Stream<Item = Result<Vec<ListedObject>, String>> + Unpin + use<> {
        self.client.list(prefix, after).map_err(text)
    }
    pub fn list_despite_damage(
        &self,
        prefix: Vec<u8>,
        after: Vec<u8>,
    ) -> impl Stream<Item = Result<ListingPage, String>> + Unpin + use<> {
        self.client.list_despite_damage(prefix, after).map_err(text)
    }
    pub async fn create_access_key(&self, bucket: String) -> Result<AccessKey, StoreError> {
        self.access_keys.create(bucket).await
    }
    pub async fn find_access_key(&self, id: &str) -> Result<Option<AccessKey>, StoreError> {
        self.access_keys.find(id).await
    }
    pub async fn list_access_keys(&self) -> Result<Vec<AccessKey>, StoreError> {
        self.access_keys.list().await
    }
    pub async fn revoke_access_key(&self, id: &str) -> Result<(), StoreError> {
        self.access_keys.revoke(id).await
    }
    pub async fn find_bucket(&self, name: &str) -> Result<Option<ObjectRecord>, StoreError> {
        self.buckets.find(name).await
    }
    pub async fn create_bucket(&self, name: &str) -> Result<(), StoreError> {
        self.buckets.create(name).await
    }
}
