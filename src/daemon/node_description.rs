//! Publishes what this node tells the cluster about itself: its name, addresses, roots and weight.
//! It signs a new member record whenever the last one is no longer true.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::watch;
use tracing::warn;

use super::config::{NodeConfig, RootConfig};
use crate::base::worker::{Worker, WorkerStatusHandle, WorkerTask};
use crate::cluster::membership::{
    Member, MemberChange, NodeDescription, PublishedRoot, SoftwareVersion, Weight,
};
use crate::coordinator::CurrentExecutor;
use crate::engine::executor::Executor;
use crate::engine::walk::{self, Root};
use crate::rpc::NodeAddress;
use crate::rpc::connections::ClusterHandle;
use crate::store::Store;

/// How often the description is checked when no address has changed.
const DESCRIPTION_CHECK_INTERVAL: Duration = Duration::from_secs(60);
const RETRY_DELAY: Duration = Duration::from_secs(5);

/// The addresses at which peers should dial this node.
#[derive(Clone)]
pub struct AdvertisedAddresses {
    /// The value of `--advertise`, which overrides the listening addresses.
    pub advertise_override: Option<NodeAddress>,
    pub listen_addresses: watch::Receiver<Vec<NodeAddress>>,
}

impl AdvertisedAddresses {
    /// Returns the addresses as sorted multiaddresses.
    pub fn current(&self) -> Vec<String> {
        let mut addresses = match &self.advertise_override {
            Some(address) => vec![address.clone()],
            None => self.listen_addresses.borrow().clone(),
        };
        // A peer on another machine that dialled a loopback address would reach itself.
        if !addresses.iter().all(NodeAddress::is_loopback) {
            addresses.retain(|address| !address.is_loopback());
        }
        let mut addresses: Vec<String> =
            addresses.iter().map(NodeAddress::to_multiaddress).collect();
        addresses.sort();
        addresses
    }
}

/// Keeps this node's entry in the roster in line with its config, addresses, roots and disks.
pub struct DescriptionPublisher {
    pub config: Arc<NodeConfig>,
    pub peers: ClusterHandle,
    pub addresses: AdvertisedAddresses,
    pub executor: Arc<CurrentExecutor>,
    pub store: Arc<Store>,
}

impl DescriptionPublisher {
    /// Signs new records for whatever has changed since this node last described itself.
    pub fn publish_if_changed(&self) -> Result<()> {
        let executor = self.executor.get();
        self.peers.membership.sign_changes_based_on_roster(|roster| {
            let Some(published) = roster.get(self.peers.local_id) else { return Ok(Vec::new()) };
            let description = self.current_description(&executor, published);
            let mut changes = Vec::new();
            changes.extend(self.weight_change_to_publish(published, description.configured_weight));
            changes.extend(self.provenance_change_to_publish(&executor, published));
            if description != *published.description {
                changes.push(MemberChange::SetNodeDescription(Arc::new(description)));
            }
            Ok(changes)
        })
    }

    fn current_description(&self, executor: &Executor, published: &Member) -> NodeDescription {
        let to_published_root = |root: &Root| PublishedRoot {
            path: root.path.clone(),
            canonical_path: root.real_path.clone(),
            volume: root.volume.clone(),
            reads_xml: executor.xml_enabled_root_paths.contains(&root.path),
        };
        let weight_of_disks = self
            .store
            .local_replica
            .block_store
            .capacity_excluding_state_dir()
            .map(Weight::from_capacity_bytes);
        let previous_weight = published.description.configured_weight;
        NodeDescription {
            name: executor.node_name.clone(),
            addresses: self.addresses.current(),
            roots: executor.roots.iter().flatten().map(to_published_root).collect(),
            exclude_globs: executor
                .excludes
                .iter()
                .map(|pattern| pattern.glob_text().to_vec())
                .collect(),
            configured_weight: self.config.weight.or(weight_of_disks).or(previous_weight),
            software: SoftwareVersion::current(),
        }
    }

    /// Returns the change that applies a new configured weight. A new `--weight` overrides a weight
    /// that an operator set with `glance node weight`, but a change of disks does not.
    fn weight_change_to_publish(
        &self,
        published: &Member,
        configured: Option<Weight>,
    ) -> Option<MemberChange> {
        let previous = published.description.configured_weight;
        let is_set_by_operator = published.weight != previous.unwrap_or_default();
        let may_override = self.config.weight.is_some() || !is_set_by_operator;
        if configured == previous || !may_override || published.is_leaving {
            return None;
        }
        Some(MemberChange::SetWeight { node: self.peers.local_id, weight: configured? })
    }

    /// Returns the change that says which shared file systems the roots are on, if that has
    /// changed.
    fn provenance_change_to_publish(
        &self,
        executor: &Executor,
        published: &Member,
    ) -> Option<MemberChange> {
        let declared_shared =
            self.config.roots.iter().filter(|root| root.shared_as_export.is_some());
        let declared_shared: Vec<Vec<u8>> = declared_shared.map(RootConfig::path_bytes).collect();
        let roots = executor.roots.as_deref().unwrap_or_default();
        let provenance =
            walk::describe_shared_roots(roots, &declared_shared, &published.root_provenances);
        (provenance != *published.root_provenances)
            .then(|| MemberChange::SetRootProvenance(provenance.into()))
    }
}

/// The worker that republishes the description when the node's addresses change, and periodically.
///
/// It does not react to new member records. If it did, this node and another process with the same
/// identity could each keep overwriting the other's description.
pub struct DescriptionRepublishWorker(pub Arc<DescriptionPublisher>);

impl Worker for DescriptionRepublishWorker {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "description updater".into()
    }

    fn run(self, status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(self.run_republish_loop(status))
    }
}

impl DescriptionRepublishWorker {
    async fn run_republish_loop(self, status: WorkerStatusHandle) {
        let publisher = self.0;
        let mut listening = publisher.addresses.listen_addresses.clone();
        let mut known_addresses = listening.borrow().clone();
        let mut is_failing = false;
        loop {
            let delay = if is_failing { RETRY_DELAY } else { DESCRIPTION_CHECK_INTERVAL };
            if let Ok(Err(_network_stopped)) =
                tokio::time::timeout(delay, listening.changed()).await
            {
                return;
            }
            let _busy = status.mark_busy_until_dropped();
            let addresses = listening.borrow().clone();
            if known_addresses.iter().any(|address| !addresses.contains(address)) {
                // A connection from an address that this node has lost would hang, and not fail.
                publisher.peers.connection_pool.close_all();
            }
            known_addresses = addresses;
            let outcome = publisher.publish_if_changed();
            if let Err(error) = &outcome {
                status.record_error(error);
                if !is_failing {
                    warn!("cannot update this node's description: {error:#}");
                }
            }
            is_failing = outcome.is_err();
        }
    }
}
