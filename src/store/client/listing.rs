//! Lists objects in the order of their keys. Keys are spread over the nodes by their hashes, so
//! every page of a listing is merged from a page of each storage node.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{Stream, TryStreamExt, stream};

use super::quorum::{Quorum, QuorumCaller, QuorumError};
use crate::store::model::{
    ListedObject, ObjectKey, RecordPage, StoreError, StoreOperation, StoreResponse,
};
use crate::store::replica::index::HAS_GAPS_MESSAGE;

/// Consecutive objects of a listing.
pub struct ListingPage {
    pub objects: Vec<ListedObject>,
    /// If a damaged index may have left objects out of this page, this says why.
    pub incomplete_reason: Option<String>,
}

/// What a listing does when damaged indexes keep a quorum from giving a complete page.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OnDamagedIndex {
    Fail,
    ListIntactRecords,
}

/// The objects that are merged from one page of each node.
struct MergedPage {
    objects: Vec<ListedObject>,
    /// The key after which the next page starts, or `None` if this page is the last.
    continuation_key: Option<ObjectKey>,
}

/// Streams the objects whose keys have the prefix and sort after `after`. With an empty prefix,
/// hidden keys are left out.
pub(super) fn list_pages(
    quorum: Arc<QuorumCaller>,
    prefix: Vec<u8>,
    after: Vec<u8>,
    on_damage: OnDamagedIndex,
) -> impl Stream<Item = Result<ListingPage, StoreError>> + Unpin + use<> {
    let after = if prefix.is_empty() {
        after.max(ObjectKey::HIDDEN_KEYS_UPPER_BOUND.into())
    } else {
        after
    };
    let pages = stream::try_unfold(Some(after), move |after| {
        let quorum = quorum.clone();
        let prefix = prefix.clone();
        async move {
            let Some(after) = after else { return Ok(None) };
            let list = StoreOperation::List { prefix: prefix.clone(), after: after.clone() };
            let mut incomplete_because = None;
            let page = match fetch_merged_page(&quorum, list).await {
                Err(error)
                    if on_damage == OnDamagedIndex::ListIntactRecords
                        && is_incomplete_index_error(&error) =>
                {
                    incomplete_because = Some(error.to_string());
                    let list_intact = StoreOperation::ListIntact { prefix, after };
                    fetch_merged_page(&quorum, list_intact).await.map_err(|_| error)?
                }
                page => page?,
            };
            let next_after = page.continuation_key.map(|key| key.as_bytes().to_vec());
            Ok(Some((
                ListingPage { objects: page.objects, incomplete_reason: incomplete_because },
                next_after,
            )))
        }
    });
    Box::pin(pages.into_stream())
}

/// Returns whether some replica refused because its index may lack records. Replicas send their
/// errors as text, so the text is all that there is to go by.
fn is_incomplete_index_error(error: &QuorumError) -> bool {
    error.to_string().contains(HAS_GAPS_MESSAGE)
}

/// Sends a listing operation to all storage nodes, and keeps the newest version of each key.
async fn fetch_merged_page(
    quorum: &Arc<QuorumCaller>,
    operation: StoreOperation,
) -> Result<MergedPage, QuorumError> {
    let responses = quorum.call(Quorum::MajorityOfEveryKey, operation).await?;
    let mut newest = BTreeMap::<ObjectKey, ListedObject>::new();
    let mut continuation_keys = Vec::new();
    for response in responses.by_node.into_values() {
        let StoreResponse::Page(records, has_more) = response else {
            return Err(QuorumError::UnexpectedResponse);
        };
        let page = RecordPage { records, has_more };
        continuation_keys.extend(page.continuation_key().cloned());
        for listed in page.records {
            if newest.get(&listed.key).is_none_or(|known| known.version < listed.version) {
                newest.insert(listed.key.clone(), listed);
            }
        }
    }
    // The merged page ends where the first node's page does, because beyond that key the node may
    // have newer versions than those that were seen.
    let continuation_key = continuation_keys.into_iter().min();
    let is_shown = |listed: &ListedObject| {
        listed.size.is_some() && continuation_key.as_ref().is_none_or(|last| listed.key <= *last)
    };
    let objects = newest.into_values().filter(is_shown).collect();
    Ok(MergedPage { objects, continuation_key })
}
