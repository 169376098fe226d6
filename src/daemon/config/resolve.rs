//! Turns the merged flags into a [`NodeConfig`]. It fills in the defaults that depend on the machine
//! or on other settings, makes paths absolute, and checks the settings against each other.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::exclusions::{ExclusionError, compile_exclusions};
use super::flags::DaemonFlags;
use super::keys::default_flags;
use super::node_config::{NodeConfig, RootConfig};
use crate::cluster::hierarchy::HierarchySettings;
use crate::daemon::state_dir::{SYSTEM_STATE_DIR, user_state_dir};
use crate::engine::executor::OperatorPolicy;
use crate::engine::walk::{AbsolutePathError, to_absolute_path};
use crate::rpc::NodeAddress;
use crate::store::StoreSettings;

/// Why settings that are each well formed do not make a usable configuration.
#[derive(Debug, thiserror::Error)]
pub enum ResolveConfigError {
    #[error("there is no home directory; give {flag}")]
    NoHomeDirectory { flag: &'static str },
    #[error("peers cannot dial {0}; --advertise needs a real host and port")]
    UnusableAdvertiseAddress(NodeAddress),
    #[error(transparent)]
    StateDir(io::Error),
    /// The path of a root or a disk could not be made absolute.
    #[error(transparent)]
    Path(#[from] AbsolutePathError),
    #[error(transparent)]
    Exclusion(#[from] ExclusionError),
}

impl NodeConfig {
    /// Returns the default settings for a node that has no roots, and that only this machine can reach.
    pub fn defaults_on_loopback(state_dir: PathBuf) -> Self {
        let defaults = Self::from_flags_without_roots(default_flags(), state_dir);
        Self { listen_address: NodeAddress::any_loopback_port(), ..defaults }
    }

    pub(super) fn from_flags(mut flags: DaemonFlags) -> Result<Self, ResolveConfigError> {
        let is_system = flags.system.unwrap_or_else(|| rustix::process::geteuid().is_root());
        let state_dir = resolve_state_dir(&flags, is_system)?;
        let has_all_local_disks = flags.root.is_empty() && is_system;
        let roots = resolve_roots(&flags, is_system)?;
        if let Some(address) = &flags.advertise
            && (address.is_unspecified() || address.port == 0)
        {
            return Err(ResolveConfigError::UnusableAdvertiseAddress(address.clone()));
        }
        let root_paths: Vec<Vec<u8>> = roots.iter().map(RootConfig::path_bytes).collect();
        let exclusions = compile_exclusions(&flags.exclude, &root_paths)?;
        for warning in &exclusions.warnings {
            tracing::warn!("{warning}");
        }
        for disk in &mut flags.disk {
            disk.path = make_absolute(&disk.path)?;
        }
        Ok(Self {
            roots,
            treats_local_disks_as_roots: has_all_local_disks,
            excludes: exclusions.patterns,
            ..Self::from_flags_without_roots(flags, state_dir)
        })
    }

    /// Copies the settings that can be used as they are. The result has no roots or exclusions.
    fn from_flags_without_roots(flags: DaemonFlags, state_dir: PathBuf) -> Self {
        Self {
            state_dir,
            name: flags.name,
            labels: flags.label.into_iter().map(|label| (label.key, label.value)).collect(),
            listen_address: flags.listen,
            advertise_address: flags.advertise,
            http_address: flags.http,
            s3_address: flags.s3,
            roots: Vec::new(),
            treats_local_disks_as_roots: false,
            excludes: Vec::new(),
            invite_token: flags.join.filter(|token| !token.trim().is_empty()),
            weight: flags.weight,
            watch_mode: flags.watcher,
            rescan_interval: flags.rescan,
            operators: OperatorPolicy(flags.operators.map(|group| group.0)),
            disks: flags.disk,
            initial_replica_count: flags.replicas,
            similarity_hashing_method: flags.hashing,
            store: StoreSettings {
                disk_clustering: flags.clustering,
                bandwidth_share_of_disk_weight: flags.bandwidth_share,
                background_bytes_per_second: flags.move_rate,
            },
            hierarchy: HierarchySettings {
                out_degree: flags.out_degree,
                max_roots: flags.max_roots,
                attachment_policy: flags.attach,
                summary_horizon_hops: flags.horizon,
                lease: flags.lease,
                max_neighbour_summary_bytes: flags.summary_memory,
            },
        }
    }
}

fn resolve_state_dir(flags: &DaemonFlags, is_system: bool) -> Result<PathBuf, ResolveConfigError> {
    match &flags.state_dir {
        Some(dir) => std::path::absolute(dir).map_err(ResolveConfigError::StateDir),
        None if is_system => Ok(SYSTEM_STATE_DIR.into()),
        None => user_state_dir().ok_or(ResolveConfigError::NoHomeDirectory { flag: "--state-dir" }),
    }
}

/// Returns the given roots or the default one, with absolute paths and without duplicates. Each
/// root inherits the node's value for any switch that it does not set itself.
fn resolve_roots(
    flags: &DaemonFlags,
    is_system: bool,
) -> Result<Vec<RootConfig>, ResolveConfigError> {
    let mut given = flags.root.clone();
    if given.is_empty() {
        let default = if is_system { Some("/".into()) } else { std::env::home_dir() };
        let default = default.ok_or(ResolveConfigError::NoHomeDirectory { flag: "--root" })?;
        given.push(RootConfig::at(default));
    }
    let mut roots: Vec<RootConfig> = Vec::new();
    for root in given {
        let path = make_absolute(&root.path)?;
        if roots.iter().all(|known| known.path != path) {
            roots.push(RootConfig {
                path,
                no_catalog: root.no_catalog.or(flags.no_catalog),
                reads_xml: root.reads_xml.or(flags.xml),
                cross_mounts: root.cross_mounts.or(flags.cross_mounts),
                ..root
            });
        }
    }
    Ok(roots)
}

fn make_absolute(path: &Path) -> Result<PathBuf, ResolveConfigError> {
    let bytes = to_absolute_path(path)?;
    Ok(OsString::from_vec(bytes).into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::config::file;

    #[test]
    fn the_example_config_files_load() {
        let examples = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/node-config"));
        let load = |entry: io::Result<std::fs::DirEntry>| {
            NodeConfig::from_flags(file::read(&entry.unwrap().path()).unwrap()).unwrap()
        };
        let configs: Vec<_> = examples.unwrap().map(load).collect();

        assert_eq!(configs.len(), 3);
        assert!(
            configs
                .iter()
                .flat_map(|config| &config.roots)
                .any(|root| root.shared_as_export.is_some())
        );
    }

    #[test]
    fn the_simulators_use_the_same_defaults_as_the_flags() {
        let config = NodeConfig::defaults_on_loopback("/state".into());

        assert_eq!(
            format!("{:?}", config.hierarchy),
            format!("{:?}", HierarchySettings::default())
        );
        assert_eq!(format!("{:?}", config.store), format!("{:?}", StoreSettings::default()));
        assert_eq!(config.watch_mode, Default::default());
        assert_eq!(config.similarity_hashing_method, Default::default());
    }
}
