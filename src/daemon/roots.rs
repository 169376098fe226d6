//! Works out a node's roots from its config and the mount table: resolves each configured path, and
//! adds the local disks that are mounted below it, if the config asks for them.

use anyhow::{Context, Result};

use super::config::{NodeConfig, RootConfig};
use crate::engine::executor::Executor;
use crate::engine::walk::{
    self, DiskRowMode, MountTable, ResolvedRoot, Root, UnreachablePathError,
};
use crate::query::EntryKind;

/// The most disks that become roots, since each root needs three threads and space in the node's
/// signed description. Answers name any further disks as not entered.
const MAX_AUTO_ADDED_DISK_ROOTS: usize = 1000;

/// One of this node's roots, with its settings and the outcome of looking it up.
#[derive(Clone)]
pub struct NodeRoot {
    pub root: Root,
    pub has_catalog: bool,
    pub reads_xml: bool,
    pub unreachable_reason: Option<UnreachablePathError>,
    /// If the root is a mount point, this is a hash of what was mounted on and below it when it was
    /// looked up.
    mounts_hash: Option<u64>,
}

impl NodeRoot {
    fn new(
        ResolvedRoot { root, entry_kind_or_error: kind }: ResolvedRoot,
        config: &RootConfig,
        mounts: &MountTable,
    ) -> Self {
        Self {
            mounts_hash: mounts.hash_of_mounts_under(&root.path),
            root,
            has_catalog: config.no_catalog != Some(true),
            reads_xml: config.reads_xml == Some(true),
            unreachable_reason: kind.err(),
        }
    }

    /// Returns a copy that has a catalog if `config` asks for one, even if this root has none at
    /// present.
    fn with_catalog_flag_from_config(&self, config: &RootConfig) -> Self {
        Self { has_catalog: config.no_catalog != Some(true), ..self.clone() }
    }

    /// Returns whether the catalog, summary and similarity index of `other` can serve this root.
    pub fn can_reuse_indexes_of(&self, other: &Self) -> bool {
        self.root.path == other.root.path
            && self.root.real_path == other.root.real_path
            && self.root.discovered_disk == other.root.discovered_disk
            && self.has_catalog == other.has_catalog
    }
}

/// Returns a copy of `executor` that answers for `roots`.
pub fn executor_with_roots(executor: &Executor, roots: &[NodeRoot]) -> Executor {
    let xml_roots = roots.iter().filter(|node_root| node_root.reads_xml);
    Executor {
        roots: Some(roots.iter().map(|node_root| node_root.root.clone()).collect()),
        xml_enabled_root_paths: xml_roots.map(|node_root| node_root.root.path.clone()).collect(),
        ..executor.clone()
    }
}

/// Returns the roots that the node should have at present, given the `previous` ones. This blocks.
///
/// A mount that has not changed since the previous lookup is not accessed again, so that it can be
/// unmounted at any time.
pub fn determine_roots(config: &NodeConfig, previous: &[NodeRoot]) -> Result<Vec<NodeRoot>> {
    let mounts = match MountTable::read() {
        Err(error) if config.treats_local_disks_as_roots => {
            return Err(error).context("cannot list the local disks; give each with --root");
        }
        mounts => mounts.unwrap_or_default(),
    };
    let mut roots = resolve_configured_roots(config, previous, &mounts)?;
    for (disk, settings) in find_disks_below_roots(config, &roots, &mounts) {
        if let Some(known) = find_by_path(previous, &disk.path)
            && known.root.discovered_disk == disk.discovered_disk
            && known.unreachable_reason.is_none()
        {
            roots.push(known.with_catalog_flag_from_config(settings));
            continue;
        }
        for lookup in walk::resolve_roots(vec![disk])? {
            // A single file can also be bind-mounted from a disk, and does not become a root.
            let is_file = matches!(lookup.entry_kind_or_error, Ok(kind) if kind != EntryKind::Dir);
            if !is_file {
                roots.push(NodeRoot::new(lookup, settings, &mounts));
            }
        }
    }
    Ok(roots)
}

/// Returns one root for each of the config's, in the same order.
fn resolve_configured_roots(
    config: &NodeConfig,
    previous: &[NodeRoot],
    mounts: &MountTable,
) -> Result<Vec<NodeRoot>> {
    let reuse_if_unchanged = |settings: &RootConfig| {
        let known = find_by_path(previous, &settings.path_bytes())?;
        let mounts_hash = mounts.hash_of_mounts_under(&known.root.path)?;
        let is_unchanged =
            known.unreachable_reason.is_none() && known.mounts_hash == Some(mounts_hash);
        is_unchanged.then(|| known.with_catalog_flag_from_config(settings))
    };
    // A lookup starts from the previous result, so that a root which has become unreachable keeps
    // its last real path, and with it its catalog.
    let last_known_root = |settings: &RootConfig| {
        let path = settings.path_bytes();
        match find_by_path(previous, &path) {
            Some(known) => known.root.clone(),
            None => Root::unresolved(&path),
        }
    };
    let changed = config.roots.iter().filter(|settings| reuse_if_unchanged(settings).is_none());
    let mut lookups = walk::resolve_roots(changed.map(last_known_root).collect())?.into_iter();
    let mut roots = Vec::new();
    for settings in &config.roots {
        if let Some(unchanged) = reuse_if_unchanged(settings) {
            roots.push(unchanged);
        } else if let Some(mut lookup) = lookups.next() {
            lookup.root.volume = settings.shared_as_export.clone().or(lookup.root.volume);
            roots.push(NodeRoot::new(lookup, settings, mounts));
        }
    }
    Ok(roots)
}

/// Returns the mounted disks that should become roots, each with the settings that it inherits from
/// the deepest configured root above it.
fn find_disks_below_roots<'a>(
    config: &'a NodeConfig,
    configured: &[NodeRoot],
    mounts: &MountTable,
) -> Vec<(Root, &'a RootConfig)> {
    let mut deepest_first: Vec<_> = configured.iter().zip(&config.roots).collect();
    deepest_first.sort_by_key(|(parent, _)| std::cmp::Reverse(parent.root.real_path.len()));
    let mut seen_real_paths: foldhash::HashSet<Vec<u8>> =
        configured.iter().map(|node_root| node_root.root.real_path.clone()).collect();
    let mut disks = Vec::new();
    for (parent, settings) in deepest_first {
        let row_mode = if settings.cross_mounts == Some(true) {
            DiskRowMode::CountedInParentRoot
        } else if config.treats_local_disks_as_roots {
            DiskRowMode::OwnRow
        } else {
            continue;
        };
        for disk in parent.root.disks_below(mounts, &config.excludes, row_mode) {
            if disks.len() < MAX_AUTO_ADDED_DISK_ROOTS
                && seen_real_paths.insert(disk.real_path.clone())
            {
                disks.push((disk, settings));
            }
        }
    }
    disks
}

pub fn find_by_path<'a>(roots: &'a [NodeRoot], path: &[u8]) -> Option<&'a NodeRoot> {
    roots.iter().find(|node_root| node_root.root.path == path)
}
