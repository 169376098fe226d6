//! What the hierarchy's state machine asks its driver to send.

use std::sync::Arc;

use super::message::{HierarchyMessage, SummaryScope, SummaryUpdateForSubscriber};
use super::summary_store::JournalEntry;
use crate::cluster::membership::NodeId;
use crate::engine::summary::{Summary, SummaryDelta, SummaryFilterSizes};

/// Something that the hierarchy wants sent. It does no I/O itself.
pub enum HierarchyAction {
    Send(NodeId, HierarchyMessage),
    /// Send a summary update, which may take long to compute and so is left to the driver to finish.
    PublishSummaryUpdate(NodeId, UnfinishedSummaryUpdate),
    /// Tell all other roots, by gossip, that this node is a root.
    AnnounceAsRoot,
}

/// A summary update whose Bloom filter bits are yet to be computed. It holds all that this needs, so
/// that the work can be done on another thread.
pub struct UnfinishedSummaryUpdate {
    pub(super) update_without_delta: SummaryUpdateForSubscriber,
    /// The summaries whose union the subscriber is to hold.
    pub(super) summaries_to_union: Vec<Summary>,
    /// The shape (the size of each Bloom filter) in which the subscriber is to hold that union.
    pub(super) target_shape: SummaryFilterSizes,
    /// The shape that the subscriber holds, and the changes since its version. If this is `None`, the
    /// subscriber gets the whole summary.
    pub(super) held_shape_and_changes: Option<(SummaryFilterSizes, Vec<Arc<JournalEntry>>)>,
}

impl UnfinishedSummaryUpdate {
    pub fn scope(&self) -> SummaryScope {
        self.update_without_delta.scope
    }

    /// Returns the version and shape hash that the update builds on. They are the same for an update
    /// that is being sent again.
    pub fn base_version_and_shape_hash(&self) -> Option<(u64, u32)> {
        self.update_without_delta.base_version_and_shape_hash
    }

    /// Computes the bits that the subscriber lacks, and returns the finished message.
    pub fn into_message(self) -> HierarchyMessage {
        let Self {
            update_without_delta: mut update,
            summaries_to_union: sources,
            target_shape: shape,
            held_shape_and_changes: since,
        } = self;
        if update.scope != SummaryScope::NodeList {
            let changes = since.iter().flat_map(|(_, changes)| changes);
            let deltas: Vec<&SummaryDelta> = changes.map(|change| &change.delta).collect();
            let since = since.as_ref().map(|(held_shape, _)| (*held_shape, &deltas[..]));
            update.delta = SummaryDelta::for_updating_union(&sources, shape, since);
        }
        HierarchyMessage::Update(update)
    }
}
