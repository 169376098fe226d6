//! A disk as an operator describes it, in `--disk` or to `glance disk add`.

use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::base::units::{QuantityParseError, parse_size};

/// A directory for blocks, written as `PATH[,capacity=SIZE][,bandwidth=RATE]`. A capacity or
/// bandwidth that is left out is measured when the disk is added.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DiskSpec {
    pub path: PathBuf,
    /// The number of bytes of blocks that the disk may hold.
    pub capacity: Option<u64>,
    /// The rate at which the disk writes, in bytes per second.
    pub bandwidth: Option<u64>,
}

/// Why some text does not describe a disk.
#[derive(Debug, thiserror::Error)]
pub enum DiskSpecError {
    #[error("a disk has no {0:?}; write PATH,capacity=2TB,bandwidth=200MB/s")]
    UnknownOption(String),
    #[error(transparent)]
    InvalidAmount(#[from] QuantityParseError),
    #[error("{option} must be more than 0")]
    ZeroAmount { option: String },
    #[error("a disk needs a path")]
    MissingPath,
}

impl FromStr for DiskSpec {
    type Err = DiskSpecError;

    fn from_str(mut text: &str) -> Result<Self, DiskSpecError> {
        let mut capacity = None;
        let mut bandwidth = None;
        // Options are taken from the end, because the path may itself contain commas.
        while let Some((rest, last)) = text.rsplit_once(',')
            && let Some((option, value)) = last.split_once('=')
        {
            let figure = match option.trim() {
                "capacity" => &mut capacity,
                "bandwidth" => &mut bandwidth,
                other => return Err(DiskSpecError::UnknownOption(other.into())),
            };
            let amount = parse_size(value.trim().trim_end_matches("/s"))?;
            if amount == 0 {
                return Err(DiskSpecError::ZeroAmount { option: option.into() });
            }
            *figure = Some(amount);
            text = rest;
        }
        if text.is_empty() {
            return Err(DiskSpecError::MissingPath);
        }
        Ok(Self { path: text.into(), capacity, bandwidth })
    }
}

/// A disk to add, and who asked for it.
pub enum NewDisk {
    /// The state directory serves as a disk. It is added only if the node has never had another.
    StateDir,
    /// The disk is in the node's configuration. It overrides what an operator has since done with
    /// `glance disk` only if its capacity or bandwidth in the configuration has changed.
    FromConfig(DiskSpec),
    /// An operator has run `glance disk add`.
    FromCommand(DiskSpec),
}
