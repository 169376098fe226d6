//! Parsers for the values of settings. A flag, a variable and the config file use the same parser.

use std::time::Duration;

use crate::base::units::{QuantityParseError, parse_positive_duration, parse_size};
use crate::cluster::hierarchy::HierarchySettings;
use crate::cluster::membership::{InvalidNodeName, MAX_REPLICAS, validate_node_name};
use crate::query::accounts::{self, AccountDatabase, AccountLookupError};

/// The smallest memory limit, and the smallest rate per second, that a setting accepts.
const MIN_MEMORY_OR_RATE_BYTES: u64 = 64 << 10;

/// Why the value of a setting was refused. Each message says what to give instead.
#[derive(Debug, thiserror::Error)]
pub enum SettingValueError {
    #[error("give a whole number from {min} to {max}")]
    NumberOutOfRange { min: usize, max: usize },
    #[error("give from 2s to 1h, since neighbours send a heartbeat once a second")]
    LeaseOutOfRange,
    #[error("give 64KiB or more")]
    TooFewBytes,
    #[error("give from 0% to 100%")]
    ShareOutOfRange,
    #[error("there is no group {0:?}; give its name or number")]
    UnknownGroup(String),
    #[error("{0}; try again, or give the group's number")]
    GroupLookupFailed(AccountLookupError),
    #[error(transparent)]
    Name(#[from] InvalidNodeName),
    #[error(transparent)]
    Unit(#[from] QuantityParseError),
}

/// The number of a Unix group.
#[derive(Clone, Copy)]
pub struct GroupId(pub u32);

pub fn parse_node_name(name: &str) -> Result<String, SettingValueError> {
    validate_node_name(name)?;
    Ok(name.into())
}

fn parse_in_range(text: &str, min: usize, max: usize) -> Result<usize, SettingValueError> {
    match text.trim().parse() {
        Ok(number) if (min..=max).contains(&number) => Ok(number),
        _ => Err(SettingValueError::NumberOutOfRange { min, max }),
    }
}

pub fn parse_out_degree(text: &str) -> Result<usize, SettingValueError> {
    parse_in_range(text, 2, 100)
}

pub fn parse_max_roots(text: &str) -> Result<usize, SettingValueError> {
    parse_in_range(text, 1, 100)
}

pub fn parse_horizon(text: &str) -> Result<u8, SettingValueError> {
    parse_in_range(text, 1, HierarchySettings::MAX_HORIZON.into()).map(|links| links as u8)
}

pub fn parse_replicas(text: &str) -> Result<u8, SettingValueError> {
    parse_in_range(text, 1, MAX_REPLICAS).map(|count| count as u8)
}

pub fn parse_summary_lease(text: &str) -> Result<Duration, SettingValueError> {
    let lease = parse_positive_duration(text)?;
    if !(2..=3600).contains(&lease.as_secs()) {
        return Err(SettingValueError::LeaseOutOfRange);
    }
    Ok(lease)
}

fn parse_byte_limit(text: &str) -> Result<u64, SettingValueError> {
    let bytes = parse_size(text)?;
    if bytes < MIN_MEMORY_OR_RATE_BYTES {
        return Err(SettingValueError::TooFewBytes);
    }
    Ok(bytes)
}

pub fn parse_memory_limit(text: &str) -> Result<usize, SettingValueError> {
    let bytes = parse_byte_limit(text)?;
    Ok(usize::try_from(bytes).unwrap_or(usize::MAX))
}

/// Parses a number of bytes per second, such as `100MiB` or `100MiB/s`.
pub fn parse_rate(text: &str) -> Result<u64, SettingValueError> {
    parse_byte_limit(text.trim().trim_end_matches("/s"))
}

/// Parses the name or the number of a group. A name wins, even if it consists of digits.
pub fn parse_group(group: &str) -> Result<GroupId, SettingValueError> {
    match (accounts::find_by_name(AccountDatabase::Groups, group.as_bytes()), group.parse()) {
        (Ok(Some(account)), _) => Ok(GroupId(account.id)),
        (_, Ok(number)) => Ok(GroupId(number)),
        (Ok(None), _) => Err(SettingValueError::UnknownGroup(group.into())),
        (Err(error), _) => Err(SettingValueError::GroupLookupFailed(error)),
    }
}

/// Parses a fraction from 0 to 1, written as `0.25` or as `25%`.
pub fn parse_bandwidth_share(text: &str) -> Result<f64, SettingValueError> {
    let (number, divisor) = match text.trim().strip_suffix('%') {
        Some(percent) => (percent, 100.0),
        None => (text, 1.0),
    };
    match number.trim().parse::<f64>() {
        Ok(number) if (0.0..=divisor).contains(&number) => Ok(number / divisor),
        _ => Err(SettingValueError::ShareOutOfRange),
    }
}
