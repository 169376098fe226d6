//! Starts and stops the catalog, the summary and the similarity index of each root.

use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::Notify;

use super::config::NodeConfig;
use super::roots::NodeRoot;
use crate::engine::catalog::{self, CatalogSet};
use crate::engine::similarity::indexer::SimilarityIndexers;
use crate::engine::summary::builder::SummaryBuilders;

pub struct RootIndexes {
    catalogs: Arc<CatalogSet>,
    pub shards: Arc<SimilarityIndexers>,
    scribes: Arc<SummaryBuilders>,
    catalog_settings: Arc<catalog::CatalogSettings>,
    /// The roots that are being indexed.
    pub running: Vec<NodeRoot>,
}

impl RootIndexes {
    /// `root_moved` is notified when a catalog finds that its root leads elsewhere.
    pub fn new(
        config: &NodeConfig,
        catalogs: Arc<CatalogSet>,
        scribes: Arc<SummaryBuilders>,
        root_moved: Arc<Notify>,
    ) -> Result<Self> {
        let catalog_settings = Arc::new(catalog::CatalogSettings {
            dir: config.state_dir.join("catalog"),
            state_dir: config.state_dir.canonicalize()?.into_os_string().into_encoded_bytes(),
            excludes: config.excludes.clone(),
            watch_mode: config.watching,
            rescan_interval: config.rescan,
            on_root_moved: Box::new(move || root_moved.notify_one()),
        });
        let shards = Arc::default();
        Ok(Self { catalogs, shards, scribes, catalog_settings, running: Vec::new() })
    }

    /// Stops indexing the roots that have gone or changed, and starts on the new ones. It blocks.
    pub fn update(&mut self, mut roots: Vec<NodeRoot>, config: &NodeConfig) -> Result<()> {
        let is_gone = |old: &mut NodeRoot| !roots.iter().any(|new| new.is_same_tree(old));
        let gone: Vec<NodeRoot> = self.running.extract_if(.., is_gone).collect();
        // While a root is replaced it has no summary, and the node must not be ruled out for that.
        let _pause = (!gone.is_empty()).then(|| self.scribes.pause_trust());
        for gone in gone {
            self.scribes.remove(&gone.root.path);
            self.shards.remove(&gone.root.path);
            self.catalogs.remove(&gone.root.path);
        }
        for new in &mut roots {
            if self.running.iter().any(|old| old.is_same_tree(new)) {
                continue;
            }
            // It is read live until a later update, when the files of its last catalog are free.
            new.has_catalog &= !self.catalogs.is_stopping(&new.root.path);
            self.running.push(new.clone());
            self.start(new, config)?;
        }
        self.running = roots;
        Ok(())
    }

    fn start(&self, new: &NodeRoot, config: &NodeConfig) -> Result<()> {
        let NodeRoot { root, has_catalog, reads_xml, .. } = new;
        let mut catalog = Ok(());
        if *has_catalog {
            catalog = self.catalogs.add(root.clone(), &self.catalog_settings);
        }
        // Even without its catalog the root needs a summary, or its files would be ruled out.
        self.scribes.add(root, *reads_xml).context("cannot start a summary")?;
        catalog.context("cannot start a catalog")?;
        let dir = config.state_dir.join("nest");
        self.shards
            .add(root, &self.catalogs, &dir, config.hashing)
            .context("cannot start a similarity index")
    }
}
