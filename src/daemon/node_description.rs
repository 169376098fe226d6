//! What a node tells the cluster about itself: its addresses, roots and weight.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tracing::warn;

use super::Node;
use crate::cluster::membership::{MemberChange, NodeDescription, PublishedRoot, Weight};
use crate::rpc::Address;

/// How often to look whether the description is still true.
const LOOK_EVERY: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(5);

impl Node {
    /// Where peers should dial.
    pub(super) fn addresses(&self) -> Vec<String> {
        let mut addresses = match &self.config.advertise {
            Some(address) => vec![address.clone()],
            None => self.network.listen_addresses.borrow().clone(),
        };
        // A peer on another machine that dialled our loopback address would reach itself.
        if !addresses.iter().all(Address::is_loopback) {
            addresses.retain(|address| !address.is_loopback());
        }
        let mut addresses: Vec<String> = addresses.iter().map(Address::to_multiaddress).collect();
        addresses.sort();
        addresses
    }

    /// Signs a new description, if the last is no longer true.
    pub(super) fn describe(&self) -> Result<()> {
        let scope = self.scope.lock().clone();
        self.membership.sign(|roster| {
            let Some(me) = roster.get(self.id) else { return Ok(Vec::new()) };
            let roots = scope.roots.iter().flatten();
            let old = me.description.configured_weight;
            let by_capacity =
                self.store.disks.configured_capacity().map(Weight::from_capacity_bytes);
            let description = NodeDescription {
                name: scope.node.clone(),
                addresses: self.addresses(),
                roots: roots
                    .map(|root| PublishedRoot {
                        path: root.path.clone(),
                        canonical_path: root.real_path.clone(),
                        volume: root.volume.clone(),
                        reads_xml: scope.xml_roots.contains(&root.path),
                    })
                    .collect(),
                excludes: scope.excludes.iter().map(|pattern| pattern.source().to_vec()).collect(),
                configured_weight: self.config.weight.or(by_capacity).or(old),
            };
            let mut changes = Vec::new();
            // A change of disks does not undo `node weight`, though a new --weight does.
            let is_ours = self.config.weight.is_some() || me.weight == old.unwrap_or_default();
            if description.configured_weight != old && is_ours && !me.is_leaving {
                let weigh = |weight| MemberChange::SetWeight { node: self.id, weight };
                changes.extend(description.configured_weight.map(weigh));
            }
            changes.extend(self.change_of_provenance(&scope, me));
            if description != *me.description {
                changes.push(MemberChange::Describe(Arc::new(description)));
            }
            Ok(changes)
        })
    }

    /// Follows changes of address. It does not react to records, so that a copy of
    /// this node cannot draw it into a rapid exchange of them.
    pub(super) async fn keep_described(self: Arc<Self>) {
        let mut listening = self.network.listen_addresses.clone();
        let (mut known, mut pause) = (listening.borrow().clone(), LOOK_EVERY);
        loop {
            let changed = tokio::time::timeout(pause, listening.changed()).await;
            if matches!(changed, Ok(Err(_))) {
                return;
            }
            let before = std::mem::replace(&mut known, listening.borrow().clone());
            if before.iter().any(|address| !known.contains(address)) {
                // Connections from an address that has gone would only fall silent.
                self.links.close_all();
            }
            let outcome = self.describe();
            if let Some(error) = outcome.as_ref().err().filter(|_| pause != RETRY) {
                warn!("cannot update this node's description: {error:#}");
            }
            pause = if outcome.is_ok() { LOOK_EVERY } else { RETRY };
        }
    }
}
