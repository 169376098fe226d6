//! Builds the handler for each kind of request, and connects the handlers to the two servers that
//! dispatch to them: one for local users, and one for peers.

use std::sync::Arc;

use anyhow::Result;

use super::auth_tokens::AuthTokens;
use super::config::NodeConfig;
use super::disk_changes::DiskAdmin;
use super::invites::InviteIssuer;
use super::layout_changes::LayoutAdmin;
use super::local_status::LocalStatusReporter;
use super::metrics::{MetricSources, Metrics};
use super::node_description::DescriptionPublisher;
use super::peer_server::PeerServer;
use super::store_commands::StoreCommandHandler;
use super::user_server::{MAX_CALLS_PER_USER, MAX_COORDINATED_QUERIES_PER_USER, UserServer};
use crate::cluster::membership::IssuedInvites;
use crate::coordinator::{
    CurrentExecutor, FingerprintCollector, LocalQueryRunner, PerUserLimit, QueryCoordinator,
    QueryRouter, SharedHierarchy, StatusCollector,
};
use crate::rpc::connections::ClusterHandle;
use crate::store::Store;

/// The long-lived parts of a node from which its request handlers are built.
pub struct ServerDependencies<'a> {
    pub config: &'a NodeConfig,
    pub peers: &'a ClusterHandle,
    pub hierarchy: &'a Arc<SharedHierarchy>,
    pub executor: &'a Arc<CurrentExecutor>,
    pub store: &'a Arc<Store>,
    pub description_publisher: &'a Arc<DescriptionPublisher>,
    pub local_status_reporter: LocalStatusReporter,
    pub issued_invites: IssuedInvites,
    pub auth_tokens: AuthTokens,
}

/// Builds the server for local users and the server for peers, which share most of their handlers.
pub fn build_servers(parts: ServerDependencies<'_>) -> Result<(Arc<UserServer>, Arc<PeerServer>)> {
    let ServerDependencies {
        config,
        peers,
        hierarchy,
        executor,
        store,
        description_publisher: description,
        ..
    } = parts;
    let local_queries = Arc::new(LocalQueryRunner::new(executor.clone(), store.clone()));
    let fingerprints = Arc::new(FingerprintCollector::new(peers.clone(), executor.clone()));
    let router = Arc::new(QueryRouter {
        peers: peers.clone(),
        hierarchy: hierarchy.clone(),
        local_queries: local_queries.clone(),
    });
    let status = Arc::new(StatusCollector {
        peers: peers.clone(),
        hierarchy: hierarchy.clone(),
        local: Box::new(parts.local_status_reporter),
        settle_confirmation_rounds: config.hierarchy.summary_horizon_hops.unwrap_or(1).into(),
    });
    let invites = InviteIssuer::new(
        peers.clone(),
        description.addresses.clone(),
        config.state_dir.clone(),
        parts.issued_invites,
    );
    let peer_server = PeerServer {
        peers: peers.clone(),
        hierarchy: hierarchy.clone(),
        router: router.clone(),
        status_collector: status.clone(),
        fingerprint_collector: fingerprints.clone(),
        invite_issuer: invites.clone(),
        store: store.clone(),
    };
    let store_commands = StoreCommandHandler {
        peers: peers.clone(),
        store: store.clone(),
        layout_admin: LayoutAdmin {
            peers: peers.clone(),
            store: store.clone(),
            status_collector: status.clone(),
        },
        disk_admin: DiskAdmin {
            local_id: peers.local_id,
            store: store.clone(),
            description_publisher: description.clone(),
        },
        s3_address: config.s3_address.clone(),
    };
    let metrics = Metrics::new(MetricSources {
        status_collector: status.clone(),
        executor: executor.clone(),
        local_queries,
        store: store.clone(),
    })?;
    let user_server = UserServer {
        operators: config.operators,
        coordinator: QueryCoordinator {
            router,
            fingerprint_collector: fingerprints,
            store: store.clone(),
        },
        status_collector: status,
        store_command_handler: store_commands,
        invite_issuer: invites,
        auth_tokens: parts.auth_tokens,
        metrics,
        per_user_call_limit: PerUserLimit::new(MAX_CALLS_PER_USER),
        per_user_query_limit: PerUserLimit::new(MAX_COORDINATED_QUERIES_PER_USER),
    };
    Ok((Arc::new(user_server), Arc::new(peer_server)))
}
