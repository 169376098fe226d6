//! Lists keys in order. They are spread by their hashes, so every page comes from all nodes.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{Stream, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::quorum::{OUT_OF_TURN, Quorum};
use crate::store::model::message::Call;
use crate::store::model::object::Version;
use crate::store::replica::index::HAS_GAPS;
use crate::store::{Answer, Key, Store};

#[derive(Clone, Serialize, Deserialize)]
pub struct Listed {
    pub key: Key,
    pub version: Version,
    /// `None` for a deleted one, which only holders tell each other of.
    pub size: Option<u64>,
    /// In microseconds since 1970.
    pub modified: u64,
    pub etag: String,
}

pub struct Page {
    pub objects: Vec<Listed>,
    /// Why objects may have been left out, if they may.
    pub incomplete_because: Option<String>,
}

impl Store {
    /// Some of the objects that the call lists and, if there may be more, the key to go on after.
    async fn page(self: &Arc<Self>, call: Call) -> Result<(Vec<Listed>, Option<Key>), String> {
        let (answers, _) = self.poll(Quorum::Everywhere, call).await?;
        let (mut newest, mut end) = (BTreeMap::<Key, Listed>::new(), None::<Key>);
        for answer in answers.into_values() {
            let Answer::Page(page, has_more) = answer else { return Err(OUT_OF_TURN.into()) };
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
            |it: &Listed| it.size.is_some() && end.as_ref().is_none_or(|end| it.key <= *end);
        Ok((newest.into_values().filter(is_shown).collect(), end))
    }

    /// Shows the objects that this node is the first holder of, as it has them. It waits for the disk.
    pub fn each_own(&self, mut each: impl FnMut(&Listed)) -> Result<(), String> {
        let (layouts, mut after) = (self.layouts(), Some(Key::END_OF_HIDDEN.to_vec()));
        while let Some((from, target)) = after.zip(layouts.target()) {
            let (page, has_more) = self.index.complete_page(&[], &from)?;
            let is_own = |it: &&Listed| {
                it.size.is_some() && target.holders(it.key.signature()).first() == Some(&self.me)
            };
            page.iter().filter(is_own).for_each(&mut each);
            after = page.last().filter(|_| has_more).map(|last| last.key.bytes().to_vec());
        }
        Ok(())
    }

    /// The objects that have the prefix and come `after` a key, in pages.
    pub fn list(
        self: &Arc<Self>,
        prefix: Vec<u8>,
        after: Vec<u8>,
    ) -> impl Stream<Item = Result<Vec<Listed>, String>> + Unpin + use<> {
        self.pages(prefix, after, false).map_ok(|page| page.objects)
    }

    /// Like [`Self::list`], but a damaged index makes a page incomplete rather than an error.
    pub fn list_despite_damage(
        self: &Arc<Self>,
        prefix: Vec<u8>,
        after: Vec<u8>,
    ) -> impl Stream<Item = Result<Page, String>> + Unpin + use<> {
        self.pages(prefix, after, true)
    }

    fn pages(
        self: &Arc<Self>,
        prefix: Vec<u8>,
        after: Vec<u8>,
        allows_gaps: bool,
    ) -> impl Stream<Item = Result<Page, String>> + Unpin + use<> {
        let store = self.clone();
        let after = if prefix.is_empty() { after.max(Key::END_OF_HIDDEN.into()) } else { after };
        let pages = stream::try_unfold(Some(after), move |after| {
            let (store, prefix) = (store.clone(), prefix.clone());
            async move {
                let Some(after) = after else { return Ok(None) };
                let list = Call::List { prefix: prefix.clone(), after: after.clone() };
                let mut incomplete_because = None;
                let (objects, end) = match store.page(list).await {
                    Err(reason) if allows_gaps && reason.contains(HAS_GAPS) => {
                        incomplete_because = Some(reason.clone());
                        store.page(Call::ListIntact { prefix, after }).await.map_err(|_| reason)?
                    }
                    page => page?,
                };
                let page = Page { objects, incomplete_because };
                Ok(Some((page, end.map(|end| end.bytes().to_vec()))))
            }
        });
        Box::pin(pages.into_stream())
    }
}
