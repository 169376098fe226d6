//! Reads the values of settings, which are the same in a flag, a variable and the file.

use std::time::Duration;

use crate::base::units::{parse_duration, parse_size};
use crate::cluster::hierarchy;
use crate::cluster::membership::check_node_name;
use crate::query::accounts::{self, AccountDatabase};
use crate::store::placement::MAX_REPLICAS;

pub fn parse_name(name: &str) -> Result<String, String> {
    check_node_name(name).map(|()| name.into())
}

fn parse_in_range(text: &str, least: usize, most: usize) -> Result<usize, String> {
    let number = text.trim().parse().ok().filter(|number| (least..=most).contains(number));
    number.ok_or(format!("give a whole number from {least} to {most}"))
}

pub fn parse_out_degree(text: &str) -> Result<usize, String> {
    parse_in_range(text, 2, 100)
}

pub fn parse_max_roots(text: &str) -> Result<usize, String> {
    parse_in_range(text, 1, 100)
}

pub fn parse_horizon(text: &str) -> Result<u8, String> {
    parse_in_range(text, 1, hierarchy::HierarchySettings::MAX_HORIZON.into())
        .map(|links| links as u8)
}

pub fn parse_lease(text: &str) -> Result<Duration, String> {
    let lease = Some(parse_duration(text)?).filter(|lease| (2..=3600).contains(&lease.as_secs()));
    lease.ok_or("give from 2s to 1h, since neighbours speak once a second".into())
}

pub fn parse_memory(text: &str) -> Result<usize, String> {
    let bytes = usize::try_from(parse_size(text)?).ok().filter(|&bytes| bytes >= 64 << 10);
    bytes.ok_or("give 64KiB or more".into())
}

pub fn parse_group(group: &str) -> Result<u32, String> {
    match (accounts::find_by_name(AccountDatabase::Groups, group.as_bytes()), group.parse()) {
        (Ok(Some(account)), _) => Ok(account.id),
        (_, Ok(number)) => Ok(number),
        (Ok(None), _) => Err(format!("there is no group {group:?}; give its name or number")),
        (Err(error), _) => Err(format!("{error}; try again, or give the group's number")),
    }
}

pub fn parse_replicas(text: &str) -> Result<u8, String> {
    parse_in_range(text, 1, MAX_REPLICAS).map(|copies| copies as u8)
}

pub fn parse_rate(text: &str) -> Result<u64, String> {
    let rate =
        Some(parse_size(text.trim().trim_end_matches("/s"))?).filter(|&rate| rate >= 64 << 10);
    rate.ok_or("give 64KiB or more".into())
}

pub fn parse_bandwidth_share(text: &str) -> Result<f64, String> {
    let (number, whole) =
        text.trim().strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    let share = number.trim().parse::<f64>().ok().map(|number| number / whole);
    share.filter(|share| (0.0..=1.0).contains(share)).ok_or("give from 0% to 100%".into())
}
