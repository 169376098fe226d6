//! Parses the list that `du --by` and `growth --by` take, such as `dir,owner`.

use std::str::FromStr;

use anyhow::{Result, bail, ensure};

use crate::query::Column;
use crate::query::shorthand::DuGroupBy;

/// The most keys in one list.
const MAX_KEYS: usize = 16;

/// What disk usage is grouped by, in the order of the output's columns. No key occurs twice.
#[derive(Clone)]
pub struct UsageKeys(Vec<DuGroupBy>);

/// The key `dir`, before `--depth` has been applied to it.
const DIRECTORY_KEY: DuGroupBy = DuGroupBy::Directory { depth: 0 };

impl Default for UsageKeys {
    fn default() -> Self {
        Self(vec![DIRECTORY_KEY])
    }
}

impl FromStr for UsageKeys {
    type Err = anyhow::Error;

    fn from_str(list: &str) -> Result<Self> {
        let mut keys = Vec::new();
        for name in list.split(',').map(str::trim) {
            let key = parse_key(name)?;
            ensure!(!keys.contains(&key), "{name} is in the list twice");
            ensure!(keys.len() < MAX_KEYS, "give at most {MAX_KEYS} keys");
            keys.push(key);
        }
        Ok(Self(keys))
    }
}

fn parse_key(name: &str) -> Result<DuGroupBy> {
    Ok(match name {
        "dir" => DIRECTORY_KEY,
        "node" => DuGroupBy::Column(Column::Node),
        "owner" => DuGroupBy::Column(Column::Owner),
        "group" => DuGroupBy::Column(Column::Group),
        "ext" => DuGroupBy::Column(Column::Ext),
        "age" => DuGroupBy::Age,
        _ => match name.strip_prefix("label:") {
            Some(label) if !label.is_empty() => DuGroupBy::Label(label.into()),
            _ => bail!(
                "'{name}' is not a key; give node, dir, owner, group, ext, age or label:KEY, or \
                 several with commas between them"
            ),
        },
    })
}

impl UsageKeys {
    pub fn is_directory_alone(&self) -> bool {
        self.0 == [DIRECTORY_KEY]
    }

    /// Returns the keys, with directories listed down to `depth` or else to `default_depth`. Fails
    /// if a depth is given that would have no effect.
    pub fn with_depth(&self, depth: Option<u32>, default_depth: u32) -> Result<Vec<DuGroupBy>> {
        ensure!(
            depth.is_none() || self.0.contains(&DIRECTORY_KEY),
            "--depth is for directories; add dir to the list of --by, as in --by dir,owner"
        );
        let depth = depth.unwrap_or(default_depth);
        let with_depth = |key: &DuGroupBy| match key {
            DuGroupBy::Directory { .. } => DuGroupBy::Directory { depth },
            other => other.clone(),
        };
        Ok(self.0.iter().map(with_depth).collect())
    }
}
