//! Starts and stops the three indexes of each root: its catalog, its summary and its similarity
//! index.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::config::NodeConfig;
use super::roots::NodeRoot;
use crate::base::worker::WorkerRegistry;
use crate::coordinator::SharedHierarchy;
use crate::engine::catalog::{CatalogSet, CatalogSettings};
use crate::engine::similarity::indexer::SimilarityIndexers;
use crate::engine::summary::builder::{RootSummaryEvent, SummaryBuilders, SummarySettings};

/// The indexes of all the node's roots. Clones share the same indexes.
#[derive(Clone)]
pub struct RootIndexes {
    pub catalogs: Arc<CatalogSet>,
    pub summary_builders: Arc<SummaryBuilders>,
    pub similarity_indexers: Arc<SimilarityIndexers>,
}

impl RootIndexes {
    /// Creates the indexes with no roots. Each summary that is built is passed to `hierarchy`.
    pub fn new(
        config: &NodeConfig,
        hierarchy: Arc<SharedHierarchy>,
        workers: &WorkerRegistry,
    ) -> Self {
        let catalogs = Arc::new(CatalogSet::new(workers.clone()));
        let settings = SummarySettings {
            excludes: config.excludes.clone(),
            rescan_interval: config.rescan_interval,
        };
        let on_summary_event = move |RootSummaryEvent {
                                         changed_root_summary: change,
                                         combined_freshness: trust,
                                         paths_not_entered: not_entered,
                                     }| {
            hierarchy.update_and_wake_driver(|hierarchy, now| {
                if let Some((root, summary, delta)) = change {
                    hierarchy.set_root_directory_summary(root, summary, delta, now);
                }
                hierarchy.set_paths_not_entered(not_entered);
                hierarchy.set_summary_freshness(trust, now);
            });
        };
        let summary_builders = Arc::new(SummaryBuilders::new(
            settings,
            catalogs.clone(),
            workers.clone(),
            on_summary_event,
        ));
        let similarity_indexers = Arc::new(SimilarityIndexers::new(workers.clone()));
        Self { catalogs, summary_builders, similarity_indexers }
    }
}

/// The roots that are being indexed, and the means to change that set.
pub struct RootIndexManager {
    config: Arc<NodeConfig>,
    indexes: RootIndexes,
    catalog_settings: Arc<CatalogSettings>,
    roots: Vec<NodeRoot>,
}

impl RootIndexManager {
    /// Starts with no roots. `on_root_moved` is called when a catalog finds that the path of its
    /// root leads to a different directory than before.
    pub fn new(
        config: Arc<NodeConfig>,
        indexes: RootIndexes,
        on_root_moved: impl Fn() + Send + Sync + 'static,
    ) -> Result<Self> {
        let catalog_settings = Arc::new(CatalogSettings {
            storage_dir: config.state_dir.join("catalog"),
            node_state_dir: config.state_dir.canonicalize()?.into_os_string().into_encoded_bytes(),
            excludes: config.excludes.clone(),
            watch_mode: config.watch_mode,
            rescan_interval: config.rescan_interval,
            on_root_moved: Box::new(on_root_moved),
        });
        Ok(Self { config, indexes, catalog_settings, roots: Vec::new() })
    }

    pub fn roots(&self) -> &[NodeRoot] {
        &self.roots
    }

    /// Stops indexing the roots that have gone or changed, and starts on the new ones. This blocks.
    pub fn set_roots(&mut self, mut new_roots: Vec<NodeRoot>) -> Result<()> {
        let RootIndexes { catalogs, summary_builders, similarity_indexers } = &self.indexes;
        let is_obsolete =
            |old: &mut NodeRoot| !new_roots.iter().any(|new| new.can_reuse_indexes_of(old));
        let obsolete: Vec<NodeRoot> = self.roots.extract_if(.., is_obsolete).collect();
        // While a root is being replaced it has no summary, so queries must not skip this node on
        // the strength of the remaining summaries.
        let _pause_guard =
            (!obsolete.is_empty()).then(|| summary_builders.force_incomplete_while_held());
        for NodeRoot { root, .. } in obsolete {
            summary_builders.stop_summarizing_root(&root.path);
            similarity_indexers.stop_indexing_root(&root.path);
            catalogs.stop_and_remove_catalog(&root.path);
        }
        for new in &mut new_roots {
            if self.roots.iter().any(|old| old.can_reuse_indexes_of(new)) {
                continue;
            }
            // If the root's previous catalog is still stopping, its files are in use. The root is
            // then walked for each query, until a later call starts its catalog.
            new.has_catalog &= !catalogs.is_catalog_still_stopping(&new.root.path);
            self.roots.push(new.clone());
            self.start_indexes(new)?;
        }
        self.roots = new_roots;
        Ok(())
    }

    fn start_indexes(&self, node_root: &NodeRoot) -> Result<()> {
        let RootIndexes { catalogs, summary_builders, similarity_indexers } = &self.indexes;
        let NodeRoot { root, has_catalog, reads_xml, .. } = node_root;
        let catalog_outcome = if *has_catalog {
            catalogs.open_and_start_catalog(root.clone(), &self.catalog_settings)
        } else {
            Ok(())
        };
        // The root needs a summary even if its catalog failed, or queries would skip its files.
        summary_builders
            .start_summarizing_root(root, *reads_xml)
            .context("cannot start a summary")?;
        catalog_outcome.context("cannot start a catalog")?;
        // The similarity indexes are kept here. The directory is named after NEST, the
        // nearest-neighbour search method that they use.
        let index_dir = self.config.state_dir.join("nest");
        similarity_indexers
            .start_indexing_root(root, catalogs, &index_dir, self.config.similarity_hashing_method)
            .context("cannot start a similarity index")
    }
}
