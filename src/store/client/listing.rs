//! Lists keys in order. They are spread by their hashes, so every page comes from all nodes.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{Stream, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::quorum::{OUT_OF_TURN, Quorum};
use crate::store::model::message::StoreOperation;
use crate::store::model::object::ObjectVersion;
use crate::store::replica::index::HAS_GAPS_MESSAGE;
use crate::store::{ObjectKey, Store, StoreResponse};

#[derive(Clone, Serialize, Deserialize)]
pub struct ListedObject {
    pub key: ObjectKey,
    pub version: ObjectVersion,
    /// `None` for a deleted one, which only holders tell each other of.
    pub size: Option<u64>,
    /// In microseconds since 1970.
    pub modified: u64,
    pub etag: String,
}

pub struct ListingPage {
    pub objects: Vec<ListedObject>,
    /// Why objects may have been left out, if they may.
    pub incomplete_because: Option<String>,
}

impl Store {
    /// Some of the objects that the call lists and, if there may be more, the key to go on after.
    async fn page(
        self: &Arc<Self>,
        call: StoreOperation,
    ) -> Result<(Vec<ListedObject>, Option<ObjectKey>), String> {
        let (answers, _) = self.poll(Quorum::Everywhere, call).await?;
        let (mut newest, mut end) = (BTreeMap::<ObjectKey, ListedObject>::new(), None::<ObjectKey>);
        for answer in answers.into_values() {
            let StoreResponse::Page(page, has_more) = answer else {
                return Err(OUT_OF_TURN.into());
            };
            // Beyond the end of any node's page, a newer version may be missing.
            end = end
                .into_iter()
                .chain(page.last().filter(|_| has_more).map(|it| it.key.clone()))
                .min();
            for listed in page {
                if newest.get(&listed.key).is_none_or(|known| known.version < listed.version) {
                    newest.insert(listed.key.clone(), listed);
                }
            }
        }
        let is_shown =
            |it: &ListedObject| it.size.is_some() && end.as_ref().is_none_or(|end| it.key <= *end);
        Ok((newest.into_values().filter(is_shown).collect(), end))
    }

    /// Shows the objects that this node is the first holder of, as it has them. It waits for the disk.
    pub fn for_each_primary_object(
        &self,
        mut each: impl FnMut(&ListedObject),
    ) -> Result<(), String> {
        let (layouts, mut after) = (self.layouts(), Some(ObjectKey::HIDDEN_KEYS_END.to_vec()));
        while let Some((from, target)) = after.zip(layouts.target()) {
            let (page, has_more) = self.index.list_complete_page(&[], &from)?;
            let is_own = |it: &&ListedObject| {
                it.size.is_some()
                    && target.replicas(it.key.placement_hash()).first() == Some(&self.me)
            };
            page.iter().filter(is_own).for_each(&mut each);
            after = page.last().filter(|_| has_more).map(|last| last.key.as_bytes().to_vec());
        }
        Ok(())
    }

    /// The objects that have the prefix and come `after` a key, in pages.
    pub fn list(
        self: &Arc<Self>,
        prefix: Vec<u8>,
        after: Vec<u8>,
    ) -> impl Stream<Item = Result<Vec<ListedObject>, String>> + Unpin + use<> {
        self.pages(prefix, after, false).map_ok(|page| page.objects)
    }

    /// Like [`Self::list`], but a damaged index makes a page incomplete rather than an error.
    pub fn list_despite_damage(
        self: &Arc<Self>,
        prefix: Vec<u8>,
        after: Vec<u8>,
    ) -> impl Stream<Item = Result<ListingPage, String>> + Unpin + use<> {
        self.pages(prefix, after, true)
    }

    fn pages(
        self: &Arc<Self>,
        prefix: Vec<u8>,
        after: Vec<u8>,
        allows_gaps: bool,
    ) -> impl Stream<Item = Result<ListingPage, String>> + Unpin + use<> {
        let store = self.clone();
        let after =
            if prefix.is_empty() { after.max(ObjectKey::HIDDEN_KEYS_END.into()) } else { after };
        let pages = stream::try_unfold(Some(after), move |after| {
            let (store, prefix) = (store.clone(), prefix.clone());
            async move {
                let Some(after) = after else { return Ok(None) };
                let list = StoreOperation::List { prefix: prefix.clone(), after: after.clone() };
                let mut incomplete_because = None;
                let (objects, end) = match store.page(list).await {
                    Err(reason) if allows_gaps && reason.contains(HAS_GAPS_MESSAGE) => {
                        incomplete_because = Some(reason.clone());
                        store
                            .page(StoreOperation::ListIntact { prefix, after })
                            .await
                            .map_err(|_| reason)?
                    }
                    page => page?,
                };
                let page = ListingPage { objects, incomplete_because };
                Ok(Some((page, end.map(|end| end.as_bytes().to_vec()))))
            }
        });
        Box::pin(pages.into_stream())
    }
}
