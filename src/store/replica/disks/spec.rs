//! A disk as an operator names it.

use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::base::units::parse_size;

/// `PATH[,capacity=SIZE][,bandwidth=RATE]`
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DiskSpec {
    pub path: PathBuf,
    pub capacity: Option<u64>,
    /// In bytes per second.
    pub bandwidth: Option<u64>,
}

impl FromStr for DiskSpec {
    type Err = String;

    fn from_str(mut text: &str) -> Result<Self, String> {
        let (mut capacity, mut bandwidth) = (None, None);
        while let Some((rest, (name, value))) =
            text.rsplit_once(',').and_then(|(rest, last)| Some((rest, last.split_once('=')?)))
        {
            let slot = match name.trim() {
                "capacity" => &mut capacity,
                "bandwidth" => &mut bandwidth,
                other => {
                    return Err(format!(
                        "a disk has no {other:?}; write PATH,capacity=2TB,bandwidth=200MB/s"
                    ));
                }
            };
            let amount = parse_size(value.trim().trim_end_matches("/s"))?;
            (*slot, text) = (
                Some(
                    Some(amount)
                        .filter(|it| *it > 0)
                        .ok_or(format!("{name} must be more than 0"))?,
                ),
                rest,
            );
        }
        let path = Some(text).filter(|path| !path.is_empty()).ok_or("a disk needs a path")?;
        Ok(Self { path: path.into(), capacity, bandwidth })
    }
}

pub enum NewDisk {
    /// Only if there is no other.
    StateDir,
    /// By `--disk`, which does not undo an order unless its figures have changed.
    FromConfig(DiskSpec),
    FromCommand(DiskSpec),
}
