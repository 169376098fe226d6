//! Merges the four sources of a node's settings: defaults, config file, variables and flags.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::ArgMatches;

use super::file::{self, ConfigFileError};
use super::flags::DaemonFlags;
use super::keys::{self, ConfigKey, RejectedValue, SettingKind};
use super::node_config::NodeConfig;
use super::resolve::ResolveConfigError;

const DEFAULT_CONFIG_FILE: &str = "/etc/glance/glanced.toml";

/// Why the settings of a node could not be loaded.
#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error(transparent)]
    File(#[from] ConfigFileError),
    #[error("{variable}: {reason}")]
    Variable { variable: String, reason: RejectedValue },
    #[error(transparent)]
    CommandLine(#[from] clap::Error),
    #[error(transparent)]
    Resolve(#[from] ResolveConfigError),
}

/// Returns the node's settings, given the result of parsing its command line with `DaemonFlags`.
///
/// Each source overwrites the ones before it. A list is replaced as a whole, and never extended.
pub fn load(command_line: ArgMatches) -> Result<NodeConfig, ConfigError> {
    let mut flags = match find_config_file(&command_line) {
        Some(path) => file::read(path)?,
        None => keys::default_flags(),
    };
    override_with_list_env_vars(&mut flags)?;
    // Clap has already read the variables that hold one value, for the flags that were not given.
    keys::override_with_explicit_args(&mut flags, command_line)?;
    Ok(NodeConfig::from_flags(flags)?)
}

fn find_config_file(command_line: &ArgMatches) -> Option<&Path> {
    if let Some(given) = command_line.get_one::<PathBuf>("config") {
        return Some(given);
    }
    let default = Path::new(DEFAULT_CONFIG_FILE);
    default.exists().then_some(default)
}

/// Reads the variables of the repeatable settings, which have colons between their items.
fn override_with_list_env_vars(flags: &mut DaemonFlags) -> Result<(), ConfigError> {
    for key in ConfigKey::all().iter().filter(|key| key.is_list) {
        let variable = key.variable();
        let Some(mut list) = std::env::var_os(&variable) else { continue };
        if key.kind == SettingKind::Disk {
            // A disk is parsed from text, whereas roots and exclusions may hold any bytes.
            list = list.to_string_lossy().into_owned().into();
        }
        let items = std::env::split_paths(&list).map(PathBuf::into_os_string);
        let items: Vec<OsString> = items.filter(|item| !item.is_empty()).collect();
        key.parse_into_flags(flags, &items)
            .map_err(|reason| ConfigError::Variable { variable, reason })?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use clap::CommandFactory;

    use super::*;

    #[test]
    fn a_flag_overrides_the_file_and_the_file_overrides_the_default() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("glanced.toml");
        let text = "out-degree = 7\nmax-roots = 3\nxml = true\nroot = ['/a', '/b']\n";
        std::fs::write(&path, text).unwrap();
        let config_flag = format!("--config={}", path.display());
        // The value 5 is also the default, and must still win over the file.
        let words = [
            "glanced",
            &config_flag,
            "--state-dir=/s",
            "--out-degree=5",
            "--xml=false",
            "--root=/c",
        ];

        let config = load(DaemonFlags::command().try_get_matches_from(words).unwrap()).unwrap();

        assert_eq!(config.hierarchy.out_degree, 5);
        assert_eq!(config.hierarchy.max_roots, 3);
        assert_eq!(config.hierarchy.lease, Duration::from_secs(10));
        assert_eq!(config.roots.len(), 1);
        assert_eq!(config.roots[0].path, Path::new("/c"));
        assert_eq!(config.roots[0].reads_xml, Some(false));
    }
}
