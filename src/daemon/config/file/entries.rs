//! Applies one `key = value` entry of the config file to the settings.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use toml::Value;

use crate::daemon::config::flags::DaemonFlags;
use crate::daemon::config::keys::{ConfigKey, RejectedValue, SettingKind};
use crate::daemon::config::node_config::RootConfig;
use crate::engine::walk::Volume;
use crate::query::spelling;

/// The keys of a `[[root]]` table. They have no flags, since they apply to one root.
const ROOT_KEYS: [&str; 5] = ["path", "shared-as", "no-catalog", "xml", "cross-mounts"];

/// What is wrong with one entry of the config file.
#[derive(Debug, thiserror::Error)]
pub enum ConfigEntryError {
    #[error("there is no key {written:?}; did you mean {closest}?")]
    UnknownKey { written: String, closest: String },
    #[error("{key} is not a key of a root; move it above the first [[root]]")]
    NodeKeyInRoot { written: String, key: String },
    #[error("write text, in quotes")]
    NotText,
    #[error("write a number")]
    NotNumber,
    #[error("write true or false, without quotes")]
    NotBoolean,
    #[error("the path is empty")]
    EmptyPath,
    #[error("there is no home directory for ~")]
    NoHomeDirectory,
    #[error("a root needs a path")]
    RootWithoutPath,
    #[error("write shared-as like \"server:/export\"")]
    InvalidExport,
    #[error(transparent)]
    Rejected(#[from] RejectedValue),
}

impl ConfigEntryError {
    /// Returns the wrong key as it was written, by which its line can be found within a table.
    pub fn offending_key_as_written(&self) -> Option<&str> {
        match self {
            Self::UnknownKey { written, .. } | Self::NodeKeyInRoot { written, .. } => Some(written),
            _ => None,
        }
    }
}

/// Returns the setting that a key in the file names. Underscores may be written for dashes.
pub fn find_key<'a>(
    written: &str,
    keys: &'a [ConfigKey],
) -> Result<&'a ConfigKey, ConfigEntryError> {
    let name = written.replace('_', "-");
    let found = keys.iter().find(|key| key.name == name);
    found.ok_or_else(|| unknown_key_error(written, keys.iter().map(|key| key.name.as_str())))
}

fn unknown_key_error<'a>(
    written: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> ConfigEntryError {
    let closest = spelling::closest_match(&written.replace('_', "-"), known).unwrap_or_default();
    ConfigEntryError::UnknownKey { written: written.into(), closest: closest.into() }
}

/// Sets `key` to `value`. A relative path is taken from `dir`, the directory of the config file.
pub fn apply_entry(
    flags: &mut DaemonFlags,
    key: &ConfigKey,
    value: &Value,
    dir: &Path,
) -> Result<(), ConfigEntryError> {
    // A list with one item may be written without brackets.
    let items = match value {
        Value::Array(items) if key.is_list => items.as_slice(),
        single => std::slice::from_ref(single),
    };
    if key.kind == SettingKind::Root {
        flags.root = items.iter().map(|item| parse_root(item, dir)).collect::<Result<_, _>>()?;
        return Ok(());
    }
    let values = items.iter().map(|item| to_flag_value(item, key.kind, dir));
    key.parse_into_flags(flags, &values.collect::<Result<Vec<_>, _>>()?)?;
    // The path in these values is only known once they have been parsed.
    match key.kind {
        SettingKind::Exclusion => {
            for exclusion in &mut flags.exclude {
                exclusion.base_dir = dir.join(".");
            }
        }
        SettingKind::Disk => {
            for disk in &mut flags.disk {
                disk.path = resolve_path(&disk.path, dir)?;
            }
        }
        _ => {}
    }
    Ok(())
}

/// Returns a TOML value as it would be typed after a flag, if it has the right TOML type.
fn to_flag_value(
    value: &Value,
    kind: SettingKind,
    dir: &Path,
) -> Result<OsString, ConfigEntryError> {
    Ok(match (kind, value) {
        (SettingKind::Boolean, _) => expect_boolean(value)?.to_string().into(),
        (SettingKind::Number, Value::Integer(number)) => number.to_string().into(),
        (SettingKind::Number, Value::Float(number)) => number.to_string().into(),
        (SettingKind::Number, _) => value.as_str().ok_or(ConfigEntryError::NotNumber)?.into(),
        (SettingKind::Path, _) => expect_path(value, dir)?.into(),
        _ => expect_text(value)?.into(),
    })
}

/// Parses a root, which is either a path or a table with a path and settings of its own.
fn parse_root(value: &Value, dir: &Path) -> Result<RootConfig, ConfigEntryError> {
    let Value::Table(table) = value else { return Ok(RootConfig::at(expect_path(value, dir)?)) };
    let mut root = RootConfig::at(PathBuf::new());
    for (written, value) in table {
        match written.replace('_', "-").as_str() {
            "path" => root.path = expect_path(value, dir)?,
            "shared-as" => {
                let export = Volume::parse_remote(expect_text(value)?);
                root.shared_as_export = Some(export.ok_or(ConfigEntryError::InvalidExport)?);
            }
            "no-catalog" => root.no_catalog = Some(expect_boolean(value)?),
            "xml" => root.reads_xml = Some(expect_boolean(value)?),
            "cross-mounts" => root.cross_mounts = Some(expect_boolean(value)?),
            _ => return Err(unknown_root_key_error(written)),
        }
    }
    if root.path.as_os_str().is_empty() {
        return Err(ConfigEntryError::RootWithoutPath);
    }
    Ok(root)
}

/// Explains an unknown key in a root. TOML puts every line after `[[root]]` into that root, so the
/// key may be a setting of the node that was written too far down.
fn unknown_root_key_error(written: &str) -> ConfigEntryError {
    match find_key(written, &ConfigKey::all()) {
        Ok(key) => {
            ConfigEntryError::NodeKeyInRoot { written: written.into(), key: key.name.clone() }
        }
        Err(_) => unknown_key_error(written, ROOT_KEYS),
    }
}

fn expect_text(value: &Value) -> Result<&str, ConfigEntryError> {
    value.as_str().ok_or(ConfigEntryError::NotText)
}

fn expect_boolean(value: &Value) -> Result<bool, ConfigEntryError> {
    value.as_bool().ok_or(ConfigEntryError::NotBoolean)
}

fn expect_path(value: &Value, dir: &Path) -> Result<PathBuf, ConfigEntryError> {
    resolve_path(Path::new(expect_text(value)?), dir)
}

/// Expands a leading `~`, and takes any other relative path from `dir`.
fn resolve_path(path: &Path, dir: &Path) -> Result<PathBuf, ConfigEntryError> {
    if path.as_os_str().is_empty() {
        return Err(ConfigEntryError::EmptyPath);
    }
    let Ok(within_home) = path.strip_prefix("~") else { return Ok(dir.join(path)) };
    let home = std::env::home_dir().ok_or(ConfigEntryError::NoHomeDirectory)?;
    Ok(home.join(within_home))
}
